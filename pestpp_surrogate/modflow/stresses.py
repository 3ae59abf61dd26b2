"""The boundaries of a MODFLOW 6 model, package by package and period by period."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..surrogate.guide.flow_model import Boundaries
from ..surrogate.guide.inputs import Inputs
from ..text import number
from .grids import Mesh
from .simulation import Simulation

_FIXED_HEAD = 1e4
"""The conductance that holds a constant head, over that of its cell's connections."""
_Column = Callable[[str], Inputs]


@dataclass
class Accounts:
    """Numbers the flows that are kept apart, by package, boundary name, and node or reach."""

    observed: set[tuple[str, int]]
    """The packages and nodes that an OBS file names."""
    numbers: dict[tuple[str, str, int], int] = field(default_factory=dict)

    def of(self, package: str, names: Any, places: Ints) -> Ints:
        codes, keys = pd.MultiIndex.from_arrays([names, places]).factorize()
        known = self.numbers
        found = [known.setdefault((package, name, at), len(known)) for name, at in keys]
        return np.array(found, int)[codes]


@dataclass(frozen=True)
class Stresses:
    """Gives entries whose `cell` is a node of the mesh."""

    simulation: Simulation
    mesh: Mesh
    middles: Floats
    """The time in the middle of each period."""
    cell_conductance: Floats
    """(nodes,)."""
    accounts: Accounts

    def of(self, package: Any) -> Iterator[tuple[int, Boundaries]]:
        """The entries of each period in which they change."""
        if package.package_type in ("rcha", "evta"):
            yield from self._arrays(package)
            return
        lists, rows = package.stress_period_data, None
        # An empty block ends the entries before it.
        given = dict.fromkeys(key for key, is_empty in lists.empty_keys.items() if is_empty)
        given |= lists.get_data() or {}
        series = TimeSeries(package)
        for period, middle in enumerate(self.middles):
            rows = given.get(period, rows)
            if period in given or (rows is not None and series.values):
                yield period, self._listed(package, rows, series.at(middle))

    def _listed(self, package: Any, rows: Any, named: dict[str, float]) -> Boundaries:
        if rows is None or not len(rows):
            return flows(
                np.zeros(0, int), np.zeros(0, int), self.simulation.files.inputs(np.zeros(0))
            )
        columns = {name.lower(): name for name in rows.dtype.names}

        def column(name: str) -> Inputs:
            return self.simulation.files.inputs(numbers_of(rows[columns[name]], named))

        nodes = self.mesh.nodes(rows["cellid"])
        names = rows["boundname"] if "boundname" in columns else [""] * len(rows)
        return self._entries(package, nodes, [str(name).lower() for name in names], column)

    def _arrays(self, package: Any) -> Iterator[tuple[int, Boundaries]]:
        simulation, mesh, latest = self.simulation, self.mesh, dict[str, Inputs]()
        count = len(mesh.top) // mesh.shape[0] if len(mesh.shape) > 1 else len(mesh.top)
        names = ("recharge", "irch") if package.package_type == "rcha" else _EVAPORATION
        arrays = {name: getattr(package, name) for name in names}
        for period in range(len(self.middles)):
            changed = {
                name: simulation.inputs(array, period)
                for name, array in arrays.items()
                if array.has_data(period)
            }
            latest |= changed
            if changed and set(names[:-1]) <= latest.keys():
                # FloPy counts these layers from zero.
                layer = latest[names[-1]].reference.astype(int) if names[-1] in latest else 0
                nodes = layer * count + np.arange(count)
                yield period, self._entries(package, nodes, [""] * count, latest.__getitem__)

    def _entries(self, package: Any, nodes: Ints, names: list[str], column: _Column) -> Boundaries:
        kind, name, area = package.package_type[:3], package.package_name, self.mesh.area[nodes]
        observed = [node for own, node in self.accounts.observed if own == name]
        account = self.accounts.of(name, names, np.where(np.isin(nodes, observed), nodes, -1))

        def multiplied(name: str) -> Inputs:
            try:
                return column(name).times(column(str(package.auxmultname.get_data()).lower()))
            except KeyError:
                return column(name)

        if kind in ("wel", "rch"):
            rate = multiplied("q") if kind == "wel" else multiplied("recharge").scaled(area)
            return flows(nodes, account, rate)
        if kind == "chd":
            head = multiplied("head")
            conductance = head.like(_FIXED_HEAD * self.cell_conductance[nodes])
            return leakage(nodes, account, conductance, head)
        if kind == "evt":
            surface, depth = column("surface"), column("depth").reference.clip(1e-3)
            stage = surface.plus(surface.like(-depth))
            found = leakage(nodes, account, multiplied("rate").scaled(area / depth), stage, stage)
            return replace(found, ceiling=surface.reference)
        stage = column({"ghb": "bhead", "riv": "stage", "drn": "elev"}[kind])
        floor = column("rbot") if kind == "riv" else stage if kind == "drn" else None
        return leakage(nodes, account, multiplied("cond"), stage, floor)


_EVAPORATION = ("surface", "rate", "depth", "ievt")


def flows(nodes: Ints, account: Ints, rate: Inputs) -> Boundaries:
    none = rate.like(0.0)
    return replace(leakage(nodes, account, none, none), rate=rate)


def leakage(
    nodes: Ints, account: Ints, conductance: Inputs, stage: Inputs, floor: Inputs | None = None
) -> Boundaries:
    floor = stage.like(-1e30) if floor is None else floor
    ceiling = np.full(len(nodes), np.inf)
    return Boundaries(nodes, account, stage.like(0.0), conductance, stage, floor, ceiling)


def numbers_of(cells: np.ndarray, named: dict[str, float]) -> Floats:
    """Any may be text, or the name of a time series."""
    if cells.dtype != object:
        return cells
    words = (str(cell).lower() for cell in cells)
    return np.array([named[word] if word in named else number(word) for word in words])


class TimeSeries:
    """Those of one package. A period takes a single record of each."""

    def __init__(self, package: Any) -> None:
        self.values: dict[str, tuple[Floats, Floats]] = {}
        for own in package.parent.packagelist:
            if own.package_type == "ts" and own.parent_file is package:
                table = np.array(own.timeseries.get_data().tolist(), float)
                methods = own.interpolation_methodrecord.get_data()
                if methods is None:
                    methods = own.interpolation_methodrecord_single.get_data()
                for at, name in enumerate(own.time_series_namerecord.get_data()[0]):
                    method = str(methods[0][min(at, len(methods[0]) - 1)]).lower()
                    times = table[:, 0]
                    before = np.r_[-np.inf, times[:-1]]
                    starts = {"stepwise": times, "linearend": before}
                    starts_at = starts.get(method, (before + times) / 2)
                    self.values[name.lower()] = starts_at, table[:, at + 1]

    def at(self, time: float) -> dict[str, float]:
        return {
            name: float(values[max(int(np.searchsorted(starts, time)) - 1, 0)])
            for name, (starts, values) in self.values.items()
        }
