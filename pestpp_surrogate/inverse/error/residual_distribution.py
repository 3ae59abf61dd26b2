"""Covariances of residuals as sums of simple parts, so that the work grows as the data do."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from ...arrays import Floats, Mask
from .solvers import BlockSolver, SparseSolver, solver_for

_UNKNOWN = 1e12
"""The variance of an observation that is excluded from the likelihood."""
_WIDENINGS = np.geomspace(1, 1e6, 91)
_WIDENING_SD, _MOST_WIDENING_COST = 0.7, 40.0
"""Of the prior of the log of a factor on the prior's variance, and of minus twice its log density.
With a prior that is a few times wider, parameters could compensate for most structural error, so
that costs much. But a prior may also be plainly wrong, by any factor."""


@dataclass(frozen=True)
class ErrorCovariance:
    """diag(white) + Z Z'. Each column of Z is one pattern of error, with a standard normal
    amplitude. Methods take residuals as (observations, columns)."""

    white: Floats
    """(observations,)."""
    patterns: scipy.sparse.csr_array
    """Z: (observations, patterns)."""
    shared: Mask | None = None
    """The patterns that reach more than one site. This changes only the time that solving takes."""

    @classmethod
    def independent(cls, white: Floats) -> "ErrorCovariance":
        return cls(white, scipy.sparse.csr_array((len(white), 0)))

    @property
    def is_shared(self) -> Mask:
        return np.zeros(self.patterns.shape[1], bool) if self.shared is None else self.shared

    @cached_property
    def _solver(self) -> SparseSolver | BlockSolver:
        scaled = scipy.sparse.diags_array(self.white**-0.5) @ self.patterns
        return solver_for(scaled.tocsr(), self.is_shared)

    @property
    def variance(self) -> Floats:
        return self.white + self.patterns.power(2).sum(axis=1)

    @property
    def log_determinant(self) -> float:
        of_patterns = self._solver.log_determinant if self.patterns.shape[1] else 0.0
        return float(np.log(self.white).sum()) + of_patterns

    def __add__(self, other: "ErrorCovariance") -> "ErrorCovariance":
        patterns = scipy.sparse.hstack([self.patterns, other.patterns], "csr")
        return ErrorCovariance(
            self.white + other.white, patterns, np.r_[self.is_shared, other.is_shared]
        )

    def __mul__(self, factor: Floats | float) -> "ErrorCovariance":
        """On each variance."""
        root = scipy.sparse.diags_array(np.sqrt(factor) + 0 * self.white)
        patterns = root @ self.patterns
        patterns.eliminate_zeros()
        if not patterns.nnz:
            return self.independent(self.white * factor)
        return replace(self, white=self.white * factor, patterns=patterns)

    def beyond_noise_times(self, factor: Floats) -> "ErrorCovariance":
        """With this factor on each variance, but for the noise's own variance of one."""
        beyond = replace(self, white=self.white - 1) * factor
        return replace(beyond, white=1 + beyond.white)

    def take(self, rows: np.ndarray) -> "ErrorCovariance":
        return replace(self, white=self.white[rows], patterns=self.patterns[rows])

    def among(self, chosen: Mask, otherwise: float = 1.0) -> "ErrorCovariance":
        """Undoes `take`. The rows that were not chosen get independent errors."""
        white = np.full(len(chosen), otherwise)
        white[chosen] = self.white
        placing = scipy.sparse.eye_array(len(chosen), format="csr")[:, chosen]
        return replace(self, white=white, patterns=placing @ self.patterns)

    def without(self, rows: Mask) -> "ErrorCovariance":
        return replace(self, white=np.where(rows, _UNKNOWN, self.white))

    def amplitudes(self, residuals: Floats) -> Floats:
        """The most likely ones."""
        if not self.patterns.shape[1]:
            return residuals[:0]
        return self._solver.amplitudes(residuals / np.sqrt(self.white)[:, None])

    def solve(self, residuals: Floats) -> Floats:
        if not self.patterns.shape[1]:
            return residuals / self.white[:, None]
        root = np.sqrt(self.white)[:, None]
        return self._solver.solve(residuals / root) / root

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        white = np.sqrt(self.white)[:, None] * rng.standard_normal((len(self.white), count))
        return white + self.patterns @ rng.standard_normal((self.patterns.shape[1], count))

    def whiten(self, residuals: Floats) -> Floats:
        """Longer columns whose squares add up to r' C^-1 r."""
        amplitudes = self.amplitudes(residuals)
        rest = (residuals - self.patterns @ amplitudes) / np.sqrt(self.white)[:, None]
        return np.vstack([rest, amplitudes])


@dataclass(frozen=True)
class ResidualDistribution:
    """The covariance s H H' + C of the residuals from the prior's prediction. H is what the
    parameters can explain, and s a factor of one or more on it."""

    loadings: Floats
    """H: (observations, terms)."""
    errors: ErrorCovariance
    solved: Floats
    """C^-1 H."""
    sizes: Floats
    axes: Floats
    """The eigenvalues and eigenvectors of H' C^-1 H."""
    widening: float = 1.0

    @classmethod
    def of(cls, loadings: Floats, errors: ErrorCovariance) -> "ResidualDistribution":
        solved = errors.solve(loadings)
        sizes, axes = np.linalg.eigh(loadings.T @ solved)
        return cls(loadings, errors, solved, sizes.clip(1e-14 * sizes.max(initial=0.0)), axes)

    def widened(self, residual: Floats) -> "ResidualDistribution":
        """With the maximum a posteriori s. Data that lie far out in the prior are no evidence of
        structural error."""
        return replace(self, widening=float(_WIDENINGS[self._costs(residual, np.ones(1)).argmin()]))

    def noisier(self, residual: Floats) -> tuple[float, float]:
        """The most likely factor on C, if s is free too, and its gain in log evidence."""
        costs = self._costs(residual, _WIDENINGS[::3]).min(axis=1)
        return float(_WIDENINGS[::3][costs.argmin()]), float(costs[0] - costs.min()) / 2

    def _costs(self, residual: Floats, factors: Floats) -> Floats:
        """Minus twice the log evidence, but for a constant: (factors on C, widenings)."""
        squares = (residual @ self.solved @ self.axes) ** 2 / self.sizes.clip(1e-300)
        rest = max(float(np.sum(self.errors.whiten(residual[:, None]) ** 2) - squares.sum()), 0.0)
        spread = factors[:, None, None] + _WIDENINGS[:, None] * self.sizes
        outside = (len(residual) - len(squares)) * np.log(factors) + rest / factors
        inside = np.sum(np.log(spread) + squares / spread, axis=2)
        return inside + outside[:, None] + _cost_of(_WIDENINGS)

    @property
    def leverage(self) -> Floats:
        """Of each residual on its own fit. The sum is the number of informed directions."""
        kept = 1 / (1 / self.widening + self.sizes)
        return (self.solved @ self.axes) * (self.loadings @ self.axes) @ kept

    def terms(self, residuals: Floats) -> Floats:
        """The most likely factor on each column of H."""
        along = self.axes.T @ (self.solved.T @ residuals)
        return self.axes @ (along / (1 / self.widening + self.sizes[:, None]))

    def explained(self, residuals: Floats) -> Floats:
        return self.loadings @ self.terms(residuals)

    def solve(self, residuals: Floats) -> Floats:
        return self.errors.solve(residuals - self.explained(residuals))

    def log_evidence(self, residual: Floats) -> float:
        """With the prior of the widening."""
        terms = self.terms(residual[:, None])
        squares = np.sum(self.errors.whiten(residual[:, None] - self.loadings @ terms) ** 2)
        volume = self.errors.log_determinant + np.log1p(self.widening * self.sizes).sum()
        prior = np.sum(terms**2) / self.widening + _cost_of(self.widening)
        return float(-(squares + volume + prior) / 2)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        terms = np.sqrt(self.widening) * rng.standard_normal((self.loadings.shape[1], count))
        return self.errors.draw(count, rng) + self.loadings @ terms


def _cost_of(widening: Floats | float) -> Floats:
    cost = (np.log(widening) / _WIDENING_SD) ** 2
    return _MOST_WIDENING_COST * np.tanh(cost / _MOST_WIDENING_COST)
