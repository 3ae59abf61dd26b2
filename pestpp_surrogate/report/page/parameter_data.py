"""What the page knows of the parameters: a map of each field, and a chart of each other group."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, evenly
from ..band import band
from ..compared import Compared
from ..field_maps import MappedField, fields
from ..score_tables import shifts
from ..sides import COLOURS
from .packing import packed

_MOST_VALUES = 50_000
"""Over all views; each takes about 60 bytes of the page."""
_MOST_VIEWS = 300
"""Those that moved most. With more, each would be too thin to show anything."""
_MOST_POINTS = 3_000
"""Of a field that is no grid; a browser draws more of them too slowly."""
_MOST_FORECASTS = 8
"""For which the worth of each parameter is mapped."""
_MOST_LISTED = 120
"""Of a group that is no field: as many bars as the page's width tells apart."""


def parameter_data(
    compared: Compared, worth: pd.DataFrame, shown: pd.Index
) -> tuple[dict[str, Any], pd.Series]:
    """Also the number of the view that maps each parameter. `shown` are the page's outputs."""
    parameters, shift = compared.control.parameters, shifts(compared.sides)
    maps = fields(compared.control)
    groups = pd.Series(parameters.table["pargp"].to_numpy()[parameters.adjustable])
    others = groups.drop(np.concatenate([np.zeros(0, int), *(field.rows for field in maps)]))
    lists = [(str(group), rows.to_numpy()) for group, rows in others.groupby(others).groups.items()]
    maps.sort(key=lambda field: -shift[field.rows].mean())
    lists.sort(key=lambda listed: -shift[listed[1]].mean())
    count = len(maps) + len(lists)
    maps = maps[:_MOST_VIEWS]
    lists = lists[: _MOST_VIEWS - len(maps)]
    most = _share([len(field.rows) for field in maps])
    names = parameters.names[parameters.adjustable]
    falls = _falls(worth, shown).reindex(columns=names).dropna(how="all")
    views = [_map_view(compared, field, most, falls.to_numpy()) for field in maps]
    views += [_list_view(compared, title, rows) for title, rows in lists]
    view_of = pd.Series(-1, names)
    for number, field in enumerate(maps):
        view_of.iloc[field.rows] = number
    forecasts = [
        {"row": shown.get_loc(name), "most": fall} for name, fall in falls.max(axis=1).items()
    ]
    return {"views": views, "leftOut": count - len(views), "worth": forecasts}, view_of


def _falls(worth: pd.DataFrame, shown: pd.Index) -> pd.DataFrame:
    """Of the sd in percent, if a parameter were known: (forecasts, parameters)."""
    worth = worth[(worth["action"] == "parameter") & worth["forecast"].isin(shown)]
    worth = worth.assign(
        fall=100 * (1 - worth["sd_then"] / worth["sd_now"].where(worth["sd_now"] > 0))
    )
    worth = worth.dropna(subset="fall").drop_duplicates(["forecast", "name"])
    forecasts = worth["forecast"].unique()[:_MOST_FORECASTS]
    table = worth[worth["forecast"].isin(forecasts)].pivot(
        index="forecast", columns="name", values="fall"
    )
    return table.reindex(forecasts).astype(float)


def _share(sizes: list[int]) -> int:
    """The most values of one field: what small fields leave over goes to the large ones."""
    left = _MOST_VALUES
    for done, size in enumerate(sorted(sizes)):
        if size > (share := left // (len(sizes) - done)):
            return share
        left -= size
    return _MOST_VALUES


def _map_view(compared: Compared, field: MappedField, most: int, falls: Floats) -> dict[str, Any]:
    thin = _thinned(field, most)
    return _view(compared, field.title, thin.rows) | {
        "of": len(field.rows),
        "worth": [packed(values) for values in falls[:, thin.rows]],
        "isGrid": field.is_grid,
        # Single precision would move projected coordinates by up to a metre.
        "x": packed(thin.x, "f4" if field.is_grid else "f8"),
        "y": packed(thin.y, "f4" if field.is_grid else "f8"),
    }


def _thinned(field: MappedField, most: int) -> MappedField:
    """Every k-th row and column of a grid, so that each value shown is that of a real cell."""
    kept = evenly(np.arange(len(field.rows)), min(most, _MOST_POINTS))
    if field.is_grid:
        step = int(np.ceil(np.sqrt(len(field.rows) / most)))
        kept = np.flatnonzero(
            ((field.x - field.x[0]) % step == 0) & ((field.y - field.y[0]) % step == 0)
            | (step == 1)
        )
    return replace(field, rows=field.rows[kept], x=field.x[kept], y=field.y[kept])


def _list_view(compared: Compared, title: str, rows: Ints) -> dict[str, Any]:
    parameters, kept = compared.control.parameters, evenly(rows, _MOST_LISTED)
    names = parameters.names[parameters.adjustable[kept]].tolist()
    return _view(compared, title, kept, with_ends=True) | {"of": len(rows), "names": names}


def _view(compared: Compared, title: str, rows: Ints, with_ends: bool = False) -> dict[str, Any]:
    parameters = compared.control.parameters
    is_log = parameters.is_log[parameters.adjustable[rows]]

    def in_decades(values: Floats) -> Floats:
        return values / np.where(is_log, np.log(10), 1.0)

    truth = None if compared.truth is None else in_decades(compared.truth.parameters[rows])
    truth = truth if truth is not None and np.isfinite(truth).any() else None
    sides = []
    for side in compared.sides:
        values = in_decades(side.parameters[:, rows])
        found = {"mean": values.mean(axis=0), "sd": values.std(axis=0, ddof=int(len(values) > 1))}
        low, high = band(values)
        if with_ends:
            found |= {"low": low, "high": high}
        elif truth is not None:
            found["inside"] = np.where(np.isnan(truth), np.nan, (low <= truth) & (truth <= high))
        named = {"name": side.name, "colour": COLOURS[side.name]}
        sides.append(named | {key: packed(array) for key, array in found.items()})
    mixed = "value, or its log10 if it is a log parameter" if is_log.any() else "value"
    return {
        "title": title,
        "unit": "log10 of the value" if is_log.all() else mixed,
        "truth": None if truth is None else packed(truth),
        "sides": sides,
    }
