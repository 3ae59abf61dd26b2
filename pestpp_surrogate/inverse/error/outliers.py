"""Finds blunders, and sites whose level is off, by adding variance to one at a time (Tipping and
Faul, 2003).

For a pattern u, s = u' C^-1 u and q = u' C^-1 r. Then z = q / sqrt(s) is how far the data lie along
it from what all else predicts, and the best variance is (z^2 - 1) / s. An outlier must stand out
from its peers as well, or a misfit that all share would be blamed on a few.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.stats

from ...arrays import Floats, Ints
from .residual_distribution import ErrorCovariance, ResidualDistribution

_FALSE_ALARM = 0.005
"""The chance that sound data have any observation, or any site, taken for an outlier."""
_DRAWS = 200
"""Residuals drawn from C, whose scatter gives s."""


@dataclass(frozen=True)
class Outliers:
    covariance: ErrorCovariance
    """With the noise."""
    blunders: Ints
    offsets: Ints
    """All observations of the sites that have one."""

    @classmethod
    def none(cls, count: int) -> "Outliers":
        return cls(ErrorCovariance.independent(np.ones(count)), *np.zeros((2, 0), int))

    @property
    def rows(self) -> Ints:
        return np.union1d(self.blunders, self.offsets)


def find_outliers(
    residual: Floats,
    distribution: ResidualDistribution,
    series: Ints,
    among: Outliers | None = None,
) -> Outliers:
    """Those `among` earlier ones have stood out from their peers already."""
    count = len(residual)
    numbers, sizes = np.unique(series, return_counts=True)
    at = np.flatnonzero(np.isin(series, numbers[sizes > 2]))
    site = np.searchsorted(numbers[sizes > 2], series[at])
    sites = scipy.sparse.csr_array((np.ones(len(at)), (site, at)), (np.sum(sizes > 2), count))
    patterns = scipy.sparse.vstack([scipy.sparse.eye_array(count), sites], "csr")
    solved = patterns @ distribution.solve(
        np.c_[residual, distribution.draw(_DRAWS, np.random.default_rng(0))]
    )
    variance, taken = np.zeros(len(solved)), np.zeros((0, len(solved)))
    if among:
        is_shifted = sites @ np.isin(np.arange(count), among.offsets) > 0
        is_candidate = np.r_[np.isin(np.arange(count), among.blunders), is_shifted]
    while len(taken) < count // 5:
        z = np.abs(solved[:, 0]) / np.sqrt(np.mean(solved[:, 1:] ** 2, axis=1)).clip(1e-300)
        stands_out = np.concatenate([_stand_out(part, not among) for part in np.split(z, [count])])
        stands_out &= (variance == 0) & (is_candidate if among else True)
        if not stands_out.any():
            break
        best = int(np.argmax(z * stands_out))
        along = (
            patterns @ distribution.solve(patterns[[best]].toarray().T)[:, 0]
            - taken[:, best] @ taken
        )
        variance[best] = max(solved[best, 0] ** 2 / along[best] - 1, 1.0) / along[best]
        total = 1 / variance[best] + along[best]
        solved -= np.outer(along, solved[best] / total)
        taken = np.vstack([taken, along / np.sqrt(total)])
    shifted = np.flatnonzero(variance[count:])
    levels = sites[shifted].T @ scipy.sparse.diags_array(np.sqrt(variance[count:][shifted]))
    return Outliers(
        ErrorCovariance(1 + variance[:count], levels.tocsr()),
        np.flatnonzero(variance[:count]),
        np.unique(sites[shifted].indices),
    )


def _stand_out(z: Floats, from_peers: bool) -> np.ndarray:
    if len(z) < 4:
        return np.zeros(len(z), bool)
    typical = max(float(np.median(z)) / 0.6745, 1.0) if from_peers else 1.0
    return z > typical * scipy.stats.t.isf(_FALSE_ALARM / 2 / len(z), _DRAWS)
