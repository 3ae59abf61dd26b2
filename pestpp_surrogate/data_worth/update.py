"""The variance of forecasts with one set of measurements more or fewer, by linear Bayes.

    measured = H eta + Z b + white,      eta ~ N(0, S),   b ~ N(0, I)
    forecast = H eta + Z b

eta are the surrogate's terms, and b the amplitudes of the patterns of error. Given today's data,
let P be the covariance of a set without its white error W, and X its covariance with a forecast.
That forecast's variance then changes by

    - X' (W + P)^-1 X    if the set is added,
    + X' (W - P)^-1 X    if it is dropped.

No measured value enters, which is why the worth of data can be told before they are collected.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from ..arrays import Floats, Ints, in_parts
from ..inverse.error.residual_distribution import ErrorCovariance

_MOST_ROWS = 500
"""That are handled at once. For a larger set it is quicker to condition anew."""
_LEAST_LEFT = 1e-6
"""Of W in W - P. With less, rounding would show in the difference."""


@dataclass(frozen=True)
class Joint:
    """All that is or could be measured, one in each row, and the forecasts."""

    loadings: Floats
    """H: (rows, terms)."""
    errors: ErrorCovariance
    forecast_loadings: Floats
    """(forecasts, terms)"""
    forecast_patterns: scipy.sparse.csr_array
    """Z: (forecasts, patterns)."""
    covariance: Floats
    """S: (terms, terms)."""


class Conditioned:
    """What is left unknown once the `rows` of `joint` are measured."""

    def __init__(self, joint: Joint, rows: Ints) -> None:
        self.joint, self.rows = joint, rows
        errors = joint.errors.take(rows)
        weights = 1 / np.sqrt(errors.white)[:, None]
        self._is_seen = np.zeros(errors.patterns.shape[1], bool)
        self._is_seen[errors.patterns.indices] = True
        patterns = scipy.sparse.csr_array(errors.patterns[:, self._is_seen] * weights)
        loadings = joint.loadings[rows] * weights
        precision = (patterns.T @ patterns + scipy.sparse.eye_array(patterns.shape[1])).tocsc()
        self._factor = scipy.sparse.linalg.splu(
            precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        # The regression of each term on the error patterns, and the root of the Schur complement.
        self._regression = self._solve(patterns.T @ loadings)
        rest = np.vstack([loadings - patterns @ self._regression, self._regression])
        self._information_root = np.linalg.qr(rest, mode="r") if len(rest) else rest
        self._root = self._posterior_root(joint.covariance)

        seen, self._forecast_unseen = self._split(joint.forecast_patterns)
        self._forecast_terms = joint.forecast_loadings - seen @ self._regression
        self._forecast_amplitudes = self._solve(seen.T.toarray())
        self._error_variance = self._forecast_unseen.power(2).sum(axis=1)
        self._error_variance += (seen * self._forecast_amplitudes.T).sum(axis=1)

    @cached_property
    def variance(self) -> Floats:
        """(forecasts,)"""
        return self.variance_under(self.joint.covariance)

    def variance_under(self, covariance: Floats) -> Floats:
        """With another S."""
        spread = self._forecast_terms @ self._posterior_root(covariance)
        return np.sum(spread**2, axis=1) + self._error_variance

    def adding(self, sets: Sequence[Ints]) -> Floats:
        """The variances with each set of other rows: (sets, forecasts)."""
        return self._changed(sets, 1)

    def dropping(self, sets: Sequence[Ints]) -> Floats:
        """The variances without each set of the rows: (sets, forecasts)."""
        return self._changed(sets, -1)

    def knowing_each(self, cross: Floats, variance: Floats) -> Floats:
        """The variances if one further quantity were known exactly: (quantities, forecasts).

        Args:
            cross: The prior covariance of eta with each: (terms, quantities).
            variance: The prior variance of each: (quantities,).
        """
        seen, explained = self._whitened @ cross, self._whitened @ self.joint.covariance
        shared = (cross.T - seen.T @ explained) @ self._forecast_terms.T
        left = np.maximum(variance - np.sum(seen**2, axis=0), _LEAST_LEFT**2 * variance)
        return (self.variance - shared**2 / left[:, None]).clip(0)

    @cached_property
    def _whitened(self) -> Floats:
        """The data's loadings, in units in which their prior covariance is the identity."""
        spread = self._information_root @ _root_of(self.joint.covariance)
        upper = np.linalg.qr(np.vstack([spread.T, np.eye(len(spread))]), mode="r")
        return (
            scipy.linalg.solve_triangular(upper, self._information_root, trans="T")
            if len(upper)
            else spread
        )

    def _changed(self, sets: Sequence[Ints], sign: int) -> Floats:
        sizes = np.array([len(rows) for rows in sets], int)
        found = np.full((len(sets), len(self.variance)), np.nan)
        for size in np.unique(sizes[sizes <= _MOST_ROWS]):
            alike = np.flatnonzero(sizes == size)
            for part in in_parts(len(alike), _MOST_ROWS // size):
                own, cross = self._blocks(np.array([sets[at] for at in alike[part]]))
                left, axes = np.linalg.eigh(np.eye(size) + sign * own)
                left = left.clip(1) if sign > 0 else np.where(left > _LEAST_LEFT, left, np.nan)
                change = np.sum((axes.mT @ cross) ** 2 / left[:, :, None], axis=1)
                found[alike[part]] = (self.variance - sign * change).clip(0)
        combine = np.union1d if sign > 0 else np.setdiff1d
        for at in np.flatnonzero(np.isnan(found).any(axis=1)):
            found[at] = Conditioned(self.joint, combine(self.rows, sets[at])).variance
        return found

    def _blocks(self, sets: Ints) -> tuple[Floats, Floats]:
        """P (sets, size, size) and X (sets, size, forecasts), in units in which W is one."""
        (count, size), rows = sets.shape, sets.ravel()
        errors = self.joint.errors.take(rows)
        weights = 1 / np.sqrt(errors.white)[:, None]
        seen, unseen = self._split(scipy.sparse.csr_array(errors.patterns * weights))
        spread = (self.joint.loadings[rows] * weights - seen @ self._regression) @ self._root
        cross = spread @ self._forecast_spread.T + seen @ self._forecast_amplitudes
        cross += (unseen @ self._forecast_unseen.T).toarray()
        spread = spread.reshape(count, size, -1)
        own = spread @ spread.mT
        if errors.patterns.nnz:
            shared = self._seen_covariance(seen) + (unseen @ unseen.T).toarray()
            own += np.einsum("sisj->sij", shared.reshape(count, size, count, size))
        return own, cross.reshape(count, size, -1)

    @cached_property
    def _forecast_spread(self) -> Floats:
        return self._forecast_terms @ self._root

    def _seen_covariance(self, seen: scipy.sparse.csr_array) -> Floats:
        """By one solution for each row or for each pattern that they touch, whichever are fewer."""
        used = np.unique(seen.indices)
        if len(used) >= seen.shape[0]:
            return seen @ self._solve(seen.T.toarray())
        units = np.zeros((seen.shape[1], len(used)))
        units[used, np.arange(len(used))] = 1.0
        return seen[:, used] @ (seen @ self._solve(units)).T

    def _posterior_root(self, covariance: Floats) -> Floats:
        """Of eta. By QR, since sharp data make the precision too stiff to factor."""
        root = _root_of(covariance)
        upper = np.linalg.qr(
            np.vstack([self._information_root @ root, np.eye(len(root))]), mode="r"
        )
        return scipy.linalg.solve_triangular(upper, root.T, trans="T").T

    def _solve(self, columns: Floats) -> Floats:
        return self._factor.solve(columns) if columns.size else columns

    def _split(
        self, patterns: scipy.sparse.csr_array
    ) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
        """The patterns that reach the data, and the others."""
        return patterns[:, self._is_seen], patterns[:, ~self._is_seen]


def _root_of(covariance: Floats) -> Floats:
    size, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(size.clip(0))
