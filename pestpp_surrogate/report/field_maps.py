"""Finds the observations that make a time series, and the parameters that make a map."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..pest.control import ControlFile
from ..pest.places import observation_places, parameter_places

_FEWEST_TIMES = 3
"""Fewer points show no course through time."""
_FEWEST_CELLS = 9
"""A map of less than 3 x 3 values shows no pattern."""
_FILLED_SHARE = 0.3
"""The share of its rectangle that a group must fill to be drawn as cells rather than as points.
Irregular model domains fill more than this, and pilot points and wells less."""


@dataclass(frozen=True)
class Series:
    site: str
    rows: Ints
    times: np.ndarray


@dataclass(frozen=True)
class MappedField:
    title: str
    rows: Ints
    """Among the adjustable parameters."""
    x: Floats
    y: Floats
    is_grid: bool
    """Whether x and y are the column and row numbers."""


def short_name(name: str, most: int = 34) -> str:
    """Drops PstFrom's boilerplate, and then the middle."""
    name = re.sub(r"\b[op]name:|_[op]type:[^_]+|usecol:|_inst:0|_pstyle:\w", "", name)
    return name if len(name) <= most else f"{name[: most // 2]}\u2026{name[-(most // 2 - 1) :]}"


def time_series(control: ControlFile) -> list[Series]:
    places = observation_places(control.observations).reset_index(drop=True)
    found = []
    for name, series in places[places["time"].notna()].groupby("series", sort=False):
        if len(series) >= _FEWEST_TIMES and series["time"].is_unique:
            series = series.sort_values("time")
            times = series["time"].to_numpy()
            if series["is_date"].all():
                times = np.round(times * 86_400).astype("datetime64[s]")
            found.append(Series(str(name), series.index.to_numpy(), times))
    return found


def fields(control: ControlFile) -> list[MappedField]:
    """One for each group, or layer of a group, whose parameters each have their own place."""
    parameters = control.parameters
    places = parameter_places(parameters).assign(group=parameters.table["pargp"])
    places = places.iloc[parameters.adjustable].reset_index(drop=True)
    found = []
    for group, members in places.groupby("group", sort=False):
        layers = [(str(group), members)]
        if members.duplicated(["x", "y"]).any():
            layers = [(f"{group}, layer {z:g}", layer) for z, layer in members.groupby("z")]
        found += [field for layer in layers if (field := _field(*layer))]
    return found


def _field(title: str, places: pd.DataFrame) -> MappedField | None:
    rows = places.index.to_numpy()
    x, y, column, row = places[["x", "y", "column", "row"]].to_numpy().T
    if len(rows) < _FEWEST_CELLS or not _spread_out(x, y):
        return None
    rectangle = (np.ptp(column) + 1) * (np.ptp(row) + 1)
    if _spread_out(column, row) and len(rows) > _FILLED_SHARE * rectangle:
        return MappedField(title, rows, column, row, is_grid=True)
    # Rows count downwards.
    return MappedField(title, rows, x, np.where(places["in_cells"], -y, y), is_grid=False)


def _spread_out(x: Floats, y: Floats) -> bool:
    """Whether all points are known and different, and do not lie along one axis."""
    points = np.c_[x, y]
    if np.isnan(points).any():
        return False
    return bool(np.ptp(points, axis=0).all()) and len(np.unique(points, axis=0)) == len(points)
