"""A groundwater flow model as arrays: cells, their connections, boundaries and time steps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ...arrays import Floats, Ints, Mask
from .inputs import Inputs, Reference


@dataclass(frozen=True)
class Cells:
    """Arrays are (cells,)."""

    top: Floats
    bottom: Floats
    area: Floats
    layer: Ints
    centres: Floats
    """(cells, 2), or NaN."""
    has_water_table: Mask
    """Whether the transmissivity follows the saturated thickness."""
    elastic_storage: Inputs
    """Volume per unit of head."""
    drainable_storage: Inputs
    """The same, below the top."""
    starting_heads: Inputs


@dataclass(frozen=True)
class Connections:
    """Arrays are (connections,). The resistance of each is `lengths @ (1 / conductivities)`."""

    first: Ints
    second: Ints
    is_horizontal: Mask
    area: Floats
    lengths: csr_array
    """Over the area: (connections, conductivities)."""
    conductivities: Inputs
    """K, K22 and K33 of all cells in turn, then the hydraulic characteristic of each barrier."""


@dataclass(frozen=True)
class Boundaries:
    """Entries of all stress periods: (entries,). Each brings into its cell

    rate + conductance * (stage - clip(head, floor, ceiling)).
    """

    cell: Ints
    """-1 for water that enters a stream, and no cell."""
    account: Ints
    """The flow that it is counted in."""
    rate: Inputs
    conductance: Inputs
    stage: Inputs
    floor: Inputs
    ceiling: Floats

    @classmethod
    def joined(cls, parts: list["Boundaries"]) -> "Boundaries":
        joined: list[Any] = [
            Inputs.joined(own) if isinstance(own[0], Inputs) else np.concatenate(own)
            for own in zip(*(vars(part).values() for part in parts), strict=True)
        ]
        return cls(*joined)

    def take(self, rows: Ints) -> "Boundaries":
        return Boundaries(*(part.take(rows) for part in vars(self).values()))


@dataclass(frozen=True)
class Steps:
    """Time steps: (steps,)."""

    end: Floats
    is_steady: Mask
    period: Ints

    @property
    def length(self) -> Floats:
        """Infinite for a steady step."""
        return np.where(self.is_steady, np.inf, np.diff(self.end, prepend=0.0))

    def take(self, rows: Ints | slice) -> "Steps":
        return Steps(self.end[rows], self.is_steady[rows], self.period[rows])

    def weights_at(self, times: Floats) -> Floats:
        """(times, steps): linear within a transient step, and constant within a steady one."""
        later = np.searchsorted(self.end, times * (1 - 1e-9)).clip(max=len(self.end) - 1)
        back = ((self.end[later] - times) / self.length[later]).clip(0, 1) * (later > 0)
        back[back < 1e-6] = 0.0
        weights, rows = np.zeros((len(times), len(self.end))), np.arange(len(times))
        weights[rows, later - 1] = back
        weights[rows, later] = 1 - back
        return weights


@dataclass(frozen=True)
class FlowModel:
    """Its state at the end of a step is the head of each cell, then the flow of each account."""

    reference: Reference
    cells: Cells
    connections: Connections
    boundaries: Boundaries
    active: list[Ints]
    """The entries of each stress period."""
    accounts: int
    steps: Steps

    @property
    def size(self) -> int:
        """Of the state."""
        return len(self.cells.top) + self.accounts

    @property
    def acted_on_by(self) -> Ints:
        """The parameters."""
        parts = (vars(part).values() for part in (self.cells, self.connections, self.boundaries))
        inputs = [each for own in parts for each in own if isinstance(each, Inputs)]
        return np.unique(np.concatenate([each.acted_on_by for each in inputs]))

    def until(self, steps: int) -> "FlowModel":
        """With only its first steps, and their entries."""
        kept = self.steps.take(slice(steps))
        active = self.active[: kept.period[-1] + 1]
        used = np.unique(np.concatenate(active))
        return replace(
            self,
            boundaries=self.boundaries.take(used),
            active=[np.searchsorted(used, entries) for entries in active],
            steps=kept,
        )
