"""Learns where the model fails, by Gaussian process classification in Laplace's approximation
(Rasmussen and Williams, 2006, section 3.4)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.stats
from scipy.special import expit, log_expit, ndtri

from ..arrays import Floats, Ints, Mask, evenly, in_parts
from ..surrogate.features import Features, Geometry
from ..surrogate.kernel.function import Kernel
from .history import History

_SHARPNESS = (1e-2, 1.0, 1e2, 1e4)
"""Factors on the kernel that are tried: from failures at random to failures beyond a sharp edge."""
_SAFE_LOG_ODDS = 1.0
"""Beside such an edge, three runs in four are then expected to end well."""
_MOST_RUNS = 300
"""Of each kind. The work is cubic."""
_NEWTON_STEPS = 25
_KERNEL = Kernel(amplitude=1.0, length=1.0)
_BY_CHANCE = 0.01
"""That any parameter is suspected where runs fail at random."""


@dataclass(frozen=True)
class _Inputs:
    """What the classifier sees of parameter values: some `columns`, or else features of all."""

    geometry: Geometry
    centre: Floats
    columns: Ints | None

    @cached_property
    def _even(self) -> Features:
        return Features(self.geometry, self.geometry.even_weights())

    def __call__(self, values: Floats) -> Floats:
        standard = self.geometry.standardized(values, self.centre)
        if self.columns is None:
            return self._even(standard)
        return standard[:, self.columns] / np.sqrt(len(self.columns))

    def pull_back(self, slopes: Floats) -> Floats:
        """From (rows, features) to (rows, parameters)."""
        if self.columns is None:
            return self._even.pull_back(slopes) / self.geometry.sd
        found = np.zeros((len(slopes), len(self.centre)))
        found[:, self.columns] = slopes / np.sqrt(len(self.columns))
        return found / self.geometry.sd


@dataclass(frozen=True)
class FailureMap:
    features: _Inputs
    runs: Floats
    """Their features."""
    sharpness: float
    coefficients: Floats
    log_evidence: float
    usual: float
    """The share of all runs that ended well."""

    def log_odds(self, values: Floats) -> Floats:
        """Of success: (rows, parameters) to (rows,)."""
        return self.sharpness * _kernel(self.features(values), self.runs) @ self.coefficients

    def slopes(self, values: Floats) -> Floats:
        """Of the log odds: (rows, parameters)."""
        at = self.features(values)
        radial = _KERNEL.radial(at @ self.runs.T, np.sum(at**2, 1), np.sum(self.runs**2, 1))
        pull = _KERNEL.amplitude * radial**3 / _KERNEL.length**2 * self.coefficients
        slopes = (self.coefficients + pull) @ self.runs - pull.sum(axis=1, keepdims=True) * at
        return self.sharpness * self.features.pull_back(slopes)

    def relative_success(self, values: Floats) -> Floats:
        """One where a run is about as likely to end well as any; towards zero where it is not."""
        log_odds = self.log_odds(values)
        if self.sharpness > 1:
            # Data that pull across a sharp edge would outweigh any finite odds.
            return 1.0 * (log_odds > _SAFE_LOG_ODDS)
        return np.minimum(2 * expit(log_odds) / self.usual, 1.0)

    def would_fail(self, values: Floats) -> Mask:
        return self.relative_success(values) < 0.5


def map_failures(geometry: Geometry, history: History) -> FailureMap | None:
    return _mapped(geometry, [run.values for run in history.runs], history.failed)


def map_gaps(geometry: Geometry, history: History, has_gap: Mask) -> FailureMap | None:
    """As if the runs that leave a datum without a value had failed: `has_gap` is (runs,)."""
    good, bad = (
        [history[at].values for at in np.flatnonzero(rows)] for rows in (~has_gap, has_gap)
    )
    return _mapped(geometry, good, bad)


def _mapped(
    geometry: Geometry, ended: Sequence[Floats], failed: Sequence[Floats]
) -> FailureMap | None:
    if len(failed) < 2 or not ended:
        return None
    good, bad = (evenly(np.arange(len(runs)), _MOST_RUNS) for runs in (ended, failed))
    values = np.array([*(ended[at] for at in good), *(failed[at] for at in bad)])
    labels, centre = np.r_[np.ones(len(good)), np.zeros(len(bad))], values.mean(axis=0)
    standard = geometry.standardized(values, centre)
    correlated = _correlated_with_failure(standard, labels)
    # The best of many parameters would gain about this much evidence by chance.
    tried = [(None, 0.0), (_separating_best(standard, labels), np.log(len(centre)))]
    found = []
    for columns, cost in [*tried, *[(correlated, 0.0)] * bool(len(correlated))]:
        runs = (features := _Inputs(geometry, centre, columns))(values)
        for size in _SHARPNESS:
            coefficients, evidence = _classify(size * _kernel(runs, runs), labels)
            found.append(
                FailureMap(features, runs, size, coefficients, evidence - cost, labels.mean())
            )
    return max(found, key=lambda one: one.log_evidence)


def _separating_best(centred: Floats, labels: Floats) -> Ints:
    """The one parameter whose ranks go most with failure. Once the fitted runs fail, every
    parameter that the data move is correlated with that."""
    scores = [
        np.abs((labels - labels.mean()) @ scipy.stats.rankdata(centred[:, part], axis=0))
        for part in in_parts(centred.shape[1], 10_000)
    ]
    return np.concatenate(scores).argmax(keepdims=True)


def _correlated_with_failure(centred: Floats, labels: Floats) -> Ints:
    """Parameters that go with failure beyond chance. Among many, they would be lost."""
    spread = np.linalg.norm(centred, axis=0).clip(1e-30) * labels.std()
    scores = np.abs((labels - labels.mean()) @ centred) / spread
    return np.flatnonzero(scores > -ndtri(_BY_CHANCE / 2 / len(scores)))


def _kernel(left: Floats, right: Floats) -> Floats:
    inner = (left @ right.T).astype(float)
    return _KERNEL(inner, np.sum(left**2, 1), np.sum(right**2, 1))


def _classify(matrix: Floats, labels: Floats) -> tuple[Floats, float]:
    """Their algorithm 3.1: the coefficients and the log evidence."""
    log_odds = np.zeros(len(labels))
    for _ in range(_NEWTON_STEPS):
        chance = expit(log_odds)
        root = np.sqrt(chance * (1 - chance))
        factor = scipy.linalg.cho_factor(np.eye(len(log_odds)) + np.outer(root, root) * matrix)
        pull = root**2 * log_odds + labels - chance
        coefficients = pull - root * scipy.linalg.cho_solve(factor, root * (matrix @ pull))
        before, log_odds = log_odds, matrix @ coefficients
        if np.abs(log_odds - before).max() < 0.01:
            break
    log_evidence = log_expit((2 * labels - 1) * log_odds).sum() - coefficients @ log_odds / 2
    return coefficients, float(log_evidence - np.log(factor[0].diagonal()).sum())
