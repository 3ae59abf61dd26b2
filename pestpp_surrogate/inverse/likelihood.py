"""The data terms of the randomized loss (eqs. 15 and 23), and their form in KL terms."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from ..arrays import Floats, Ints, Mask
from ..prior.expansion import Expansion
from ..surrogate.transforms import Transforms
from .error.residual_distribution import ErrorCovariance

MISSING_MISFIT = 9.0
"""A run that leaves a measured well dry misses it by 3 sd. It then loses to a run that fits, but
the other wells decide where no run can."""


@dataclass(frozen=True)
class Likelihood:
    """Weighted observations. A realization's residual is its distance from [lower, upper], which
    are both its noisy value for an ordinary observation."""

    weights: Floats
    lower: Floats
    upper: Floats
    """(realizations, observations), infinite on the open side of an inequality."""
    correlated: list[tuple[Ints, Floats]] = field(default_factory=list)
    """Observations with correlated errors, and the Cholesky factor of their correlation."""
    error: ErrorCovariance | None = None
    """Of the noise and the model's error together, in units of the noise."""
    absent: Ints = field(default_factory=lambda: np.zeros(0, int))
    """Observations that are excluded from the likelihood."""
    met_if_missing: Ints = field(default_factory=lambda: np.zeros(0, int))
    """Inequalities that a missing value meets, as a dry cell meets an upper limit."""

    def take(self, realizations: np.ndarray) -> "Likelihood":
        return replace(self, lower=self.lower[realizations], upper=self.upper[realizations])

    def shifted(self, offsets: Floats) -> "Likelihood":
        """With `offsets` added to the targets."""
        return replace(self, lower=self.lower + offsets, upper=self.upper + offsets)

    def whiten(self, rows: Floats) -> Floats:
        """Rows of residuals, as rows whose squares add up to their misfit."""
        whitened = self.in_noise(rows * self._is_included)
        return whitened if self.error is None else self.error.whiten(whitened.T).T

    @property
    def _is_included(self) -> Mask:
        return ~np.isin(np.arange(len(self.weights)), self.absent)

    def in_noise(self, rows: Floats) -> Floats:
        """In units in which the noise is independent, with an sd of one."""
        whitened = rows * self.weights
        for columns, root in self.correlated:
            solved = scipy.linalg.solve_triangular(root, whitened[:, columns].T, lower=True)
            whitened[:, columns] = solved.T
        return whitened

    def from_noise(self, rows: Floats) -> Floats:
        """The inverse of `in_noise`."""
        coloured = rows.copy()
        for columns, root in self.correlated:
            coloured[:, columns] = rows[:, columns] @ root.T
        return coloured / self.weights

    def misfit(self, outputs: Floats) -> Floats:
        """Of realization i, for row i of `outputs`. NaN stands for a missing value."""
        residuals = np.nan_to_num(outputs - np.clip(outputs, self.lower, self.upper))
        missing = self.lacking(outputs).sum(axis=1)
        return np.sum(self.whiten(residuals) ** 2, axis=1) + MISSING_MISFIT * missing

    def lacking(self, outputs: Floats) -> Mask:
        """The missing values that count as a miss."""
        is_missing = np.isnan(outputs) & self._is_included
        is_missing[:, self.met_if_missing] = False
        return is_missing

    def with_independent_error(self, variance: Floats, normal: Floats) -> "Likelihood":
        """Adds an error to the weights and, by the draws in `normal`, to the targets (eq. 13)."""
        weights = 1 / np.sqrt(self.weights**-2.0 + variance)
        correlated = []
        for columns, root in self.correlated:
            kept = (weights / self.weights)[columns]
            correlation = np.outer(kept, kept) * (root @ root.T) + np.diag(1 - kept**2)
            correlated.append((columns, np.linalg.cholesky(correlation)))
        widened = replace(self, weights=weights, correlated=correlated)
        return widened.shifted(normal * np.sqrt(variance))

    def transformed(self, transforms: Transforms, fitted: Floats) -> "Likelihood":
        """Linearized about the values that a good fit would give. Noise is carried over as a shift,
        since a noisy value may lie where the transform does not reach."""
        changed = transforms.changed
        sd = transforms.forward_sd(fitted, 1 / self.weights)

        def moved(limits: Floats) -> Floats:
            shifted = transforms.forward(fitted) + (limits - fitted) * self.weights * sd
            is_limit = self.lower != self.upper
            return np.where(
                changed, np.where(is_limit, transforms.forward(limits), shifted), limits
            )

        weights = np.where(changed, 1 / sd, self.weights)
        return replace(self, weights=weights, lower=moved(self.lower), upper=moved(self.upper))

    def reduce(self, basis: Expansion, columns: Ints) -> "Terms":
        """The same loss as a function of eta. `columns` places the observations in `basis`."""
        loadings, mean = basis.loadings(columns), basis.mean[columns]
        equal = (self.lower == self.upper).all(axis=0)
        axes, matrix = np.linalg.qr(self.whiten(loadings.T * equal).T)
        targets = self.whiten(np.where(equal, self.lower, mean) - mean) @ axes
        weights = np.where(self._is_included, self.weights, 1e-9 * self.weights)[~equal]
        return Terms(
            np.vstack([matrix, loadings[~equal] * weights[:, None]]),
            np.hstack([targets, (self.lower - mean)[:, ~equal] * weights]),
            np.hstack([targets, (self.upper - mean)[:, ~equal] * weights]),
        )


@dataclass(frozen=True)
class Terms:
    """Half the squared distance of `x @ matrix.T` from each realization's [lower, upper]."""

    matrix: Floats
    """(residuals, size of x)."""
    lower: Floats
    upper: Floats
    """(realizations, residuals)."""

    @cached_property
    def is_equality(self) -> Mask:
        return (self.lower == self.upper).all(axis=0)

    def with_error(self, covariance: Floats) -> "Terms":
        """For an x that is known only up to an error with this covariance."""
        size, vectors = np.linalg.eigh(covariance)
        errors, equal = self.matrix @ vectors * np.sqrt(size.clip(0)), self.is_equality
        # The root of I + M E M', by QR, since the product may be too stiff to factor.
        stacked = np.vstack([np.eye(equal.sum()), errors[equal].T])
        root = scipy.linalg.qr(stacked, mode="r")[0][: equal.sum()].T
        sd = np.sqrt(1 + np.sum(errors**2, axis=1))

        def widened(rows: Floats) -> Floats:
            found = rows / sd[:, None]
            found[equal] = scipy.linalg.solve_triangular(root, rows[equal], lower=True)
            return found

        return Terms(widened(self.matrix), widened(self.lower.T).T, widened(self.upper.T).T)

    def joined(self, other: "Terms") -> "Terms":
        """The sum of both losses, for x followed by the other's x."""
        matrix = scipy.linalg.block_diag(self.matrix, other.matrix)
        return Terms(matrix, np.c_[self.lower, other.lower], np.c_[self.upper, other.upper])

    def shifted(self, offset: Floats) -> "Terms":
        """The loss of `x + offset`."""
        shift = offset @ self.matrix.T
        return Terms(self.matrix, self.lower - shift, self.upper - shift)

    def residuals(self, rows: Ints, x: Floats) -> Floats:
        values = x @ self.matrix.T
        return values - np.clip(values, self.lower[rows], self.upper[rows])
