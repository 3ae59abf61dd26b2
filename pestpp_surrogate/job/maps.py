"""The command `maps`: the arrays that the model got in the posterior's runs, on its own grid."""

import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arrays import Floats, Mask
from ..case.case import Case
from ..case.simulator import Simulator
from ..errors import Faults, InputError, SurrogateError, noted, some
from ..pest.control import ControlFile, read_control
from ..pest.places import observation_places
from ..pest.prior import BASE, parameter_rows
from ..pest.result_control import refuse_as_case
from ..report.geopackage import write_geopackage
from ..report.grid_maps import FOLDER, Grid, GridMaps, MappedArray, write_maps
from ..report.page.writing import write_job_page
from ..report.record import facts
from ..runs.model_run.copies import make_copy
from ..runs.model_run.model import Model, load_model
from ..settings import ours, read_settings
from .array_files import ArrayFiles, find_arrays, rewritten
from .modflow_inputs import ArrayInput, read_array, read_grid
from .posterior_files import needed_posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)

_SHOWN = 5
"""Realizations in the maps and the GIS layers. All are written as arrays."""
_LOGARITHMIC = re.compile(r"k|k22|k33|k22overk|k33overk|ss")
_OWN_FILE = re.compile(r".+\.(png|(log10_)?(mean|sd)\.txt|real_.*\.txt)|maps\.(npz|gpkg)")


@dataclass(frozen=True, repr=False)
class Maps:
    """Model input arrays of the posterior, by names such as `k_layer1`."""

    tables: dict[str, pd.DataFrame]
    """As the GIS layers: for each active cell its place, statistics, and a few realizations."""
    folder: Path
    notes: list[str]
    _maps: GridMaps = field(repr=False)

    @cached_property
    def figures(self) -> "dict[str, Figure]":
        from ..report.array_figures import array_figures

        return array_figures(self._maps)

    def __repr__(self) -> str:
        lines = {"Arrays": some(self.tables, 20), "Maps": f"{self.folder}"}
        return "\n".join([facts(lines), *(facts({"Note": note}) for note in self.notes)])


class _Moments:
    """Welford's running mean and sd of an array and of its log10, since a regional model's
    realizations may not fit in memory."""

    def __init__(self) -> None:
        self.first: list[Floats] = []
        self._count, self._mean, self._squares = 0, np.zeros((2, 1)), np.zeros((2, 1))

    def add(self, values: Floats) -> None:
        both = np.array([values, np.log10(np.where(values > 0, values, np.nan))])
        self._count, change = self._count + 1, both - self._mean
        self._mean = self._mean + change / self._count
        self._squares = self._squares + change * (both - self._mean)
        self.first += [values] * (len(self.first) < _SHOWN)

    def statistics(self) -> dict[str, Floats]:
        mean, sd = self._mean, np.sqrt(self._squares / (self._count - 1))
        return {"mean": mean[0], "sd": sd[0], "log10_mean": mean[1], "log10_sd": sd[1]}


def check_setting(case: Case) -> None:
    """Before any run."""
    if case.settings.arrays:
        if not isinstance(model := case.simulator.model, Model):
            raise InputError("setting arrays: a model function has no input files. Leave it out.")
        find_arrays(
            case.control, model, case.simulator.folder, case.settings.arrays, "setting arrays"
        )


def maps_after_job(case: Case) -> None:
    """A fault here costs the maps, and not the job."""
    if case.settings.arrays and not case.is_trial:
        try:
            log.info("%s", _mapped(case.simulator, case.settings.arrays, "setting arrays"))
        except SurrogateError as error:
            log.warning("The maps could not be made: %s", error)


def make_maps(path: Path, patterns: Sequence[str]) -> Maps:
    refuse_as_case(path)
    control, settings, faults = (
        read_control(path, needs_data=False),
        read_settings(path, {}),
        Faults(),
    )
    model, parameters = load_model(control, faults), control.parameters
    faults.stop_if_any()
    simulator = Simulator(control, settings, model, parameters, parameters.adjustable, [])
    return _mapped(
        simulator, patterns or settings.arrays, "--array" if patterns else "setting arrays"
    )


def _mapped(simulator: Simulator, patterns: Sequence[str], where: str) -> Maps:
    control, model, files = simulator.control, simulator.model, simulator.folder
    assert isinstance(model, Model)
    posterior, arrays = (
        needed_posterior(control.path),
        find_arrays(control, model, files, patterns, where),
    )
    notes, labels = list(arrays.notes), list(posterior.outputs.index)
    notes += noted(
        "These have changed since the job, so the maps may not show what its runs got",
        sorted(arrays.sources.intersection(n.lower() for n in simulator.open_store().changes)),
    )
    if len(labels) < 2:
        labels = list(posterior.parameters.index)
        notes.append("Too few realizations were run, so the maps are of all, run or not.")
    labels.sort(key=lambda label: label != BASE)
    rows = parameter_rows(control.parameters, posterior.parameters.loc[labels], posterior.path)
    log.info("Writing the arrays of %d realizations. The model is not run.", len(labels))

    folder, moments = ours(control.path, FOLDER), dict[str, _Moments]()
    scratch = simulator.settings.scratch_folder(control.folder) or folder
    scratch.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        root = stack.enter_context(TemporaryDirectory(dir=scratch, ignore_cleanup_errors=True))
        copy = files.place(Path(root))
        make_copy(files, control.folder, copy)
        written = rewritten(arrays, model, control.folder, copy, Path(root), rows)
        stack.enter_context(closing(written))
        for at, paths in enumerate(written):
            if at == 0:
                grid, parts = _layout(arrays, paths, control.folder, copy, notes)
                _clear(folder)
            read = {number: read_array(paths[number]) for number in {p.number for p in parts}}
            for part in parts:
                values = part.source.factor * read[part.number][part.cells]
                moments.setdefault(part.name, _Moments()).add(values)
                _write_array(folder / f"{part.name}.real_{_safe(labels[at])}.txt", values, grid)

    tables, mapped = {}, []
    for part in parts:
        tables[part.name], array = _summarized(part, moments[part.name], labels, grid, folder)
        mapped.append(array)
    notes += noted(
        "Arrays that are the same in every realization",
        (each.name for each in mapped if not np.nanmax(each.values[1]) > 0),
    )
    maps = GridMaps(grid, _sites(control, grid), labels[:_SHOWN], mapped)
    write_maps(control.path, maps)
    write_geopackage(folder / "maps.gpkg", grid, tables)
    found = Maps(tables, folder, notes, maps)
    for name, figure in found.figures.items():
        figure.savefig(folder / f"{name}.png")
    write_job_page(control, simulator.settings)
    return found


@dataclass(frozen=True)
class _Part:
    """One layer of one array file."""

    name: str
    source: ArrayInput
    number: int
    """Among the files."""
    cells: slice
    is_active: Mask


def _layout(
    arrays: ArrayFiles, paths: list[Path], original: Path, copy: Path, notes: list[str]
) -> tuple[Grid, list[_Part]]:
    """On the grid of the first array's model. A transport model commonly shares it."""
    grids = {
        (at, name): read_grid(copy / os.path.relpath(at, original), name, notes)
        for at, name in dict.fromkeys((each.simulation, each.model) for each in arrays.inputs)
    }
    grid, parts, skipped = next(iter(grids.values()))[0], [], []
    count = len(grid.centres)
    for number, (source, path) in enumerate(zip(arrays.inputs, paths, strict=True)):
        own, is_active = grids[source.simulation, source.model]
        layers = [source.layer] if source.layer or source.period else range(1, len(is_active) + 1)
        values = read_array(path)
        if not np.array_equal(own.centres, grid.centres) or len(values) < count * len(layers):
            skipped.append(path.name)
            continue
        if np.isnan(values[: count * len(layers)]).any():
            raise InputError(f"{source.path}: holds text that is no number. Correct its original.")
        for at, layer in enumerate(layers):
            name = source.variable + f"_period{source.period}" * bool(source.period)
            active = is_active[layer - 1] if layer else np.asarray(is_active.any(axis=0))
            cells = slice(at * count, (at + 1) * count)
            if active.any():
                parts.append(
                    _Part(name + f"_layer{layer}" * bool(layer), source, number, cells, active)
                )
    if not parts:
        raise InputError(
            f"these have no value for each cell of the grid: {some(skipped)}. Name others."
        )
    notes += noted("Left out, since they are not on the grid of the first array", skipped)
    counts = Counter(part.name for part in parts)
    return grid, [
        replace(p, name=_safe(p.name if counts[p.name] == 1 else f"{p.source.package}_{p.name}"))
        for p in parts
    ]


def _summarized(
    part: _Part, moments: _Moments, labels: list[str], grid: Grid, folder: Path
) -> tuple[pd.DataFrame, MappedArray]:
    """Writes the statistics as arrays, and returns the GIS layer and the maps."""
    found = {k: v for k, v in moments.statistics().items() if np.isfinite(v[part.is_active]).all()}
    for key, values in found.items():
        _write_array(folder / f"{part.name}.{key}.txt", values, grid)
    numbers = np.indices(grid.shape).reshape(len(grid.shape), -1) + 1
    columns: dict[str, np.ndarray] = dict(
        zip(["row", "column"] if len(numbers) > 1 else ["cell"], numbers, strict=True)
    )
    columns |= {"x": grid.centres[:, 0], "y": grid.centres[:, 1]} | found
    columns |= {
        f"real_{_safe(n)}": values for n, values in zip(labels, moments.first, strict=False)
    }
    is_log = "log10_mean" in found and bool(_LOGARITHMIC.fullmatch(part.source.variable))
    first = np.where(part.is_active, moments.first, np.nan)
    start = "log10_" * is_log
    shown = np.vstack(
        [found[f"{start}mean"], found[f"{start}sd"], np.log10(first) if is_log else first]
    )
    array = MappedArray(part.name, is_log, np.where(part.is_active, shown, np.nan))
    return pd.DataFrame(columns)[part.is_active], array


def _sites(control: ControlFile, grid: Grid) -> Floats:
    """Those with data whose coordinates lie on the grid. Others are in another frame."""
    places = observation_places(control.observations)[control.observations["weight"] > 0]
    points = places.loc[~places["in_cells"], ["x", "y"]].drop_duplicates().to_numpy(float)
    low, high = grid.vertices.min(axis=0), grid.vertices.max(axis=0)
    return points[((points >= low) & (points <= high)).all(axis=1)]


def _clear(folder: Path) -> None:
    """Of our earlier files; a user's GIS project may lie there too."""
    folder.mkdir(exist_ok=True)
    earlier = {path.name.removesuffix(".mean.txt") for path in folder.glob("*.mean.txt")}
    for path in folder.iterdir():
        if _OWN_FILE.fullmatch(path.name) and (path.suffix != ".png" or path.stem in earlier):
            path.unlink()


def _write_array(path: Path, values: Floats, grid: Grid) -> None:
    np.savetxt(path, values.reshape(grid.shape), "%.6e")


def _safe(name: str) -> str:
    """For a file on any system."""
    return re.sub(r"[^\w-]", lambda odd: "_" if odd[0] == "." else f"_{ord(odd[0]):x}", name)
