"""Slopes of sums of a flow model's heads and flows, by the adjoint state (Sykes and others, 1985).

With r and A as in flow_solver.py, the adjoint of a sum J is found backwards in time:

    A' adjoint = dJ / dh  +  storage / dt * the adjoint of the next step.

The slope by any input u is then the sum over the steps of adjoint . dr / du.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array, diags_array

from ...arrays import Floats, Ints, in_parts
from .block_solver import BlockOrder, BlockSolver
from .flow_solver import FlowRun
from .inputs import Inputs

_MOST_VALUES = 6_000_000
"""Of the adjoints that are held at once."""


def adjoint_slopes(run: FlowRun, readout: csr_array, weights: Floats) -> Floats:
    """Of `weights @ readout @ run.states.ravel()`: (sums, parameters)."""
    system = _Adjoint(run)
    # Single precision holds sums of one size.
    sizes = np.abs(weights).max(axis=1, initial=1e-300)
    scaled = (weights.T / sizes).astype(np.float32)
    by_output = csr_array(readout.T[np.argsort(system.place.ravel())], dtype=np.float32)
    chains = [
        [csr_array(part, dtype=np.float32) for part in (inputs.slopes(run.at).T, by_adjoint)]
        for inputs, by_adjoint in system.by_input()
        if inputs.varies.any()
    ]
    found = np.zeros((len(run.at.logs), len(weights)), np.float32)
    for part in in_parts(len(weights), max(_MOST_VALUES // run.states.size, 1)):
        adjoints = system.solved(by_output @ scaled[:, part])
        for by_parameter, by_adjoint in chains:
            found[:, part] += by_parameter @ (by_adjoint @ adjoints)
    return found.T * sizes[:, None].astype(np.float32)


class _Adjoint:
    """An adjoint vector is laid out as the states are, but with the cells in block order. At an
    account it holds the weight of that flow."""

    def __init__(self, run: FlowRun) -> None:
        self._run, model, links = run, run.model, run.model.connections
        self._count = count = len(model.cells.top)
        self._heads = np.vstack([run.start, run.states[:, :count]])
        blocks = BlockOrder.of(links.first, links.second, count)
        self._order = order = blocks.order
        self.place = np.r_[np.argsort(order), np.arange(count, model.size)]
        self.place = self.place + model.size * np.arange(len(run.states))[:, None]
        self._solvers = {
            matrix: BlockSolver(csr_array(matrix.assembled().T)[order][:, order], blocks.edges)
            for matrix in dict.fromkeys(run.matrices)
        }
        self._active = [model.active[period] for period in model.steps.period]

    def solved(self, direct: Floats) -> Floats:
        """In place, from dJ / d state: (steps * size of the state, sums)."""
        run, count, entries = self._run, self._count, self._run.model.boundaries
        by_step, later = direct.reshape(*run.states.shape, -1), np.zeros((1, 1), np.float32)
        for step in reversed(range(len(by_step))):
            adjoint, weights, active = (
                by_step[step, :count],
                by_step[step, count:],
                self._active[step],
            )
            adjoint += later
            is_weighted = np.count_nonzero(weights, axis=1)[entries.account[active]] > 0
            own = active[np.equal(*run.held(self._heads[step + 1], active)) & is_weighted]
            own = own[run.leakance[own] > 0]
            through_flows = run.leakance[own, None] * weights[entries.account[own]]
            np.subtract.at(
                adjoint, self.place[0, entries.cell[own]], through_flows.astype(np.float32)
            )
            self._solvers[run.matrices[step]].solve(adjoint)
            later = adjoint * self._storage_rate(step)[self._order, None].astype(np.float32)
        return direct

    def _storage_rate(self, step: int) -> Floats:
        return self._run.storage(self._heads[step]) / self._run.model.steps.length[step]

    def by_input(self) -> Iterator[tuple[Inputs, csr_array]]:
        """Each kind of input with dr / du, transposed: (inputs, steps * size of the state)."""
        run, heads, place = self._run, self._heads, self.place[:, : self._count]
        cells, links, lengths = run.model.cells, run.model.connections, run.model.steps.length
        across = np.array([run.across(row) for row in heads[1:]])
        by_log = self._rows(
            np.r_[across, -across], np.r_[place[:, links.second], place[:, links.first]]
        )
        used = links.conductivities.varies / run.conductivity**2
        chain = csr_array(diags_array(used) @ links.lengths.T @ diags_array(run.conductance))
        yield links.conductivities, chain @ by_log
        for inputs, level in (
            (cells.elastic_storage, heads),
            (cells.drainable_storage, np.minimum(heads, cells.top)),
        ):
            yield inputs, self._rows(-np.diff(level, axis=0) / lengths[:, None], place)
        yield cells.starting_heads, self._rows(self._storage_rate(0)[None], place[:1])
        yield from self._by_entry()

    def _rows(self, values: Floats, columns: Ints) -> csr_array:
        """One row for each column of these arrays."""
        starts = np.arange(values.shape[1] + 1) * len(values)
        shape = values.shape[1], self.place.size
        return csr_array((values.T.ravel(), columns.T.ravel(), starts), shape)

    def _by_entry(self) -> Iterator[tuple[Inputs, csr_array]]:
        run, entries = self._run, self._run.model.boundaries
        at = np.concatenate(self._active)
        step = np.repeat(np.arange(len(self._active)), [len(own) for own in self._active])
        own, held = np.hstack(list(map(run.held, self._heads[1:], self._active)))
        for inputs, slopes in (
            (entries.rate, np.ones(len(at))),
            (entries.conductance, run.stage[at] - held),
            (entries.stage, run.leakance[at]),
            (entries.floor, -run.leakance[at] * (own < held)),
        ):
            kept = np.flatnonzero(inputs.varies[at])
            rows, cell = at[kept], entries.cell[at[kept]]
            columns = self.place[step[kept], [cell, self._count + entries.account[rows]]]
            values = np.r_[slopes[kept] * (cell >= 0), slopes[kept]]
            shape = len(inputs), self.place.size
            yield inputs, csr_array((values, (np.r_[rows, rows], columns.ravel())), shape)
