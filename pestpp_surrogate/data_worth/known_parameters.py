"""The prior covariance of the surrogate's terms, as it is and if some parameters were known.

With scores = A z and T = slopes A, it is T T'. Knowing some scores takes the directions of their
rows of A out of z, which also tells of the parameters that are correlated with them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, in_parts
from ..prior.expansion import principal_axes
from ..prior.latent import LatentPrior

_MOST_ENTRIES, _MOST_WORK = 20_000_000, 5e9
"""Of a group's rows of A, and of the products that make them orthogonal: a second or so."""


@dataclass(frozen=True)
class Explained:
    prior: LatentPrior
    slopes: Floats
    """Of each term, by the prior's scores: (terms, parameters)."""

    @cached_property
    def _by_latent(self) -> Floats:
        return self.prior.covariance.pull_back(self.slopes)

    @cached_property
    def covariance(self) -> Floats:
        return _square(self._by_latent)

    def with_parameters(self) -> Floats:
        """The covariance with each parameter's score: (terms, parameters)."""
        return self.prior.covariance.anomalies(self._by_latent)

    def in_null_space(self, latent: Floats) -> Floats:
        """These (draws, latent terms) without the directions that have a slope."""
        inverse = np.linalg.pinv(self.covariance, 1e-10, hermitian=True)
        return latent - latent @ self._by_latent.T @ inverse @ self._by_latent

    def knowing(self, columns: Ints) -> tuple[Floats, bool]:
        """The covariance that is left, (terms, terms), and whether it is exact. If not, these
        parameters are taken to be independent of the others."""
        terms, count = self.prior.terms, len(columns)
        is_affordable = count * terms <= _MOST_ENTRIES and count**2 * terms <= _MOST_WORK
        # Among fewer realizations than parameters, any group seems to tell of all others.
        if is_affordable and terms >= np.count_nonzero(self.prior.sd):
            rows = self.prior.covariance.loadings(columns)
            rows = rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
            known = self._by_latent @ principal_axes(rows.astype(float))[1].T
            return self.covariance - known @ known.T, True
        others = self.slopes.copy()
        others[:, columns] = 0.0
        return _square(self.prior.covariance.pull_back(others)), self._is_independent(columns)

    def _is_independent(self, columns: Ints) -> bool:
        """Whether a random sum of these parameters is correlated with no other."""
        covariance, sd = self.prior.covariance, self.prior.covariance.column_sd().clip(1e-300)
        probe = np.zeros((1, len(sd)))
        probe[0, columns] = np.random.default_rng(0).standard_normal(len(columns)) / sd[columns]
        latent = covariance.pull_back(probe)
        shared = np.delete(covariance.anomalies(latent)[0] / sd, columns)
        return bool(np.all(np.abs(shared) <= 1e-5 * np.linalg.norm(latent)))


def _square(rows: Floats) -> Floats:
    """In parts, so that rows in single precision are multiplied in double."""
    total = np.zeros((len(rows), len(rows)))
    for part in in_parts(rows.shape[1], 10_000):
        columns = rows[:, part].astype(float)
        total += columns @ columns.T
    return total
