"""Finds the correlations that the fields leave over: between groups, and among other parameters."""

import numpy as np

from ..arrays import Floats, Ints, in_parts
from .embedding import chance_correlation
from .regression import Regression

_MOST_SEARCHED = 12_000
"""Parameters among which all pairs are compared; the work grows with the square."""
_MOST_ALIGNED = 100
"""Fields of one size that are linked to each other; each adds a parent to every later one."""
_CANDIDATES, _MOST_PARENTS = 40, 10
"""Of one parameter: those most correlated with it, and how many of them it may be regressed on."""


def link_fields(innovations: Floats, fields: list[Ints]) -> Regression:
    """Fields of one size, such as K and storage on one grid, are taken cell by cell, and one
    correlation for each pair of fields is pooled over all cells."""
    parts = []
    for size in sorted({len(columns) for columns in fields}):
        alike = np.array([columns for columns in fields if len(columns) == size][:_MOST_ALIGNED])
        count = len(alike)
        if count < 2:
            continue
        moments = np.add.reduce([row[alike] @ row[alike].T for row in innovations])
        correlation = moments / np.sqrt(np.outer(moments.diagonal(), moments.diagonal()))
        if np.abs(np.tril(correlation, -1)).max() < chance_correlation(
            len(innovations) * size // 4, count**2
        ):
            continue
        root = np.linalg.cholesky(correlation + 1e-8 * np.eye(count))
        coefficients = -root.diagonal()[:, None] * np.linalg.inv(root)
        later, earlier = np.tril_indices(count, -1)
        cells = np.arange(count * size).reshape(count, size)
        regression = Regression(
            cells[later].ravel(),
            cells[earlier].ravel(),
            np.repeat(coefficients[later, earlier], size),
            np.repeat(root.diagonal(), size),
        )
        parts.append((alike.ravel(), regression))
    return Regression.joined(innovations.shape[1], parts)


def link_pairs(innovations: Floats, outside_fields: Ints) -> Regression:
    """Forward selection of parents, at a level of correlation that chance is unlikely to reach.

    Parameters outside the fields come first, and are searched among themselves at the level for
    their own number, so that a large grid does not hide a weak correlation in a time series.
    """
    realizations, count = innovations.shape
    others = np.setdiff1d(np.arange(count), outside_fields)
    searched = np.r_[outside_fields, others if count <= _MOST_SEARCHED else others[:0]]
    searched = searched[:_MOST_SEARCHED]
    columns = innovations[:, searched]
    lengths = np.linalg.norm(columns, axis=0).clip(1e-300)
    units = columns / lengths
    levels = [chance_correlation(realizations, 4 * n) for n in (len(outside_fields), len(searched))]
    children, parents, coefficients, sd = [], [], [], np.ones(len(searched))
    for part in in_parts(len(searched), 500):
        products = np.abs(np.tril(units[:, part].T @ units[:, : part.stop], part.start - 1))
        for child, row in enumerate(products, part.start):
            level = levels[child >= len(outside_fields)]
            if row.max() > level:
                candidates = np.argsort(-row[:child], kind="stable")[:_CANDIDATES]
                chosen = candidates[_select(units[:, child], units[:, candidates], level)]
                found = np.linalg.lstsq(columns[:, chosen], columns[:, child])[0]
                residual = columns[:, child] - columns[:, chosen] @ found
                freedom = realizations - 1 - len(chosen)
                sd[child] = max(float(np.linalg.norm(residual)) / np.sqrt(freedom), 1e-4)
                children += [child] * len(chosen)
                parents += chosen.tolist()
                coefficients += found.tolist()
    linked = Regression(
        np.array(children, int),
        np.array(parents, int),
        np.array(coefficients),
        sd,
    )
    return Regression.joined(count, [(searched, linked)])


def _select(target: Floats, candidates: Floats, level: float) -> list[int]:
    """Takes the candidate with the largest partial correlation while that exceeds `level`."""
    chosen: list[int] = []
    while len(chosen) < min(_MOST_PARENTS, len(target) // 5) and np.linalg.norm(target) > 1e-5:
        lengths = np.linalg.norm(candidates, axis=0).clip(1e-5)
        partial = np.abs(target @ candidates) / (lengths * np.linalg.norm(target))
        best = int(partial.argmax())
        if partial[best] < level:
            break
        chosen.append(best)
        axis = candidates[:, best] / lengths[best]
        target = target - axis * (axis @ target)
        candidates = candidates - np.outer(axis, axis @ candidates)
    return chosen
