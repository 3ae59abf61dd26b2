"""Learns where the model fails, by Gaussian process classification in Laplace's approximation
(Rasmussen and Williams, 2006, section 3.4)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.special import expit, log_expit, ndtri

from ..arrays import Floats, Ints, Mask, evenly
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
        if self.sharpness > 1:
            # Data that pull across a sharp edge would outweigh any finite odds.
            return 1.0 * (log_odds > _SAFE_LOG_ODDS)
        return np.minimum(2 * expit(log_odds) / self.usual, 1.0)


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
    even = Features(geometry, geometry.even_weights())
    correlated = _correlated_with_failure(geometry.standardized(values, centre), labels)

    def of_all(rows: Floats) -> Floats:
        return even(geometry.standardized(rows, centre))

    def of_correlated(rows: Floats) -> Floats:
        return geometry.standardized(rows, centre)[:, correlated] / np.sqrt(len(correlated))

    found = []
    for features in [of_all, of_correlated][: 1 + bool(len(correlated))]:
        runs = features(values)
        found += [
            FailureMap(
                features,
                runs,
                size,
                *_classify(size * _kernel(runs, runs), labels),
                usual=float(labels.mean()),
            )
            for size in _SHARPNESS
        ]
    return max(found, key=lambda one: one.log_evidence)


def _correlated_with_failure(centred: Floats, labels: Floats) -> Ints:
    """Parameters that go with failure beyond chance. Among many, they would be lost."""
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
