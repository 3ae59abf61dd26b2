"""Reads the table in which PstFrom lists its multipliers. Its cells stay text."""

from pathlib import Path

import pandas as pd

from ..errors import refuse
from ..pest.tables import fitted, header_names, read_rows
from ..text import locate
from .coded_files import key_of

MULTIPLIERS = "mult2model_info.csv"


def _multipliers(root: Path) -> pd.DataFrame:
    path = locate(root, MULTIPLIERS)
    if not path.is_file():
        return pd.DataFrame(columns=["org_file", "model_file"], dtype=object)
    header, *rows = read_rows(path)
    names = header_names(header, may_repeat=True)
    refuse({"org_file", "model_file"} - set(names), path, "missing columns", "Run PstFrom again.")
    return pd.DataFrame([fitted(row, len(names)) for row in rows], columns=names, dtype=object)


def files_of(table: pd.DataFrame, root: Path) -> pd.DataFrame:
    names = table.filter(["model_file", "org_file", "mlt_file", "pp_file"])
    return names.map(lambda name: key_of(locate(root, name)))


def multipliers_in_use(root: Path, filled: set[str]) -> pd.DataFrame:
    """A user may let a template write the model's file itself, and leave PstFrom's table behind."""
    table = _multipliers(root)
    files = files_of(table, root)
    is_fed = files.drop(columns="model_file").isin(filled).any(axis=1)
    return table[~files["model_file"].isin(filled - set(files["model_file"][is_fed]))]
