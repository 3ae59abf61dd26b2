"""From a PEST set-up on MODFLOW 6 to a flow model, and to what its outputs may be."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..arrays import Floats, Ints
from ..errors import SurrogateError
from ..pest.parameters import Parameters
from ..runs.model_run.folder import ModelFolder
from ..runs.model_run.model import Model
from ..surrogate.guide.coarsening import Coarsening
from ..surrogate.guide.flow_model import Boundaries, FlowModel, Steps
from ..surrogate.guide.inputs import Reference
from ..surrogate.guide.ties import Sources, readout_at
from ..text import locate
from . import Unreadable
from .aquifer import cells_of, connections_of
from .coded_files import CodedFiles, key_of
from .grids import Mesh, mesh_of
from .multiplier_table import multipliers_in_use
from .multipliers import apply_multipliers
from .observed import Recorded, observed_nodes, read_directly, records_of
from .simulation import BOUNDARIES, Simulation, input_files, loaded, simulation_folders
from .streams import Streams
from .stresses import Accounts, Stresses

_MOST_WORK, _FEWEST_CELLS, _MOST_CELLS = 200_000, 400, 5000
"""Cells times steps, and cells. One run then takes some 50 ms."""
_USUAL_STEPS, _MOST_PERIODS = 100, 500
"""Further steps are merged, but not across stress periods."""
_DAYS = {"seconds": 1 / 86400, "minutes": 1 / 1440, "hours": 1 / 24, "years": 365.25}


@dataclass(frozen=True)
class ReadModel:
    model: FlowModel
    sources: Sources
    readout: csr_array
    """As in `FlowGuide`, for the outputs whose instructions read an OBS file."""
    active_cells: int
    """Of the user's model."""
    left_out: list[str]
    """Its kinds of package that the flow model lacks."""


def read_model(
    root: Path, model: Model, folder: ModelFolder, parameters: Parameters, columns: Ints, at: Floats
) -> ReadModel:
    """`columns` are the parameters that vary, and `at` their usual native values."""
    folders = simulation_folders(root, folder.files)
    if not folders:
        raise Unreadable("the model's folder has no mfsim.nam of MODFLOW 6")
    try:
        files = CodedFiles(parameters, columns, Reference(at, parameters.is_log[columns]))
        for name, template, places in model.inputs:
            words = (
                word.rjust(width)
                for word, width in zip(files.words(places), template.widths, strict=True)
            )
            files.texts[key_of(locate(root, name))] = template.layout % tuple(
                f" {w}" for w in words
            )
        apply_multipliers(files, multipliers_in_use(root, set(files.texts)), root)
        named = {own: input_files(own, files) for own in sorted(folders)}
        written = {own: sum(key_of(p) in files.texts for p in named[own].values()) for own in named}
        if not written[chosen := max(written, key=written.__getitem__)]:
            raise Unreadable(
                "no template, and no line of mult2model_info.csv, writes a file that MODFLOW 6 "
                "reads"
            )
        instructions = {key_of(locate(root, name)): (own, at) for name, own, at in model.outputs}
        with loaded(named[chosen], files) as simulation:
            return _read(simulation, chosen, instructions, model.output_count)
    except Unreadable:
        raise
    except Exception as error:  # FloPy raises many kinds, and no guide is worth a job.
        reason = str(error) if isinstance(error, SurrogateError) else repr(error)
        raise Unreadable(f"the model cannot be read: {' '.join(reason.split())[:200]}") from error


def _read(simulation: Simulation, folder: Path, instructions: Any, outputs: int) -> ReadModel:
    mesh, every_step = mesh_of(simulation.model, simulation.plain), _steps(simulation)
    steps, cells = _merged(every_step), cells_of(simulation, mesh)
    links = connections_of(simulation, mesh)
    most = int(np.clip(_MOST_WORK // len(steps.end), _FEWEST_CELLS, _MOST_CELLS))
    if len(cells.top) > most and np.isnan(cells.centres).any():
        raise Unreadable("its DISU grid is large, and has no CELL2D by which to coarsen it")
    coarsening, cell = Coarsening.of(cells, links, most), np.cumsum(mesh.is_active) - 1

    conductance = 1 / (links.lengths @ (1 / links.conductivities.reference.clip(1e-30)))
    by_cell = np.bincount(np.r_[links.first, links.second], np.tile(conductance, 2), cell[-1] + 1)
    ends = pd.Series(steps.end).groupby(steps.period).max().to_numpy()
    middles, accounts = (ends + np.r_[0, ends[:-1]]) / 2, Accounts(set())
    stresses = Stresses(simulation, mesh, middles, by_cell[cell], accounts)
    packages = [p for p in simulation.model.packagelist if p.package_type in BOUNDARIES]
    streams = {p.package_name: Streams(stresses, p) for p in packages if p.package_type == "sfr"}
    records = records_of(simulation)
    accounts.observed = observed_nodes(records, mesh, streams)
    parts, active, count = list[Boundaries](), [[np.zeros(0, int)] for _ in ends], 0
    for package in packages:
        own, in_force = streams.get(package.package_name), [np.zeros(0, int)] * len(ends)
        for period, entries in own.entries() if own else stresses.of(package):
            parts.append(coarsening.boundaries(_in_active_cells(entries, mesh)))
            count += (size := len(parts[-1].cell))
            in_force[period:] = [np.arange(count - size, count)] * (len(ends) - period)
        for of_period, entries_at in zip(active, in_force, strict=True):
            of_period.append(entries_at)
    model = FlowModel(
        simulation.files.reference,
        coarsening.cells,
        coarsening.connections,
        Boundaries.joined(parts),
        [np.concatenate(of_period) for of_period in active],
        len(accounts.numbers),
        steps,
    )
    if not len(model.acted_on_by):
        raise Unreadable("no parameter acts on the properties or the boundaries of its flow model")

    def head_at(node: int) -> tuple[Ints, Floats]:
        return coarsening.head_at(int(cell[node]))

    series = Recorded(mesh, head_at, len(model.cells.top), accounts, streams).series(records)
    readout = csr_array((outputs, len(steps.end) * model.size))
    for rows, recorded, times in read_directly(records, folder, every_step.end, instructions):
        readout += readout_at(rows, series[recorded], steps.weights_at(times), outputs)
    unit = _DAYS.get(str(simulation.periods.time_units.get_data()).lower(), 1.0)
    sources = Sources(series[np.diff(series.indptr) > 0], ends, every_step.end, unit)
    return ReadModel(model, sources, readout, len(cells.top), simulation.left_out)


def _in_active_cells(entries: Boundaries, mesh: Mesh) -> Boundaries:
    entries = entries.take(np.flatnonzero(mesh.is_active[entries.cell] | (entries.cell < 0)))
    cell = np.cumsum(mesh.is_active) - 1
    return replace(entries, cell=np.where(entries.cell < 0, -1, cell[entries.cell]))


def _steps(simulation: Simulation) -> Steps:
    periods, storage = simulation.periods.perioddata.get_data(), simulation.package("sto")
    if len(periods) > _MOST_PERIODS:
        raise Unreadable(f"it has over {_MOST_PERIODS} stress periods, which would take too long")
    lengths, steady, is_steady = [], [], storage is None
    for period, (length, count, growth) in enumerate(periods.tolist()):
        if storage is not None and storage.steady_state.has_data(period):
            is_steady = bool(storage.steady_state.get_data(period))
        elif storage is not None and storage.transient.has_data(period):
            is_steady = False
        shares = growth ** np.arange(count)
        lengths.append(max(length, 1e-9) * shares / shares.sum())
        steady.append(is_steady)
    period_of = np.repeat(np.arange(len(periods)), periods["nstp"])
    return Steps(np.cumsum(np.concatenate(lengths)), np.array(steady)[period_of], period_of)


def _merged(steps: Steps) -> Steps:
    """Each period keeps its last step, and every so many before it."""
    before_last = (
        np.searchsorted(steps.period, steps.period, "right") - np.arange(len(steps.end)) - 1
    )
    stride = np.where(steps.is_steady, len(steps.end), -(-len(steps.end) // _USUAL_STEPS))
    return steps.take(np.flatnonzero(before_last % stride == 0))
