"""Finds coordinates for parameters from the ensemble alone (Isomap; Tenenbaum and others, 2000).

Each parameter is linked to those that it correlates with most, at a distance of -ln r. Shortest
paths give all other distances, and classical scaling turns those into coordinates.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.spatial
import scipy.stats

from ..arrays import Floats, Ints, evenly, in_parts

_LINKS = 12
"""For each parameter: the first two rings of a plane grid, so that paths need not zigzag."""
_LANDMARKS = 300
"""Paths start from this many parameters, which place all others (de Silva and Tenenbaum, 2004)."""
_MOST_DIMENSIONS = 4
"""Three of space and one of time."""
_LEAST_EXTENT = 0.25
"""An axis shorter than this share of the longest may be only the curvature of the paths."""
_ALL_PAIRS = 8000
"""Up to this many parameters, all pairs are compared; beyond, only those in nearby clusters."""
_CLUSTER_SIZE, _NEARBY_CLUSTERS = 250, 16
"""A parameter then meets about 4,000 others, which surround it in up to three dimensions."""
_APART = 30.0
"""Between sets with no link, in ranges: far enough for any correlation to vanish."""


def chance_correlation(realizations: int, pairs: float) -> float:
    """The size of correlation that one in twenty such searches of `pairs` finds by chance."""
    freedom = max(realizations - 2, 1)
    t = scipy.stats.t.isf(0.025 / max(pairs, 1), freedom)
    return float(t / np.sqrt(freedom + t * t))


def embeddings(scores: Floats, fewest: int) -> tuple[Ints, list[Floats]]:
    """The columns that lie in linked sets of at least `fewest`, and the coordinates to try."""
    realizations, count = scores.shape
    neighbours, correlations = _most_correlated(scores)
    # A false link is a short cut across the whole field, so hardly any may pass.
    source, slot = np.nonzero(correlations > chance_correlation(realizations, count**2 / 40))
    lengths = -np.log(correlations[source, slot].clip(max=1 - 1e-6))
    graph = scipy.sparse.csr_array((lengths, (source, neighbours[source, slot])), (count, count))
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    large = np.flatnonzero(np.bincount(labels) >= fewest)
    if not len(large):
        return np.zeros(0, int), []
    points = np.zeros((count, _MOST_DIMENSIONS))
    for label in large:
        inside = np.flatnonzero(labels == label)
        points[inside] = _scaled(graph[inside][:, inside])
    columns = np.flatnonzero(np.isin(labels, large))
    points, extent = points[columns], points[columns].std(axis=0)
    plain = int(np.sum(extent > _LEAST_EXTENT * extent[0]))
    apart = _APART * np.searchsorted(large, labels[columns])[:, None]
    tried = range(plain, min(plain + 1, int(np.sum(extent > 1e-6 * extent[0]))) + 1)
    return columns, [np.c_[points[:, :size], apart[:, : len(large) - 1]] for size in tried]


def _most_correlated(scores: Floats) -> tuple[Ints, Floats]:
    units = (scores / np.linalg.norm(scores, axis=0).clip(1e-300)).T.astype(np.float32)
    count, links = len(units), min(_LINKS, len(units) - 1)
    neighbours, correlations = np.zeros((count, links), int), np.zeros((count, links))
    for rows, candidates in _comparisons(units):
        products = units[rows] @ units[candidates].T
        products[rows[:, None] == candidates] = -1.0
        best = np.argpartition(products, -links, axis=1)[:, -links:]
        neighbours[rows] = candidates[best]
        correlations[rows] = np.take_along_axis(products, best, axis=1)
    return neighbours, correlations


def _comparisons(units: Floats) -> list[tuple[Ints, Ints]]:
    """Sets of parameters, each with the candidates for its links."""
    every = np.arange(len(units))
    if len(units) <= _ALL_PAIRS:
        return [(every[part], every) for part in in_parts(len(units), 500)]
    centres = units[np.random.default_rng(0).permutation(every)[::_CLUSTER_SIZE]]
    for _ in range(5):  # Spherical k-means; it need only be rough.
        labels = np.concatenate(
            [(units[part] @ centres.T).argmax(axis=1) for part in in_parts(len(units), 5000)]
        )
        labels = np.unique(labels, return_inverse=True)[1]
        centres = scipy.sparse.csr_array((np.ones(len(units), np.float32), (labels, every))) @ units
        centres /= np.linalg.norm(centres, axis=1, keepdims=True).clip(1e-30)
    nearby = np.argsort(-centres @ centres.T, axis=1)[:, :_NEARBY_CLUSTERS]
    return [
        (np.flatnonzero(labels == label), np.flatnonzero(np.isin(labels, others)))
        for label, others in enumerate(nearby)
    ]


def _scaled(graph: scipy.sparse.csr_array) -> Floats:
    """Classical scaling of the shortest paths, by way of landmarks."""
    count = graph.shape[0]
    shuffled = np.random.default_rng(0).permutation(count)
    landmarks = evenly(shuffled, min(_LANDMARKS, max(10_000_000 // count, 30)))
    squares = scipy.sparse.csgraph.dijkstra(graph, directed=False, indices=landmarks) ** 2
    squares -= squares[:, landmarks].mean(axis=1, keepdims=True)
    squares -= squares.mean(axis=0)
    among = -squares[:, landmarks] / 2
    values, vectors = np.linalg.eigh((among + among.T) / 2)
    values, vectors = values[::-1][:_MOST_DIMENSIONS], vectors[:, ::-1][:, :_MOST_DIMENSIONS]
    real = values > 1e-9 * values[0]
    return -squares.T @ vectors * real / (2 * np.sqrt(np.where(real, values, 1.0)))
