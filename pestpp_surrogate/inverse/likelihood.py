"""The data terms of the randomized loss (eqs. 15 and 23), and their form in KL terms."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg

from ..arrays import Floats, Ints
from ..surrogate.expansion import Expansion


@dataclass(frozen=True)
class Likelihood:
    """Weighted observations. A member's residual is its distance from [lower, upper], which
    are both its noisy value for an ordinary observation."""

    weights: Floats
    lower: Floats
    upper: Floats
    """(realizations, observations), infinite on the open side of an inequality."""
    correlated: list[tuple[Ints, Floats]] = field(default_factory=list)
    """Observations with correlated noise, and the Cholesky factor of their correlation."""

    def take(self, realizations: Ints) -> "Likelihood":
        return replace(self, lower=self.lower[realizations], upper=self.upper[realizations])

    def whiten(self, rows: Floats) -> Floats:
        whitened = rows * self.weights
        for columns, root in self.correlated:
            whitened[:, columns] = scipy.linalg.solve_triangular(
                root, whitened[:, columns].T, lower=True
            ).T
        return whitened

    def misfit(self, outputs: Floats) -> Floats:
        """Of realization i, for row i of `outputs`."""
        residuals = outputs - np.clip(outputs, self.lower, self.upper)
        return np.sum(self.whiten(residuals) ** 2, axis=1)

    def with_independent_error(self, variance: Floats, normal: Floats) -> "Likelihood":
        """Adds an error to the weights and, by the draws in `normal`, to the targets (eq. 13)."""
        error = normal * np.sqrt(variance)
        weights = 1 / np.sqrt(self.weights**-2.0 + variance)
        correlated = []
        for columns, root in self.correlated:
            kept = (weights / self.weights)[columns]
            correlation = np.outer(kept, kept) * (root @ root.T) + np.diag(1 - kept**2)
            correlated.append((columns, np.linalg.cholesky(correlation)))
        return Likelihood(weights, self.lower + error, self.upper + error, correlated)

    def reduce(self, basis: Expansion, columns: Ints, error: Floats | None = None) -> "Terms":
        """The same loss as a function of eta. `columns` places the observations in `basis`;
        `error` is the covariance of the surrogate's error in eta."""
        loadings, mean = basis.loadings(columns), basis.mean[columns]
        equal = (self.lower == self.upper).all(axis=0)
        axes, matrix = np.linalg.qr(self.whiten(loadings.T * equal).T)
        targets = self.whiten(np.where(equal, self.lower, mean) - mean) @ axes
        weights = self.weights[~equal]
        if error is not None:
            root = np.linalg.cholesky(np.eye(len(matrix)) + matrix @ error @ matrix.T)
            matrix = scipy.linalg.solve_triangular(root, matrix, lower=True)
            targets = scipy.linalg.solve_triangular(root, targets.T, lower=True).T
            variance = np.einsum("ij,ij->i", loadings[~equal] @ error, loadings[~equal])
            weights = 1 / np.sqrt(weights**-2.0 + variance)
        return Terms(
            np.vstack([matrix, loadings[~equal] * weights[:, None]]),
            np.hstack([targets, (self.lower - mean)[:, ~equal] * weights]),
            np.hstack([targets, (self.upper - mean)[:, ~equal] * weights]),
        )


@dataclass(frozen=True)
class Terms:
    """Half the squared distance of `x @ matrix.T` from a member's [lower, upper]."""

    matrix: Floats
    lower: Floats
    upper: Floats

    def take(self, members: Ints) -> "Terms":
        return Terms(self.matrix, self.lower[members], self.upper[members])

    def shifted(self, offset: Floats) -> "Terms":
        """The loss of `x + offset`."""
        shift = offset @ self.matrix.T
        return Terms(self.matrix, self.lower - shift, self.upper - shift)

    def residuals(self, x: Floats) -> Floats:
        values = x @ self.matrix.T
        return values - np.clip(values, self.lower, self.upper)

    def hessian(self, residuals: Floats) -> Floats:
        """Over the rows in force: the equalities, and the inequalities that are broken."""
        equal = (self.lower == self.upper).all(axis=0)
        hessian = np.tile(self.matrix[equal].T @ self.matrix[equal], (len(residuals), 1, 1))
        for member in np.flatnonzero(residuals[:, ~equal].any(axis=1)):
            broken = self.matrix[~equal & (residuals[member] != 0)]
            hessian[member] += broken.T @ broken
        return hessian
