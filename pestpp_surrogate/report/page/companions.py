"""Reads the small tables that a job or `worth` may have left beside the results."""

from dataclasses import dataclass

import pandas as pd

from ...errors import InputError, some
from ...pest.control import ControlFile
from ...pest.tables import fitted, header_names, numbers, read_rows
from ...settings import ours

_WORTH_COLUMNS = ["forecast", "action", "name", "sd_now", "sd_then"]


@dataclass(frozen=True)
class Companions:
    """Each table is empty if its file is absent."""

    worth: pd.DataFrame
    model_error: pd.DataFrame
    backtest: pd.DataFrame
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

    worth = read("worth", _WORTH_COLUMNS)[_WORTH_COLUMNS].copy()
    for column in ("forecast", "action"):
        worth[column] = worth[column].str.lower()
    for column in ("sd_now", "sd_then"):
        worth[column] = numbers(worth[column].tolist())
    return Companions(
        worth, read("model_error", ["name", "not_believed"]), read("backtest", []), notes
    )
