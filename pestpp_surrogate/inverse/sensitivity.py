"""Finds parameter groups that no output responds to, where the runs can show it."""

import numpy as np

from ..arrays import Floats, Ints, evenly

_NEGLIGIBLE = 1e-3
"""Share of an output's variance: a response of 3% of its spread."""
_SPARE_RUNS = 5
"""Beyond the unknowns of the fit, so that a small residual is no accident."""
_MOST_OUTPUTS = 5000
"""With more, a sample is searched first, and only what it leaves is tried on all."""


def idle_groups(values: Floats, outputs: Floats, groups: Ints) -> list[int]:
    """The outputs are regressed on the smallest groups, as many as the runs allow, with squares and
    products if those fit in too. A group is idle if even the upper limit of what it could explain,
    given the residual, is negligible for every output."""
    outputs = outputs[:, outputs.std(axis=0) > 1e-12 * np.abs(outputs.mean(axis=0))]
    varying = np.flatnonzero(np.ptp(values, axis=0) > 0)
    sizes = np.bincount(groups[varying], minlength=groups.max() + 1)
    order = np.argsort(sizes, kind="stable")
    fitted = order[(np.cumsum(sizes[order]) < len(values) - _SPARE_RUNS) & (sizes[order] > 0)]
    if not outputs.size or not len(fitted):
        return []
    columns = varying[np.isin(groups[varying], fitted)]
    terms = values[:, columns].astype(float)
    terms = (terms - terms.mean(axis=0)) / terms.std(axis=0)
    owners = np.tile(groups[columns], (2, 1))
    if len(columns) * (len(columns) + 3) / 2 < 0.7 * len(values):
        first, second = np.triu_indices(len(columns))
        terms = np.c_[terms, terms[:, first] * terms[:, second]]
        owners = np.c_[owners, [groups[columns[first]], groups[columns[second]]]]
    scaled = (outputs - outputs.mean(axis=0)) / outputs.std(axis=0) / np.sqrt(len(outputs))

    def idle_among(candidates: Ints, targets: Floats) -> Ints:
        residual, freedom = _unexplained(terms, targets), len(terms) - terms.shape[1] - 1
        found = []
        for group in candidates:
            own = (owners == group).any(axis=0)
            if own.any():
                gain = _unexplained(terms[:, ~own], targets) - residual
                limit = gain + 4 * own.sum() * residual / max(freedom, 1)
            else:
                limit = residual * len(terms) / max(freedom, 1)
            found.append(limit.max() < _NEGLIGIBLE)
        return candidates[np.array(found, bool)]

    sample = scaled[:, evenly(np.arange(scaled.shape[1]), _MOST_OUTPUTS)]
    idle = idle_among(np.flatnonzero(sizes), sample)
    return idle_among(idle, scaled).tolist() if len(idle) else []


def _unexplained(terms: Floats, targets: Floats) -> Floats:
    axes = np.linalg.qr(terms - terms.mean(axis=0))[0]
    return (1 - np.sum((axes.T @ targets) ** 2, axis=0)).clip(0)
