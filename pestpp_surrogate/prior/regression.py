"""Sparse regressions, the building block of a completed prior (Vecchia, 1988).

Each variable is explained by a few that come before it in some order:

    u_j = sum_k b_jk u_k + s_j e_j

If the b and s are right, the innovations e are independent standard normals. The map between u and
e is sparse and triangular, so it is cheap in both directions however many variables there are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..arrays import Floats, Ints


@dataclass(frozen=True)
class Regression:
    """Maps rows of variables to rows of innovations and back."""

    order: Ints
    """The variables, each after its parents."""
    children: Ints
    parents: Ints
    coefficients: Floats
    """b_jk for each pair of a child j and a parent k."""
    sd: Floats
    """s_j of every variable."""

    @classmethod
    def none(cls, count: int) -> "Regression":
        nothing = np.zeros(0, int)
        return cls(np.arange(count), nothing, nothing, np.zeros(0), np.ones(count))

    @classmethod
    def joined(cls, count: int, parts: list[tuple[Ints, "Regression"]]) -> "Regression":
        """One regression of `count` variables, from those of separate sets of them."""
        whole = cls.none(count)
        order, sd = whole.order, whole.sd
        for columns, part in parts:
            order[columns], sd[columns] = columns[part.order], part.sd
        return cls(
            order,
            np.concatenate([whole.children, *(at[part.children] for at, part in parts)]),
            np.concatenate([whole.parents, *(at[part.parents] for at, part in parts)]),
            np.concatenate([whole.coefficients, *(part.coefficients for _, part in parts)]),
            sd,
        )

    @cached_property
    def _rank(self) -> Ints:
        return np.argsort(self.order)

    @cached_property
    def _lower(self) -> scipy.sparse.csc_array:
        """I - b, with rows and columns in `order`."""
        count, rank = len(self.sd), self._rank
        entries = (self.coefficients, (rank[self.children], rank[self.parents]))
        return (
            scipy.sparse.eye_array(count) - scipy.sparse.coo_array(entries, (count, count))
        ).tocsc()

    @cached_property
    def _solver(self) -> scipy.sparse.linalg.SuperLU:
        # With no reordering and no pivoting, the factor is the matrix itself.
        return scipy.sparse.linalg.splu(self._lower, "NATURAL", diag_pivot_thresh=0.0)

    def innovations(self, rows: Floats) -> Floats:
        return (self._lower @ rows.T[self.order])[self._rank].T / self.sd

    def variables(self, innovations: Floats) -> Floats:
        return self._solve(innovations * self.sd, "N")

    def pull_back(self, slopes: Floats) -> Floats:
        """The adjoint of `variables`."""
        return self._solve(slopes, "T") * self.sd

    def _solve(self, rows: Floats, transposed: str) -> Floats:
        if not len(self.coefficients):
            return rows
        return self._solver.solve(rows[:, self.order].T, transposed).T[:, self._rank]
