"""Estimates the correlation that an ensemble of noise carries, from far fewer rows than columns."""

import itertools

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
_MOST_REGRESSORS, _COLLINEAR = 12, 1e-6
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
    order, found = np.lexsort((times, series, labels)), []
    for block in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        for columns in np.array_split(block, -(-len(block) // _LARGEST_BLOCK)):
            if len(columns) > 1:
                correlation = _correlation(unit[:, columns], series[columns])
                back = np.argsort(columns)
                found.append((columns[back], correlation[np.ix_(back, back)]))
    return found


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
    (Vecchia, 1988): the summaries that the block as a whole supports, and then any single column
    that explains the rest beyond chance."""
    rows, count = unit.shape
    signs = np.where(unit[:, 0] @ unit < 0, -1.0, 1.0)
    summaries = np.array([_summaries(series, signs, at) @ unit[:, :at].T for at in range(1, count)])
    chosen, least = _supported(summaries, unit[:, 1:].T), _beyond_chance(unit)
    regression, variance = np.eye(count), np.ones(count)
    for at in range(1, count):
        weights, earlier = _summaries(series, signs, at)[chosen], unit[:, :at]
        while True:
            basis = scipy.linalg.orth(earlier @ weights.T, _COLLINEAR)
            rest = unit[:, at] - basis @ (basis.T @ unit[:, at])
            lengths = (1 - np.sum((basis.T @ earlier) ** 2, axis=0)).clip(_COLLINEAR) * (
                rest @ rest
            )
            partial = np.abs(rest @ earlier) / np.sqrt(lengths.clip(_COLLINEAR**2))
            if partial.max() <= least or len(weights) >= min(_MOST_REGRESSORS, rows // 4):
                break
            weights = np.vstack([weights, np.arange(at) == partial.argmax()])
        slopes = np.linalg.lstsq(earlier @ weights.T, unit[:, at], _COLLINEAR)[0]
        regression[at, :at] = -slopes @ weights
        variance[at] = rest @ rest * (rows - 1) / (rows - 1 - basis.shape[1])
    root = scipy.linalg.solve_triangular(
        regression, np.diag(variance.clip(_LEAST_VARIANCE) ** 0.5), lower=True
    )
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T


def _summaries(series: Ints, signs: Floats, at: int) -> Floats:
    """Weights on the columns before this one, (3, at): for the last of its series, the mean of its
    series, and the mean of all. They are exact for a Markov process, for an offset of each series,
    and for one that all share."""
    own = series[:at] == series[at]
    return np.array([own * (np.arange(at) == at - 1), own / max(own.sum(), 1), signs[:at] / at])


def _supported(regressors: Floats, targets: Floats) -> list[int]:
    """The regressors with the least corrected AIC over all columns: `regressors` is (columns,
    kinds, rows), and `targets` is (columns, rows)."""
    freedom, kinds = targets.shape[1] - 1, range(regressors.shape[1])

    def criterion(chosen: list[int]) -> float:
        axes, sizes, _ = np.linalg.svd(regressors[:, chosen].mT, full_matrices=False)
        is_used = sizes > _COLLINEAR
        explained = np.sum(((targets[:, None] @ axes)[:, 0] * is_used) ** 2, axis=1)
        used = is_used.sum(axis=1) + 1
        fit = freedom * np.log((1 - explained).clip(_LEAST_VARIANCE))
        return float(np.sum(fit + 2 * used * freedom / (freedom - used - 1)))

    subsets = (list(some) for size in kinds for some in itertools.combinations(kinds, size + 1))
    return min(subsets, key=criterion)
