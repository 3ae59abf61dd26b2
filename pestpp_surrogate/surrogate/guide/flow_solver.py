"""Solves a flow model by finite volumes.

In each time step, the heads h make the inflow to every cell zero:

    r(h) = sum over connections of C s (h_other - h)  +  boundaries  -  (V(h) - V(h_before)) / dt.

C is the conductance, s the saturated share of the upstream cell (Niswonger and others, 2011), and V
the stored volume. Newton's method keeps its factored matrix, A = -dr/dh, for as long as that
changes little. So a confined model is linear, and costs one solve in each step.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse.linalg
from scipy.sparse import csc_array

from ...arrays import Floats, Ints
from .flow_model import FlowModel
from .inputs import Inputs

_LEAST_SATURATION = 0.05
"""A dry cell keeps this share of its transmissivity, so that its wells keep their rates."""
_STALE = 0.15
"""The change of any coefficient at which the matrix is factored anew."""
_TOLERANCE = 1e-4
"""Of the last change of the heads, over their range."""
_MOST_ITERATIONS = 15
_INACTIVE_SHARE = 1e-6
"""Of its conductance, that a dry drain adds to the matrix, which might be singular without."""


@dataclass(frozen=True, eq=False)
class StepMatrix:
    """A: the flow from `first` to `second` has these slopes by their heads, the second negated."""

    model: FlowModel
    by_first: Floats
    by_second: Floats
    diagonal: Floats
    """Of the boundaries and the storage."""

    def is_near(self, other: "StepMatrix") -> bool:
        return all(
            own is theirs or bool(np.all(np.abs(own - theirs) <= _STALE * own))
            for own, theirs in (
                (self.diagonal, other.diagonal),
                (self.by_first, other.by_first),
                (self.by_second, other.by_second),
            )
        )

    @cached_property
    def factors(self) -> Any:
        return scipy.sparse.linalg.splu(
            self.assembled(),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )

    def assembled(self) -> csc_array:
        first, second = self.model.connections.first, self.model.connections.second
        every, size = np.arange(len(self.diagonal)), len(self.diagonal)
        own = np.bincount(first, self.by_first, size) + np.bincount(second, self.by_second, size)
        # The last term holds cells that nothing connects to a boundary.
        diagonal = self.diagonal + own * (1 + 1e-11) + 1e-30
        entries = np.r_[diagonal, -self.by_second, -self.by_first]
        places = np.r_[every, first, second], np.r_[every, second, first]
        return csc_array((entries, places), (size, size))


class FlowRun:
    """One run of the model, at these parameter values. `states` is (steps, size of the state)."""

    def __init__(self, model: FlowModel, values: Floats) -> None:
        self.model, self.at = model, model.reference.at(values)
        cells, links, entries = model.cells, model.connections, model.boundaries
        self._count, self._thickness = len(cells.top), cells.top - cells.bottom
        self.conductivity = self._values(links.conductivities).clip(1e-30)
        self.conductance = 1 / (links.lengths @ (1 / self.conductivity))
        self._elastic, self._drainable = (
            self._values(part).clip(0) for part in (cells.elastic_storage, cells.drainable_storage)
        )
        self._rate, self.stage, self._floor = map(
            self._values, (entries.rate, entries.stage, entries.floor)
        )
        self.leakance = self._values(entries.conductance).clip(0)
        self._is_confined = not cells.has_water_table.any()
        self._by_length: dict[float, StepMatrix] = {}
        self.matrices: list[StepMatrix] = []
        self.start = heads = self._values(cells.starting_heads)
        self.states = np.empty((len(model.steps.end), model.size))
        for state, period, length in zip(
            self.states, model.steps.period, model.steps.length, strict=True
        ):
            active = model.active[period]
            state[: self._count] = heads = self._step(heads, active, length)
            flows = self._flows(heads, active)
            state[self._count :] = np.bincount(entries.account[active], flows, model.accounts)

    def _values(self, inputs: Inputs) -> Floats:
        return inputs.values(self.at)

    def _step(self, before: Floats, active: Ints, length: float) -> Floats:
        heads, cell = before, self.model.boundaries.cell[active]
        links, stored = self.model.connections, self._volume(before)
        is_first = not self.matrices
        for iteration in range(_MOST_ITERATIONS):
            # From a flat start every drain may be dry, and the first step would be boundless.
            now = self._matrix(heads, active, length, all_flow=is_first and not iteration)
            across = self.across(heads)
            residual = (
                np.bincount(links.second, across, self._count)
                - np.bincount(links.first, across, self._count)
                + self._by_cell(cell, self._flows(heads, active, is_first and not iteration))
                - (self._volume(heads) - stored) / length
            )
            matrix = self._by_length.get(length)
            if matrix is None or not matrix.is_near(now):
                matrix = self._by_length[length] = now
            elif iteration and np.abs(residual).max() <= 1e-7 * np.abs(across).max(initial=0.0):
                break
            change = matrix.factors.solve(residual)
            # Short steps end the cycles that a kink may cause.
            heads = heads + change / (1 + max(iteration - _MOST_ITERATIONS // 2, 0))
            if iteration and np.abs(change).max() <= _TOLERANCE * np.ptp(heads):
                break
        self.matrices.append(self._by_length[length])
        return heads

    def _saturation(self, heads: Floats) -> tuple[Floats, Floats, np.ndarray]:
        """Of each connection's upstream cell; its slope by that head; and whether that is the
        first."""
        cells, links = self.model.cells, self.model.connections
        share = np.where(cells.has_water_table, (heads - cells.bottom) / self._thickness, 1.0)
        slope = ((share > _LEAST_SATURATION) & (share < 1)) / self._thickness
        is_first = heads[links.first] > heads[links.second]
        upstream = np.where(is_first, links.first, links.second)
        return (
            np.where(links.is_horizontal, share.clip(_LEAST_SATURATION, 1)[upstream], 1.0),
            slope[upstream] * links.is_horizontal,
            is_first,
        )

    def across(self, heads: Floats) -> Floats:
        """The flow of each connection, from its first cell."""
        links = self.model.connections
        flows = self.conductance * (heads[links.first] - heads[links.second])
        return flows if self._is_confined else flows * self._saturation(heads)[0]

    def _volume(self, heads: Floats) -> Floats:
        return self._elastic * heads + self._drainable * np.minimum(heads, self.model.cells.top)

    def storage(self, heads: Floats) -> Floats:
        return self._elastic + self._drainable * (heads < self.model.cells.top)

    def _by_cell(self, cell: Ints, values: Floats) -> Floats:
        return np.bincount(cell + 1, values, self._count + 1)[1:].astype(float, copy=False)

    def held(self, heads: Floats, active: Ints) -> tuple[Floats, Floats]:
        """The head at each entry; and the same between its floor and its ceiling."""
        own = heads[self.model.boundaries.cell[active]]
        return own, own.clip(self._floor[active], self.model.boundaries.ceiling[active])

    def _flows(self, heads: Floats, active: Ints, all_flow: bool = False) -> Floats:
        level = self.held(heads, active)[not all_flow]
        return self._rate[active] + self.leakance[active] * (self.stage[active] - level)

    def _matrix(self, heads: Floats, active: Ints, length: float, all_flow: bool) -> StepMatrix:
        links, by_first, by_second = self.model.connections, self.conductance, self.conductance
        if not self._is_confined:
            share, slope, is_first = self._saturation(heads)
            growth = slope * np.abs(heads[links.first] - heads[links.second])
            by_first = self.conductance * (share + growth * is_first)
            by_second = self.conductance * (share + growth * ~is_first)
        responds = np.equal(*self.held(heads, active)) | all_flow
        leakance = self.leakance[active] * np.where(responds, 1.0, _INACTIVE_SHARE)
        diagonal = self._by_cell(self.model.boundaries.cell[active], leakance)
        return StepMatrix(self.model, by_first, by_second, diagonal + self.storage(heads) / length)
