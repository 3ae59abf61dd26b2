"""Estimates the correlation that an ensemble of noise carries, from far fewer rows than columns."""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.special

from ..arrays import Floats, Ints, in_parts

_FALSE_ALARM = 0.01
"""The chance that independent noise shows any correlation."""
_FEWEST_ROWS = 10
_MOST_PAIRED, _LARGEST_BLOCK = 10_000, 3000
"""Columns among which every pair is tested, and in one dense matrix."""
_LEAST_VARIANCE = 0.01
"""That a datum keeps when the others are known, as a share. Noise that is the same at all times
must not make their differences exact."""


def correlated_blocks(sample: Floats, series: Ints, times: Floats) -> list[tuple[Ints, Floats]]:
    """Sets of columns of (rows, columns) that are correlated beyond chance, each with its
    correlation matrix. A series whose neighbours in time are correlated on average is kept
    together, even if no single pair shows it."""
    if len(sample) < _FEWEST_ROWS or sample.shape[1] < 2:
        return []
    unit = sample - sample.mean(axis=0)
    unit /= np.linalg.norm(unit, axis=0)
    links = _neighbours(unit, series, times)
    labels = _components(np.hstack([links, _pairs(unit)]), len(series))
    if np.bincount(labels).max() > _LARGEST_BLOCK:
        labels = _components(links, len(series))
    order = np.lexsort((times, series, labels))
    blocks = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return [
        (
            np.sort(columns),
            _correlation(unit[:, columns], series[columns])[np.ix_(*[np.argsort(columns)] * 2)],
        )
        for block in blocks
        if len(block) > 1
        for columns in np.array_split(block, -(-len(block) // _LARGEST_BLOCK))
    ]


def _neighbours(unit: Floats, series: Ints, times: Floats) -> Ints:
    order = np.lexsort((times, series))
    pairs = np.array([order[:-1], order[1:]])[:, series[order[:-1]] == series[order[1:]]]
    own, correlations = series[pairs[0]], np.sum(unit[:, pairs[0]] * unit[:, pairs[1]], axis=0)
    counts = np.bincount(own)
    z = np.bincount(own, correlations) * np.sqrt((len(unit) - 1) / counts.clip(1))
    tests = max(int(np.count_nonzero(counts)), 1)
    return pairs[:, z[own] > -scipy.special.ndtri(_FALSE_ALARM / 2 / tests)]


def _pairs(unit: Floats) -> Ints:
    count, found = unit.shape[1], [np.zeros((2, 0), int)]
    for part in in_parts(count * (count <= _MOST_PAIRED), 500):
        first, second = np.nonzero(np.abs(unit[:, part].T @ unit) > _beyond_chance(unit))
        # One link of each column to the first of its partners joins as much as all of them would.
        reached = _components(np.array([part.start + first, second]), count)
        found.append(
            np.array([np.arange(count), np.unique(reached, return_index=True)[1][reached]])
        )
    return np.hstack(found)


def _beyond_chance(unit: Floats) -> float:
    """The size of a correlation that passes Student's test, among all pairs."""
    freedom = len(unit) - 2
    t = -scipy.special.stdtrit(freedom, _FALSE_ALARM / 2 / unit.shape[1] ** 2)
    return float(t / np.sqrt(freedom + t**2))


def _components(links: Ints, count: int) -> Ints:
    graph = scipy.sparse.coo_array((np.ones(links.shape[1]), tuple(links)), (count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def _correlation(unit: Floats, series: Ints) -> Floats:
    """Of columns in the order of their series and times. Each is regressed on a few earlier ones
    (Vecchia, 1988): the last of its series, the mean of its series, and its best correlate. That is
    exact for a Markov process, and for an offset with independent noise."""
    rows, count = unit.shape
    sample, least = unit.T @ unit, _beyond_chance(unit)
    regression, variance = np.eye(count), np.ones(count)
    for at in range(1, count):
        own, best = (
            np.flatnonzero(series[:at] == series[at]),
            np.abs(sample[at, :at]).argmax(0, keepdims=True),
        )
        sets = [own[-1:], own, best[np.abs(sample[at, best]) > least]]
        means = np.array(
            [np.isin(np.arange(at), some) / len(some) for some in sets if len(some)]
        ).reshape(-1, at)
        slopes, _, rank, _ = np.linalg.lstsq(unit[:, :at] @ means.T, unit[:, at], rcond=1e-6)
        regression[at, :at] = -slopes @ means
        variance[at] = np.sum((unit @ regression[at]) ** 2) * (rows - 1) / (rows - 1 - rank)
    root = scipy.linalg.solve_triangular(
        regression, np.diag(variance.clip(_LEAST_VARIANCE) ** 0.5), lower=True
    )
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T
