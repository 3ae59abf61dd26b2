"""Learns where the model fails, by Gaussian process classification in Laplace's approximation
(Rasmussen and Williams, 2006, section 3.4)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.special import expit, log_expit, ndtri

from ..arrays import Floats, Ints, evenly
from ..surrogate.features import FEW_PARAMETERS, Features, Geometry
from ..surrogate.kernel.function import Kernel
from .history import History

_SHARPNESS = (1e-2, 1.0, 1e2, 1e4)
"""Factors on the kernel that are tried: from failures at random to failures beyond a sharp edge."""
_MOST_RUNS = 300
"""Of each kind. The work is cubic."""
_NEWTON_STEPS = 25
_BY_CHANCE = 0.01
"""That any parameter is suspected where runs fail at random."""


@dataclass(frozen=True)
class FailureMap:
    features: Callable[[Floats], Floats]
    """Of parameter values."""
    runs: Floats
    """Their features."""
    sharpness: float
    coefficients: Floats
    log_evidence: float
    usual: float
    """The share of all runs that ended well."""

    def relative_success(self, values: Floats) -> Floats:
        """One where a run is about as likely to end well as any; towards zero where it is not."""
        log_odds = self.sharpness * _kernel(self.features(values), self.runs) @ self.coefficients
        return np.minimum(2 * expit(log_odds) / self.usual, 1.0)


def map_failures(geometry: Geometry, history: History) -> FailureMap | None:
    if len(history.failed) < 2:
        return None
    good, bad = (evenly(np.arange(len(runs)), _MOST_RUNS) for runs in (history, history.failed))
    values = np.array([*(history[at].values for at in good), *(history.failed[at] for at in bad)])
    labels, centre = np.r_[np.ones(len(good)), np.zeros(len(bad))], values.mean(axis=0)
    even = Features(geometry, geometry.even_weights())
    correlated = _correlated_with_failure(geometry.standardized(values, centre), labels)

    def features(rows: Floats) -> Floats:
        standard = geometry.standardized(rows, centre)
        return (
            standard[:, correlated] / np.sqrt(len(correlated))
            if len(correlated)
            else even(standard)
        )

    runs = features(values)
    matrix, usual = _kernel(runs, runs), float(labels.mean())
    found = (
        FailureMap(features, runs, size, *_classify(size * matrix, labels), usual=usual)
        for size in _SHARPNESS
    )
    return max(found, key=lambda one: one.log_evidence)


def _correlated_with_failure(centred: Floats, labels: Floats) -> Ints:
    """Parameters that go with failure beyond chance. Among many, they would be lost. Among few,
    each may have its part."""
    if centred.shape[1] <= FEW_PARAMETERS:
        return np.zeros(0, int)
    spread = np.linalg.norm(centred, axis=0).clip(1e-30) * labels.std()
    scores = np.abs((labels - labels.mean()) @ centred) / spread
    return np.flatnonzero(scores > -ndtri(_BY_CHANCE / 2 / len(scores)))


def _kernel(left: Floats, right: Floats) -> Floats:
    inner = (left @ right.T).astype(float)
    return Kernel(amplitude=1.0, length=1.0)(inner, np.sum(left**2, 1), np.sum(right**2, 1))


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
