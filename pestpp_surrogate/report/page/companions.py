"""Reads what a job, or a command that follows it, may have left beside the results."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import pandas as pd

from ...errors import InputError, some
from ...pest.control import ControlFile
from ...pest.tables import fitted, header_names, numbers, read_rows
from ...settings import ours
from ..change import CHANGE, Change, read_change
from ..grid_maps import FOLDER, GridMaps, read_maps

_WORTH_COLUMNS = ["forecast", "action", "name", "sd_now", "sd_then"]
_Read = TypeVar("_Read")


@dataclass(frozen=True)
class Companions:
    """Each is empty, or None, if its file is absent."""

    worth: pd.DataFrame
    model_error: pd.DataFrame
    backtest: pd.DataFrame
    change: Change | None
    maps: GridMaps | None
    notes: list[str]
    """On the files that could not be read. The page does without them."""


def load_companions(control: ControlFile) -> Companions:
    notes = []

    def read(name: str, needed: list[str]) -> pd.DataFrame:
        path = ours(control.path, f".{name}.csv")
        try:
            if path.exists():
                header, *rows = read_rows(path)
                names = header_names(header, may_repeat=True)
                if missing := [column for column in needed if names.count(column) != 1]:
                    raise InputError(f"{path}: needs one column each of {some(missing)}.")
                cells = [fitted(row, len(names)) for row in rows]
                return pd.DataFrame(cells, columns=names if needed else header.cells[: len(names)])
        except InputError as error:
            notes.append(f"{path.name} is not shown. {error}")
        return pd.DataFrame(columns=needed, dtype=object)

    def later(reader: Callable[[Path], _Read | None], ending: str) -> _Read | None:
        try:
            return reader(control.path)
        except InputError as error:
            notes.append(f"{ours(control.path, ending).name} is not shown. {error}")
            return None

    worth = read("worth", _WORTH_COLUMNS)
    worth = worth.loc[:, ~worth.columns.duplicated()]
    worth = worth.reindex(columns=[*_WORTH_COLUMNS, "sd_then_upper"], fill_value="")
    for column in ("forecast", "action"):
        worth[column] = worth[column].str.lower()
    for column in ("sd_now", "sd_then", "sd_then_upper"):
        worth[column] = numbers(worth[column].tolist())
    errors, backtest = read("model_error", ["name", "not_believed"]), read("backtest", [])
    change, maps = later(read_change, CHANGE), later(read_maps, FOLDER)
    return Companions(worth, errors, backtest, change, maps, notes)
