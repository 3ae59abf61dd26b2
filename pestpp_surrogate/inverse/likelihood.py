"""The data terms of the randomized loss (eqs. 15 and 23), and their form in KL terms."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from ..arrays import Floats, Ints, Mask
from ..prior.expansion import Expansion
from ..surrogate.transforms import Transforms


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

    def take(self, realizations: np.ndarray) -> "Likelihood":
        return replace(self, lower=self.lower[realizations], upper=self.upper[realizations])

    def shifted(self, offsets: Floats) -> "Likelihood":
        """With `offsets` added to the targets."""
        return replace(self, lower=self.lower + offsets, upper=self.upper + offsets)

    def whiten(self, rows: Floats) -> Floats:
        whitened = rows * self.weights
        for columns, root in self.correlated:
            solved = scipy.linalg.solve_triangular(root, whitened[:, columns].T, lower=True)
            whitened[:, columns] = solved.T
        return whitened

    def misfit(self, outputs: Floats) -> Floats:
        """Of realization i, for row i of `outputs`."""
        residuals = outputs - np.clip(outputs, self.lower, self.upper)
        return np.sum(self.whiten(residuals) ** 2, axis=1)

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

    def correlation(self, columns: Ints) -> Floats:
        """Of the errors of these observations."""
        matrix, position = np.eye(len(columns)), np.full(len(self.weights), -1)
        position[columns] = np.arange(len(columns))
        for block, root in self.correlated:
            inside = position[block] >= 0
            at = position[block[inside]]
            matrix[np.ix_(at, at)] = root[inside] @ root[inside].T
        return matrix

    def with_correlated_error(
        self, blocks: list[tuple[Ints, Floats]], normal: Floats
    ) -> "Likelihood":
        """As `with_independent_error`, for covariances in units of the present error's sd."""
        weights, offsets, correlated = self.weights.copy(), np.zeros(normal.shape), []
        for columns, covariance in blocks:
            size, axes = np.linalg.eigh(covariance)
            root = axes * np.sqrt(size.clip(0)) @ axes.T
            offsets[:, columns] = normal[:, columns] @ root / self.weights[columns]
            total = self.correlation(columns) + covariance
            sd = np.sqrt(total.diagonal())
            weights[columns] /= sd
            correlated.append((columns, np.linalg.cholesky(total / np.outer(sd, sd))))
        for columns, _ in self.correlated:
            rest = columns[
                ~np.isin(columns, np.concatenate([columns[:0], *(c for c, _ in blocks)]))
            ]
            if len(rest) > 1:
                correlated.append((rest, np.linalg.cholesky(self.correlation(rest))))
        return replace(self, weights=weights, correlated=correlated).shifted(offsets)

    def transformed(self, transforms: Transforms, observed: Floats) -> "Likelihood":
        """Linearized about the observed values. Noise is carried over as a shift, since a noisy
        value may lie where the transform does not reach."""
        changed = transforms.changed
        sd = transforms.forward_sd(observed, 1 / self.weights)

        def moved(limits: Floats) -> Floats:
            shifted = transforms.forward(observed) + (limits - observed) * self.weights * sd
            is_limit = self.lower != self.upper
            return np.where(
                changed, np.where(is_limit, transforms.forward(limits), shifted), limits
            )

        weights = np.where(changed, 1 / sd, self.weights)
        return replace(self, weights=weights, lower=moved(self.lower), upper=moved(self.upper))

    def reduce(self, basis: Expansion, columns: Ints, error: Floats | None = None) -> "Terms":
        """The same loss as a function of eta. `columns` places the observations in `basis`;
        `error` is the covariance of the surrogate's error in eta."""
        loadings, mean = basis.loadings(columns), basis.mean[columns]
        equal = (self.lower == self.upper).all(axis=0)
        axes, matrix = np.linalg.qr(self.whiten(loadings.T * equal).T)
        targets = self.whiten(np.where(equal, self.lower, mean) - mean) @ axes
        weights = self.weights[~equal]
        if error is not None:
            # The root of I + M E M', by QR, since the product may be too stiff to factor.
            size, vectors = np.linalg.eigh(error)
            stacked = np.vstack([np.eye(len(matrix)), (matrix @ vectors * np.sqrt(size.clip(0))).T])
            root = scipy.linalg.qr(stacked, mode="r")[0][: len(matrix)].T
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
    """Half the squared distance of `x @ matrix.T` from each realization's [lower, upper]."""

    matrix: Floats
    lower: Floats
    upper: Floats

    @cached_property
    def is_equality(self) -> Mask:
        return (self.lower == self.upper).all(axis=0)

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
