"""Completes one field: parameters whose correlation falls off with the distance between them.

A stationary model is fitted to the ensemble,

    T(h) = constant + structured * exp(-|A h| ** power) + nugget * [h = 0],

where h is the offset between two parameters, A holds the ranges and the anisotropy, and the three
shares add up to one. Each parameter is then regressed on its nearest predecessors (regression.py)
under the covariance (1 - w) T + w S. S is that of the ensemble, and w is chosen on held-out
realizations, so a field that is not stationary keeps its own local structure.
"""

from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.spatial
import scipy.special

from ..arrays import Floats, Ints, in_parts
from .regression import Regression

_NEIGHBOURS = 20
"""Predecessors in each regression. The error of the approximation is then far below that of any
ensemble that needs completing, and the cost grows with the cube."""
_TESTED = 250
"""Regressions that choose the model. Each sees all realizations, so more add time and no more."""
_BLENDS = (0.0, 0.1, 0.3, 0.6, 0.9, 0.999)
"""The values of w that are tried. The last suits parameters that repeat each other exactly."""
_JITTER = 1e-7
"""Added to unit variances, so that a perfectly smooth field can still be factored."""


@dataclass(frozen=True)
class Field:
    regression: Regression
    coordinates: Floats
    """A h for each parameter: distances are in ranges."""
    gain: float
    """Held-out log density per parameter, over that of independent parameters."""
    blend: float
    """w, the share of the ensemble's own local covariance."""


@dataclass(frozen=True)
class _Model:
    shares: Floats
    """Constant, structured and nugget."""
    power: float
    stretch: Floats
    """A, transposed."""

    @classmethod
    def of(cls, unknowns: Floats, dimensions: int) -> "_Model":
        stretch = np.zeros((dimensions, dimensions))
        stretch[np.tril_indices(dimensions, -1)] = unknowns[3 + dimensions :]
        stretch = (stretch + np.eye(dimensions)) * np.exp(unknowns[3 : 3 + dimensions, None])
        shares = scipy.special.softmax([unknowns[0], 0.0, unknowns[1]])
        return cls(shares, float(unknowns[2]), stretch)

    def correlation(self, points: Floats) -> Floats:
        """Among the points of each set: (sets, points, dimensions) to (sets, points, points)."""
        decay = np.exp(-(_squared_distances(points @ self.stretch) ** (self.power / 2)))
        nugget = (self.shares[2] + _JITTER) * np.eye(points.shape[1])
        return self.shares[0] + self.shares[1] * decay + nugget


def fit_field(scores: Floats, coordinates: Floats) -> Field:
    """`scores` is (realizations, parameters), with zero mean and unit variance in each column;
    `coordinates` is (parameters, dimensions)."""
    count = scores.shape[1]
    # A random order spreads the early parameters over the field, so they carry its long range.
    # Fields of one size get the same order, which lines up their innovations.
    order = np.random.default_rng(0).permutation(count)
    scores, points = scores.T[order], (coordinates - coordinates.mean(axis=0))[order]
    points /= points.std(axis=0).clip(1e-300)
    # As many regressions from each doubling of the density: all scales then count alike.
    tested = np.unique(np.geomspace(min(_NEIGHBOURS, count // 2), count - 1, _TESTED).astype(int))
    size = min(_NEIGHBOURS, int(tested[0]))

    unknowns = np.r_[-3.0, -3.0, 1.0, np.zeros(points.shape[1] * (points.shape[1] + 1) // 2)]
    model = _Model.of(unknowns, points.shape[1])
    for _ in range(2):  # The second time, the neighbours follow the anisotropy.
        sets = _with_predecessors(points @ model.stretch, size)[tested]
        unknowns = _fit_model(unknowns, points[sets], _moments(scores[sets]))
        model = _Model.of(unknowns, points.shape[1])

    sets = _with_predecessors(points @ model.stretch, min(_NEIGHBOURS, count - 1))
    chosen = sets[tested, : size + 1]
    blend, variance, gain = _choose_blend(model.correlation(points[chosen]), scores[chosen])
    weights, variances = np.empty(sets.shape), np.empty(count)
    for part in in_parts(count, 1000):
        local = (1 - blend) * model.correlation(points[sets[part]])
        if blend:
            local += blend * _moments(scores[sets[part]])
        absent = sets[part] < 0
        local = np.where(absent[:, None] | absent[..., None], np.eye(sets.shape[1]), local)
        weights[part], variances[part] = _regress(local)
    child, slot = np.nonzero(sets[:, 1:] >= 0)
    rank = np.argsort(order)
    regression = Regression(
        order[child],
        order[sets[child, slot + 1]],
        -weights[child, slot + 1],
        np.sqrt(variances * variance)[rank],
    )
    return Field(regression, (points @ model.stretch)[rank], gain, blend)


def _with_predecessors(points: Floats, size: int) -> Ints:
    """Each point's number, then those of its nearest predecessors; -1 where it has too few."""
    sets = np.full((len(points), size + 1), -1)
    sets[:, 0] = np.arange(len(points))
    start = 1
    while start < len(points):
        stop = min(max(start * 3 // 2, 3 * size), len(points))
        tree = scipy.spatial.KDTree(points[:stop])
        near = tree.query(points[start:stop], min(3 * size, stop))[1]
        is_earlier = near < np.arange(start, stop)[:, None]
        first = np.argsort(~is_earlier, axis=1, kind="stable")[:, :size]
        found = np.take_along_axis(np.where(is_earlier, near, -1), first, axis=1)
        sets[start:stop, 1 : 1 + found.shape[1]] = found
        start = stop
    return sets


def _squared_distances(points: Floats) -> Floats:
    axes = points.transpose(2, 0, 1)
    return np.add.reduce([(axis[:, None] - axis[..., None]) ** 2 for axis in axes])


def _moments(scores: Floats) -> Floats:
    scores = scores.astype(float, copy=False)
    return scores @ scores.mT / scores.shape[2]


def _regress(covariance: Floats) -> tuple[Floats, Floats]:
    """Of the first variable of each set on the others: the weights [1, -b], and s^2."""
    coefficients = np.linalg.solve(covariance[:, 1:, 1:], covariance[:, 1:, :1])[..., 0]
    weights = np.c_[np.ones(len(covariance)), -coefficients]
    return weights, np.sum(weights * covariance[:, 0], axis=1).clip(1e-12)


def _fit_model(start: Floats, points: Floats, moments: Floats) -> Floats:
    """Minimizes the mean over the sets of  ln s^2 + (the ensemble's mean square residual) / s^2."""
    dimensions = points.shape[2]
    points = points - points[:, :1]

    def cost(unknowns: Floats) -> tuple[float, Floats]:
        model = _Model.of(unknowns, dimensions)
        squares = _squared_distances(points @ model.stretch).clip(1e-30)
        powered = squares ** (model.power / 2)
        decay, unit = np.exp(-powered), np.eye(points.shape[1])
        covariance = model.shares[0] + model.shares[1] * decay + (model.shares[2] + _JITTER) * unit
        weights, variance = _regress(covariance)
        products = moments @ weights[..., None]
        ratio = np.sum(weights * products[..., 0], axis=1) / variance

        # The slope by each entry of the covariance, then by the chain rule.
        partner = (1 - ratio)[:, None] * weights
        partner[:, 1:] -= 2 * np.linalg.solve(covariance[:, 1:, 1:], products[:, 1:])[..., 0]
        by_entry = (weights / variance[:, None])[..., None] * partner[:, None] / len(points)
        by_entry = (by_entry + by_entry.mT) / 2
        by_share = np.array([by_entry.sum(), np.vdot(by_entry, decay), np.sum(by_entry * unit)])
        by_logit = model.shares * (by_share - model.shares @ by_share)
        by_log = -model.shares[1] * by_entry * decay * powered
        by_square = by_log * model.power / 2 / squares * (squares > 1e-30)
        laplacian = by_square.sum(axis=2)[..., None] * unit - by_square
        by_stretch = 4 * (points.mT @ laplacian @ points).sum(axis=0) @ model.stretch
        slope = np.r_[
            by_logit[[0, 2]],
            np.vdot(by_log, np.log(squares)) / 2,
            np.sum(by_stretch * model.stretch, axis=1),
            (by_stretch * model.stretch.diagonal()[:, None])[np.tril_indices(dimensions, -1)],
        ]
        return float(np.mean(np.log(variance) + ratio)), slope

    bounds = [(-8.0, 5.0), (-14.0, 5.0), (0.3, 2.0)] + [(-6.0, 9.0)] * dimensions
    bounds += [(-20.0, 20.0)] * (len(start) - len(bounds))
    options = {"maxfun": 40, "ftol": 1e-5}
    return scipy.optimize.minimize(
        cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x


def _choose_blend(model: Floats, scores: Floats) -> tuple[float, float, float]:
    """w, the held-out variance of the innovations that it gives, and its gain in log density."""
    folds = np.arange(scores.shape[2]) % 4
    splits = [(_moments(scores[..., folds != k]), scores[..., folds == k]) for k in range(4)]
    found = []
    for blend in _BLENDS:
        ratios, logs = [], []
        for moments, held_out in splits:
            weights, variance = _regress((1 - blend) * model + blend * moments)
            ratios.append(np.mean((weights[:, None] @ held_out)[:, 0] ** 2 / variance[:, None]))
            logs.append(np.mean(np.log(variance)))
        ratio = max(float(np.mean(ratios)), 1e-6)
        found.append((blend, ratio, -float(np.mean(logs) + np.log(ratio)) / 2))
    return max(found, key=lambda trial: trial[2])
