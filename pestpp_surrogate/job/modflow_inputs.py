"""What a MODFLOW 6 simulation reads from which array file, and on which grid."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats, Mask
from ..errors import InputError
from ..pest.tables import numbers
from ..report.grid_maps import Grid
from ..text import locate, number, read_lines, stream_lines

_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|([^\s,]+)""")
_SOURCES = ("constant", "internal", "open/close")


@dataclass(frozen=True)
class ArrayInput:
    """One OPEN/CLOSE line."""

    path: Path
    simulation: Path
    """The folder of `mfsim.nam`."""
    model: str
    package: str
    variable: str
    layer: int | None
    """From 1. None if the file holds all layers, or belongs to a period."""
    period: int | None
    factor: float


def array_inputs(simulation: Path) -> list[ArrayInput]:
    """FloPy would read every array to tell their files, and some are not written yet."""
    found: list[ArrayInput] = []
    for block, model in _lines(locate(simulation, "mfsim.nam")):
        if block[0] == "models" and len(model) > 2:
            for part, package in _lines(locate(simulation, model[1])):
                if part[0] == "packages" and len(package) > 1:
                    found += _arrays_of(simulation, model[2], locate(simulation, package[1]))
    return found


def _arrays_of(simulation: Path, model: str, package: Path) -> Iterator[ArrayInput]:
    variable, is_layered, layer, last_block, options = "", False, 0, None, set[str]()
    for block, words in _lines(package) if package.is_file() else ():
        lower = [word.lower() for word in words]
        variable, last_block = variable * (block is last_block), block
        if block[0] == "options":
            options.add(lower[0])
        elif block[0] not in ("griddata", "period"):
            continue
        elif lower[0] not in _SOURCES:
            variable, is_layered, layer = lower[0], "layered" in lower, 0
            variable += "overk" * (f"{variable}overk" in options)
        elif variable:
            layer += 1
            if lower[0] == "open/close" and len(words) > 1:
                factor = [*lower[2:], "factor", "1", "1"]
                period = "".join(block[1:2])
                yield ArrayInput(
                    locate(simulation, words[1]),
                    simulation,
                    model,
                    package.name,
                    variable,
                    layer if is_layered else None,
                    int(period) if period.isdecimal() else None,
                    # MODFLOW takes a factor of zero for none.
                    number(factor[factor.index("factor") + 1]) or 1.0,
                )


def _lines(path: Path) -> Iterator[tuple[list[str], list[str]]]:
    """The words of each line that starts with a letter, and those after its block's BEGIN."""
    block = [""]
    for line in stream_lines(path):
        if line.lstrip()[:1].isalpha():
            words = ["".join(parts) for parts in _WORD.findall(re.split(r"\s[#!]", line)[0])]
            if (first := words[0].lower()) in ("begin", "end"):
                block = [word.lower() for word in words[1:] if first == "begin"] or [""]
            else:
                yield block, words


def read_array(path: Path) -> Floats:
    """Free format, with Fortran's `3*1.5` for repeats."""
    lines = (line for line in read_lines(path) if not line.lstrip().startswith(("#", "!")))
    cells = " ".join(lines).replace(",", " ").split()
    if not any("*" in cell for cell in cells):
        return numbers(cells)
    counts, _, values = zip(*(cell.rpartition("*") for cell in cells), strict=True)
    return np.repeat(numbers(values), [int(n) if n.isdecimal() else 1 for n in counts])


def read_grid(simulation: Path, name: str, notes: list[str]) -> tuple[Grid, Mask]:
    """With the model's origin and rotation; and which (layers, cells) are active."""
    try:
        grid, wells = _loaded(simulation, name, ["dis", "disv", "wel", "maw"])
    except InputError as error:
        grid, wells = _loaded(simulation, name, ["dis", "disv"])
        notes.append(f"The wells are not shown. {error}")
    if grid.grid_type not in ("structured", "vertex"):
        raise InputError(f"model {name} has no DIS or DISV grid, and no other can be mapped.")
    centres = np.c_[np.ravel(grid.xcellcenters), np.ravel(grid.ycellcenters)]
    most = max(map(len, rings := grid.iverts))
    corners = np.array([[*ring, *[ring[-1]] * (most - len(ring))] for ring in rings])
    shape = tuple(int(size) for size in grid.shape[1:])
    cells = sorted({int(np.ravel_multi_index(cell[1:], shape)) for cell in wells})
    is_active = np.ones(grid.shape, bool) if grid.idomain is None else grid.idomain > 0
    found = Grid(shape, np.asarray(grid.verts, float), corners, centres, centres[cells])
    return found, is_active.reshape(grid.shape[0], -1)


def _loaded(simulation: Path, name: str, packages: list[str]) -> tuple[Any, set[tuple[int, ...]]]:
    import flopy

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = flopy.mf6.MFSimulation.load(
                sim_ws=simulation, verbosity_level=0, load_only=packages
            ).get_model(name.lower())
            return model.modelgrid, _well_cells(model)
    except Exception as error:  # FloPy raises many kinds.
        reason = " ".join(str(error).split())[:300]
        raise InputError(f"FloPy cannot read model {name}: {reason}") from None


def _well_cells(model: Any) -> set[tuple[int, ...]]:
    lists: list[Any] = []
    for package in model.packagelist:
        if package.package_type == "wel":
            lists += (package.stress_period_data.get_data() or {}).values()
        elif package.package_type == "maw":
            lists.append(package.connectiondata.get_data())
    return {tuple(cell) for rows in lists if rows is not None for cell in rows["cellid"]}
