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

from ..arrays import Floats, Ints

_Sweep = list[tuple[Ints, scipy.sparse.csr_array]]


@dataclass(frozen=True)
class Regression:
    """Maps variables to innovations and back, both (rows, variables)."""

    children: Ints
    parents: Ints
    coefficients: Floats
    """b_jk for each pair of a child j and a parent k."""
    sd: Floats
    """s_j of every variable."""

    @classmethod
    def none(cls, count: int) -> "Regression":
        nothing = np.zeros(0, int)
        return cls(nothing, nothing, np.zeros(0), np.ones(count))

    @classmethod
    def joined(cls, count: int, parts: list[tuple[Ints, "Regression"]]) -> "Regression":
        """One regression of `count` variables, from those of separate sets of them."""
        whole = cls.none(count)
        sd = whole.sd
        for columns, part in parts:
            sd[columns] = part.sd
        return cls(
            np.concatenate([whole.children, *(at[part.children] for at, part in parts)]),
            np.concatenate([whole.parents, *(at[part.parents] for at, part in parts)]),
            np.concatenate([whole.coefficients, *(part.coefficients for _, part in parts)]),
            sd,
        )

    @cached_property
    def _matrix(self) -> scipy.sparse.csr_array:
        """b."""
        entries = (self.coefficients, (self.children, self.parents))
        return scipy.sparse.csr_array(entries, (len(self.sd),) * 2)

    @cached_property
    def _generations(self) -> list[Ints]:
        """Sets of variables whose parents all lie in earlier sets, so that each is solved at once.
        A field in random order has a few hundred."""
        waiting, by_parent = np.diff(self._matrix.indptr), self._matrix.T.tocsr()
        generations: list[Ints] = [np.flatnonzero(waiting == 0)]
        while True:
            children, counts = np.unique(by_parent[generations[-1]].indices, return_counts=True)
            waiting[children] -= counts
            if not len(ready := children[waiting[children] == 0]):
                return generations
            generations.append(ready)

    @cached_property
    def _downward(self) -> _Sweep:
        return [(rows, self._matrix[rows]) for rows in self._generations[1:]]

    @cached_property
    def _upward(self) -> _Sweep:
        transposed = self._matrix.T.tocsr()
        return [(rows, transposed[rows]) for rows in self._generations[-2::-1]]

    def innovations(self, rows: Floats) -> Floats:
        return (
            (rows - (self._matrix @ rows.T).T) / self.sd if len(self.children) else rows / self.sd
        )

    def variables(self, innovations: Floats) -> Floats:
        return _substituted(innovations * self.sd, self._downward)

    def pull_back(self, slopes: Floats) -> Floats:
        """The adjoint of `variables`."""
        return _substituted(slopes, self._upward) * self.sd


def _substituted(rows: Floats, sweep: _Sweep) -> Floats:
    if not sweep:
        return rows
    columns = rows.T.copy()
    for generation, coefficients in sweep:
        columns[generation] += coefficients @ columns
    return columns.T
