"""Finds times and places in the names and columns of the control file's tables."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..pest.control import ControlFile

_TIME_COLUMNS = ("datetime", "date", "time", "totim", "kper")
_TIME_IN_NAME = re.compile(
    r"_?(?:datetime|date|time|totim|kper):([^_]+)"
    r"|[_:-]((?:19|20)\d\d-?[01]\d-?[0-3]\d)$"
    r"|[_:-](?:t|sp|day|time)(\d+(?:\.\d+)?)$"
)
_FEWEST_TIMES, _FEWEST_CELLS = 3, 9


@dataclass(frozen=True)
class Series:
    site: str
    rows: Ints
    times: np.ndarray


@dataclass(frozen=True)
class Field:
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
    table = control.observations.table
    stamps = table.index.to_series().str.extract(_TIME_IN_NAME).fillna("").sum(axis=1)
    sites = table.index.to_series().str.replace(_TIME_IN_NAME, "", regex=True)
    for column in (column for column in _TIME_COLUMNS if column in table):
        stated = (stamps == "") & (table[column] != "")
        stamps[stated] = table[column][stated]
        site = next(table[c] for c in ("site", "usecol", "obgnme") if c in table)
        sites[stated] = site[stated]
    found = []
    timed = np.flatnonzero(stamps != "")
    for site, places in pd.Series(timed).groupby(sites.to_numpy()[timed], sort=False):
        rows = places.to_numpy()
        times = _times(stamps.iloc[rows]) if len(rows) >= _FEWEST_TIMES else None
        if times is not None and len(np.unique(times)) == len(times):
            order = np.argsort(times)
            found.append(Series(str(site), rows[order], times[order]))
    return found


def _times(stamps: pd.Series) -> np.ndarray | None:
    times = pd.to_numeric(stamps, errors="coerce")
    if times.isna().any() or stamps.str.fullmatch(r"(19|20)\d{6}").all():
        # Other orders of day and month are ambiguous, and are not guessed.
        times = pd.to_datetime(stamps, errors="coerce", format="ISO8601")
    return None if times.isna().any() else times.to_numpy()


def fields(control: ControlFile) -> list[Field]:
    """One for each group, or layer of a group, whose parameters each have their own place."""
    table = control.parameters.table.iloc[control.parameters.adjustable]
    names = table.index.to_series()

    def coordinate(key: str) -> Floats:
        text = table[key] if key in table else names.str.extract(rf"(?:^|_){key}:(-?[\d.]+)")[0]
        return pd.to_numeric(text, errors="coerce").to_numpy(float)

    i, j, x, y, layer = map(coordinate, "ijxyk")
    guessed = names.str.extract(r"_(\d+)_(\d+)$").to_numpy(float).T
    found = []
    keys = [table["pargp"].to_numpy(), np.nan_to_num(layer, nan=-1)]
    for (group, level), rows in pd.Series(np.arange(len(table))).groupby(keys, sort=False):
        rows = rows.to_numpy()
        title = group if level < 0 else f"{group}, layer {level:g}"
        for across, down, is_grid in ((j, i, True), (x, y, False), (guessed[1], guessed[0], True)):
            places = np.c_[across[rows], down[rows]]
            if len(rows) < _FEWEST_CELLS or np.isnan(places).any():
                continue
            extent = np.ptp(places, axis=0)
            is_filled = not is_grid or len(rows) > 0.3 * np.prod(extent + 1)
            if extent.all() and len(np.unique(places, axis=0)) == len(rows):
                if is_filled:
                    found.append(Field(title, rows, across[rows], down[rows], is_grid))
                    break
                if across is j and np.isnan(x[rows]).any():
                    found.append(Field(title, rows, j[rows], -i[rows], False))
                    break
    return found
