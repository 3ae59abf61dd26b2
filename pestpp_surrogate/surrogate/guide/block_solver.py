"""Solves a sparse system for hundreds of right sides at once, by the block Thomas algorithm.

Its dense products are five times as quick as SuperLU, which suits a single right side.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...arrays import Floats, Ints

_SMALLEST_BLOCK = 32
_NEGLIGIBLE = 1e-12
"""Of the largest entry. Smaller ones would breed subnormal numbers, which are very slow."""


@dataclass(frozen=True)
class BlockOrder:
    """An order of the unknowns in which each block is coupled only to the two beside it."""

    order: Ints
    edges: list[int]

    @classmethod
    def of(cls, first: Ints, second: Ints, size: int) -> "BlockOrder":
        """From the pairs of unknowns that are coupled."""
        ends = np.r_[first, second], np.r_[second, first]
        order = reverse_cuthill_mckee(csr_array((np.ones(len(ends[0])), ends), (size, size)), True)
        place, reach = np.argsort(order), np.arange(size)
        np.maximum.at(reach, place[ends[0]], place[ends[1]])
        reach, edges = np.maximum.accumulate(reach), [0, min(_SMALLEST_BLOCK, size)]
        while edges[-1] < size:
            edges.append(min(max(int(reach[edges[-1] - 1]) + 1, edges[-1] + _SMALLEST_BLOCK), size))
        return cls(order, edges)


class BlockSolver:
    """For a matrix that is in block order, and needs no pivoting. It works in single precision."""

    def __init__(self, matrix: csr_array, edges: list[int]) -> None:
        self._forward: list[tuple[slice, slice, Floats]] = []
        self._backward: list[tuple[slice, slice, Floats]] = []
        coupling, padded = np.zeros((0, edges[1])), [0, *edges, edges[-1]]
        for at, (start, end) in enumerate(pairwise(edges)):
            before, after = padded[at], padded[at + 3]
            rows = matrix[start:end, before:after].toarray()
            left, own, right = np.split(rows, [start - before, end - before], axis=1)
            inverse = np.linalg.inv(own - left @ coupling)
            coupling = inverse @ right
            onward = np.c_[_single(-inverse @ left), _single(inverse)]
            self._forward.append((slice(start, end), slice(before, end), onward))
            self._backward.append((slice(start, end), slice(end, after), _single(coupling)))

    def solve(self, right: Floats) -> None:
        """In place: (unknowns, right sides)."""
        right += _NEGLIGIBLE * np.abs(right[:: len(right) // 50 + 1]).max()
        for own, known, matrix in self._forward:
            right[own] = matrix @ right[known]
        for own, known, matrix in reversed(self._backward):
            right[own] -= matrix @ right[known]


def _single(block: Floats) -> Floats:
    size = np.abs(block)
    return (block * (size > _NEGLIGIBLE * size.max(initial=0.0))).astype(np.float32)
