"""Merges the cells of each layer into square blocks, so that a flow model stays quick.

A block's conductivity is the geometric mean of its cells', and its storage and stresses are their
sums. So every parameter keeps its effect, to first order.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import block_diag, csr_array, diags_array, hstack

from ...arrays import Floats, Ints
from .flow_model import Boundaries, Cells, Connections
from .inputs import Inputs

_GROWTH = 1.1
"""From one size of block that is tried to the next."""


@dataclass(frozen=True)
class Coarsening:
    fine: Cells
    links: Connections
    block: Ints
    """Of each fine cell."""

    @classmethod
    def of(cls, cells: Cells, links: Connections, most: int) -> "Coarsening":
        block, size = np.arange(len(cells.top)), np.sqrt(cells.area.min())
        size = max(size, np.sqrt(cells.area.sum() / most) / 4)
        while block.max() >= max(most, 4 * (cells.layer.max() + 1)):
            size *= _GROWTH
            x, y = ((cells.centres - cells.centres.min(axis=0)) // size).astype(int).T
            key = (cells.layer * (y.max() + 1) + y) * (x.max() + 1) + x
            block = pd.factorize(key)[0]
        return cls(cells, links, block)

    @property
    def _is_whole(self) -> bool:
        return self.block.max() + 1 == len(self.block)

    @cached_property
    def _means(self) -> csr_array:
        """By area: (blocks, cells)."""
        return _shares(self.block, self.fine.area)

    @cached_property
    def cells(self) -> Cells:
        if self._is_whole:
            return self.fine
        fine, means, sums = self.fine, self._means, _sums(self.block)
        return Cells(
            top=means @ fine.top,
            bottom=means @ fine.bottom,
            area=sums @ fine.area,
            layer=(means @ fine.layer).round().astype(int),
            centres=means @ fine.centres,
            has_water_table=means @ fine.has_water_table > 0.5,
            elastic_storage=fine.elastic_storage.summed(sums),
            drainable_storage=fine.drainable_storage.summed(sums),
            starting_heads=fine.starting_heads.summed(means),
        )

    @cached_property
    def connections(self) -> Connections:
        if self._is_whole:
            return self.links
        links, cells, count = self.links, self.cells, len(self.cells.top)
        crossing = np.flatnonzero(self.block[links.first] != self.block[links.second])
        ends = np.sort([self.block[own[crossing]] for own in (links.first, links.second)], axis=0)
        pairs, face = np.unique(ends[0] * count + ends[1], return_inverse=True)
        first, second = np.divmod(pairs, count)
        is_horizontal = np.bincount(face, links.is_horizontal[crossing]) > 0

        # A face counts as far as it lies across the line between the blocks' centres.
        between = cells.centres[second] - cells.centres[first]
        distance = np.linalg.norm(between, axis=1).clip(1e-30)
        own = self.fine.centres[links.second[crossing]] - self.fine.centres[links.first[crossing]]
        across = np.abs(np.vecdot(own, between[face])) / distance[face]
        across /= np.linalg.norm(own, axis=1).clip(1e-30)
        areas = links.area[crossing] * np.where(is_horizontal[face], across.clip(0.1), 1.0)
        area, shares = _sums(face) @ areas, _shares(face, areas)

        lengths, size = links.lengths[crossing], len(self.block)
        along_k22 = shares @ (lengths[:, size : 2 * size].sum(axis=1) > 0) > 0.5
        direction, half = np.where(is_horizontal, along_k22, 2), (cells.top - cells.bottom) / 2
        entries = [np.where(is_horizontal, distance / 2, half[at]) / area for at in (first, second)]
        rows, columns = np.arange(len(area)), np.r_[first, second] + np.tile(direction, 2) * count
        plain = csr_array((np.r_[*entries], (np.r_[rows, rows], columns)), (len(area), 3 * count))
        # A barrier is kept where it closes most of a face.
        barriers = lengths[:, 3 * size :]
        is_closed = shares @ (barriers.sum(axis=1) > 0) > 0.5
        barriers = diags_array(1.0 * is_closed) @ shares.power(2) @ barriers
        means = block_diag([*[self._means] * 3, diags_array(np.ones(barriers.shape[1]))], "csr")
        conductivities = links.conductivities.geometric_means(csr_array(means))
        lengths = csr_array(hstack([plain, barriers]))
        return Connections(first, second, is_horizontal, area, lengths, conductivities)

    def boundaries(self, entries: Boundaries) -> Boundaries:
        """Those of one package and period. Entries of one block, account and sign are merged."""
        if self._is_whole or not len(entries.cell):
            return entries
        block = np.where(entries.cell < 0, -1, self.block[entries.cell])
        keys = [block, entries.account, entries.rate.reference < 0]
        merged = pd.MultiIndex.from_arrays(keys).factorize()[0]
        sums, first = _sums(merged), np.unique(merged, return_index=True)[1]
        means = _shares(merged, entries.conductance.reference + 1e-100)

        def level(values: Inputs) -> Inputs:
            return values.summed(means)

        return Boundaries(
            cell=block[first],
            account=entries.account[first],
            rate=entries.rate.summed(sums),
            conductance=entries.conductance.summed(sums),
            stage=level(entries.stage),
            floor=level(entries.floor),
            ceiling=means @ entries.ceiling,
        )

    def head_at(self, cell: int) -> tuple[Ints, Floats]:
        """Blocks and their weights: its own head, plus the gradient that its neighbours give."""
        own, links, centres = self.block[cell], self.connections, self.cells.centres
        if self._is_whole:
            return np.array([own]), np.ones(1)
        is_near = links.is_horizontal & ((links.first == own) | (links.second == own))
        others = (links.first + links.second - own)[is_near]
        gradient = np.linalg.pinv(centres[others] - centres[own], 0.1)
        weights = (self.fine.centres[cell] - centres[own]) @ gradient
        return np.r_[own, others], np.r_[1 - weights.sum(), weights]


def _sums(labels: Ints) -> csr_array:
    return csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))


def _shares(labels: Ints, sizes: Floats) -> csr_array:
    shares = sizes / np.bincount(labels, sizes)[labels]
    return csr_array((shares, (labels, np.arange(len(labels)))))
