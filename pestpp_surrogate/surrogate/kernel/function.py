"""The kernel: the prior covariance of an output at two feature vectors x and x'.

    k(x, x') = x . x'  +  amplitude / sqrt(1 + |x - x'|^2 / length^2)  +  constant

plus a nugget where x and x' are the same run. Features have a mean square length of one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from ...arrays import Floats, Ints
from ...errors import SurrogateError

CONSTANT = 10.0
"""Large against the other terms, so that the level of an output is left to the runs."""
_OUTLIER_RATIO = 5.0
"""A run is an outlier if its held-out error is this many times both the typical one and the
noise."""


@dataclass(frozen=True)
class Kernel:
    amplitude: float = 3.0
    length: float = 2.0
    nugget: float = 1e-3

    def __call__(self, inner: Floats, left: Floats, right: Floats) -> Floats:
        """From inner products, and the squared lengths of their left and right vectors."""
        return self.joined(inner, self.radial(inner, left, right))

    def joined(self, inner: Floats, radial: Floats) -> Floats:
        total = inner + self.amplitude * radial
        total += CONSTANT
        return total

    def radial(self, inner: Floats, left: Floats, right: Floats) -> Floats:
        # In place, since a sampler spends most of its time here.
        found = left[:, None] + right
        found -= 2 * inner
        np.maximum(found, 0.0, out=found)
        found += self.length**2
        return np.divide(self.length, np.sqrt(found, out=found), out=found)

    def inverse(self, gram: Floats, extra_nugget: Floats | float = 0.0) -> Floats:
        return self.inverse_and_log_determinant(gram, extra_nugget)[0]

    def inverse_and_log_determinant(
        self, gram: Floats, extra_nugget: Floats | float = 0.0
    ) -> tuple[Floats, float]:
        return inverse_and_log_determinant(self.matrix(gram, extra_nugget))

    def matrix(self, gram: Floats, extra_nugget: Floats | float = 0.0) -> Floats:
        """Of the runs, with `extra_nugget` added to its diagonal."""
        matrix = self(gram, gram.diagonal(), gram.diagonal())
        # Rounding errors grow with the matrix; the floor keeps it positive definite.
        matrix[np.diag_indices_from(matrix)] += (
            max(self.nugget, 1e-13 * matrix.trace()) + extra_nugget
        )
        return matrix


def inverse_and_log_determinant(matrix: Floats) -> tuple[Floats, float]:
    """Of a covariance matrix, with the least jitter that features in single precision may need."""
    for jitter in (0.0, 1e-9, 1e-7, 1e-5, 1e-3):
        steadied = matrix + np.diag(jitter * matrix.diagonal()) if jitter else matrix
        root, failure = scipy.linalg.lapack.dpotrf(steadied, lower=True)
        if not failure:
            break
    if failure or not np.isfinite(root.diagonal()).all():
        raise SurrogateError(
            "the surrogate cannot be fitted: the runs hold values that are not finite, or too far "
            "apart. Look for nonsense in the last .obs.csv file, and list it in missing_values."
        )
    lower = scipy.linalg.lapack.dpotri(root, lower=True)[0]
    return lower + np.tril(lower, -1).T, 2 * float(np.log(root.diagonal()).sum())


def outlier_nugget(inverse: Floats, signals: Floats) -> Floats:
    """Extra variance for runs that no smooth fit can follow, such as one in which a well fell dry,
    so that they do not bend the fit elsewhere. `signals` is in units of the noise."""
    precision = inverse.diagonal()
    errors = np.sqrt(np.sum((inverse @ signals) ** 2, axis=1)) / precision
    standardized = errors * np.sqrt(precision)
    excess = standardized / max(_OUTLIER_RATIO * np.median(standardized), 1e-300)
    return np.where((excess > 1) & (errors > _OUTLIER_RATIO), 4 * (excess**2 - 1) / precision, 0.0)


@dataclass(frozen=True)
class ExactFit:
    """The coefficients c = K^-1 y of a kernel regression, and the same without some runs."""

    inverse: Floats
    coefficients: Floats
    realizations: Ints

    @classmethod
    def of(cls, matrix: Floats, inverse: Floats, targets: Floats, realizations: Ints) -> "ExactFit":
        """An output that is nearly linear gives K a condition number of 1e12. K^-1 y then misses
        the runs in its fifth digit, and by another amount on each kind of processor. One step of
        refinement removes that."""
        coefficients = inverse @ targets
        return cls(
            inverse, coefficients + inverse @ (targets - matrix @ coefficients), realizations
        )

    @cached_property
    def errors(self) -> Floats:
        """Each run's error when all runs r of its realization are left out of the fit:
        (K^-1)_rr^-1 c_r (Dubrule, 1983)."""
        errors = self.coefficients / self.inverse.diagonal()[:, None]
        numbers, counts = np.unique(self.realizations, return_counts=True)
        for number in numbers[counts > 1]:
            errors[self.realizations == number] = self._errors_of(self.realizations == number)
        return errors

    def without(self, realization: int, anchored: bool) -> Floats:
        """The coefficients without the realization's runs. If it is `anchored` at one of them, only
        their common level is left out: their differences tell what its earlier steps really did."""
        rows = self.realizations == realization
        if anchored and rows.any():
            column = self.inverse[:, rows].sum(axis=1)
            level = self.coefficients[rows].sum(axis=0) / column[rows].sum()
            return self.coefficients - np.outer(column, level)
        return self.coefficients - self.inverse[:, rows] @ self._errors_of(rows)

    def _errors_of(self, rows: np.ndarray) -> Floats:
        return np.linalg.solve(self.inverse[np.ix_(rows, rows)], self.coefficients[rows])
