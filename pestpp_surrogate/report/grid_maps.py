"""Model input arrays on the model's grid, and their file `CASE_kldnn.maps/maps.npz`.

Its header has `posterior` (a digest), `shape`, `labels`, and `arrays`: the `name` and `is_log` of
each. Its arrays are those of `Grid`, `sites`, and `values0` and so on.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from ..files import load_arrays, save_arrays
from ..settings import ours
from .change import posterior_digest

FOLDER, _FILE, _KIND = ".maps", "maps.npz", "set of maps"


@dataclass(frozen=True)
class Grid:
    """One layer, in the model's coordinates."""

    shape: tuple[int, ...]
    """(rows, columns) or (cells,)."""
    vertices: Floats
    """(vertices, 2)"""
    corners: Ints
    """(cells, most corners); a cell with fewer repeats its last."""
    centres: Floats
    """(cells, 2)"""
    wells: Floats
    """(wells, 2)"""


@dataclass(frozen=True)
class MappedArray:
    name: str
    is_log: bool
    """Whether `values` are of the array's log10."""
    values: Floats
    """The mean, the sd and then some realizations: (2 + labels, cells). NaN where inactive."""

    @property
    def title(self) -> str:
        return self.name.replace("_layer", ", layer ").replace("_period", ", period ")

    @property
    def unit(self) -> str:
        return "log10 " * self.is_log + self.title.partition(",")[0]


@dataclass(frozen=True)
class GridMaps:
    grid: Grid
    sites: Floats
    """Of the data: (sites, 2)."""
    labels: list[str]
    arrays: list[MappedArray]


def write_maps(case: Path, maps: GridMaps) -> None:
    grid = maps.grid
    notes = {
        "posterior": posterior_digest(case),
        "shape": grid.shape,
        "labels": maps.labels,
        "arrays": [{"name": each.name, "is_log": each.is_log} for each in maps.arrays],
    }
    arrays = {key: getattr(grid, key) for key in ("vertices", "corners", "centres", "wells")}
    arrays |= {f"values{at}": each.values.astype(np.float32) for at, each in enumerate(maps.arrays)}
    save_arrays(ours(case, FOLDER) / _FILE, _KIND, notes, arrays | {"sites": maps.sites})


def read_maps(case: Path) -> GridMaps | None:
    if not (path := ours(case, FOLDER) / _FILE).exists():
        return None
    notes, found = load_arrays(path, _KIND)
    if notes["posterior"] != posterior_digest(case):
        raise InputError("It is that of an earlier posterior. Repeat the command maps.")
    parts = (found[key] for key in ("vertices", "corners", "centres", "wells"))
    arrays = [
        MappedArray(each["name"], each["is_log"], found[f"values{at}"])
        for at, each in enumerate(notes["arrays"])
    ]
    return GridMaps(Grid(tuple(notes["shape"]), *parts), found["sites"], notes["labels"], arrays)
