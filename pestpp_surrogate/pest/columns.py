"""Turns the text of the parameter and observation tables into typed columns, and names the columns
that have no effect."""

import difflib
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import Faults, InputError, noted, some
from .places import PLACE_COLUMNS, unread_times
from .sections import Table
from .tables import numbers, refuse_repeats


@dataclass(frozen=True)
class Columns:
    """The columns that pestpp-ies acts on in one table."""

    what: str
    needed: list[str]
    """In the order of a classic file; the first holds the names."""
    optional: list[str]


PARAMETER_COLUMNS = Columns(
    "parameter",
    [
        "parnme",
        "partrans",
        "parchglim",
        "parval1",
        "parlbnd",
        "parubnd",
        "pargp",
        "scale",
        "offset",
    ],
    ["partied", "standard_deviation"],
)
_LIMITS = ["less_than", "greater_than", "lower_bound", "upper_bound"]
OBSERVATION_COLUMNS = Columns(
    "observation",
    ["obsnme", "obsval", "weight", "obgnme"],
    ["standard_deviation", *_LIMITS, "drop_violations"],
)
_NUMBERS = ("parval1", "parlbnd", "parubnd", "scale", "offset", "obsval", "weight")
_NAMES = ("parnme", "partrans", "pargp", "partied", "obsnme", "obgnme")
_BLANKS = ("", "nan", "na", "n/a", "none", "null", "<na>", "-")
_BOOKKEEPING = ("", "dercom", "extra", "inst", "oname", "otype", "pname", "pstyle", "ptype", "zone")
"""Columns that pyEMU writes of its own accord, so that nobody expects an effect from them."""
_SHORT_FORMS = {
    "standard_deviation": r"(prior|noise|par|obs)?(sd|std|stde?v|stddev|sigma|variance)",
    "less_than": "lt",
    "greater_than": "gt",
    "lower_bound": "lower|lb|lbnd",
    "upper_bound": "upper|ub|ubnd",
    "partied": "tied|tiedto",
}
_MISSPELLING_LIKENESS = 0.85
"""The likeness at which a column is taken for a misspelt one: a wrong letter or two."""


def typed_frame(
    table: Table, columns: Columns, path: Path, faults: Faults, notes: list[str]
) -> pd.DataFrame:
    """Indexed by name. Columns that pestpp-ies does not act on stay as text."""
    if not table.places:
        raise InputError(
            f"{path}: no {columns.what} data could be read. Check '* {columns.what} data'."
        )
    if missing := [column for column in columns.needed if column not in table.columns]:
        source = table.places[0].rsplit(", line", 1)[0]
        raise InputError(f"{source}: no column {some(missing)}. Its first line must name them.")
    names = [name.lower() for name in table.columns[columns.needed[0]]]
    _refuse_other_rows(table, columns)
    refuse_repeats(names, path, f"{columns.what} names")
    typed: dict[str, object] = dict(table.columns)
    for column in [*columns.needed, *columns.optional]:
        cells, wrong = table.columns.get(column), list[int]()
        if cells is None:
            continue
        if column in _NAMES:
            typed[column] = [cell.lower() for cell in cells]
            wrong = [at for at, cell in enumerate(cells) if not cell and column != "partied"]
        elif column in _NUMBERS:
            typed[column] = values = numbers(cells)
            wrong = np.flatnonzero(~np.isfinite(values)).tolist()
        elif column == "standard_deviation" or column in _LIMITS:
            typed[column] = values = numbers(cells)
            unread = np.isnan(values) if column in _LIMITS else ~np.isfinite(values)
            odd = [at for at in np.flatnonzero(unread) if cells[at].lower() not in _BLANKS]
            # A word is plainly no value, but `10%` or `0,5` was meant as one.
            wrong = [at for at in odd if np.isinf(values[at]) or re.search(r"\d", cells[at])]
            if not wrong:
                notes += noted(
                    f"Cells of {column} that hold no number, and count as blank",
                    (f"'{cells[at]}' of {names[at]}" for at in odd),
                )
        if wrong:
            at = wrong[0]
            others = f" (also: {some(names[i] for i in wrong[1:])})" if wrong[1:] else ""
            wanted = "a name" if column in _NAMES else "a finite number with a decimal point"
            faults.add(
                f"{table.places[at]}: {column} of {names[at]} is '{cells[at]}'{others}. "
                f"Make it {wanted}."
            )
    notes += _unused(table, columns)
    return pd.DataFrame(typed, index=pd.Index(names))


def _refuse_other_rows(table: Table, columns: Columns) -> None:
    """Rows that are no parameter or observation at all, whose cells it would mislead to list."""
    key = columns.needed[0]
    # Scale and offset may have been filled in.
    numeric = [c for c in columns.needed if c in _NUMBERS and c not in ("scale", "offset")]
    has_no_number = np.all([np.isnan(numbers(table.columns[c])) for c in numeric], axis=0)
    faults = Faults()
    for at in np.flatnonzero(has_no_number)[:1]:
        cells = some(f"'{table.columns[column][at]}'" for column in numeric)
        faults.add(
            f"{table.places[at]}: {some(numeric)} hold no numbers ({cells}). If this is a row of "
            "units or a second header, remove it or start it with #; else fill them in."
        )
    for at in np.flatnonzero((np.array(table.columns[key], object) == "") & ~has_no_number)[:1]:
        faults.add(f"{table.places[at]}: the row has no {key}. Give it a name, or remove the row.")
    faults.stop_if_any()


def _unused(table: Table, columns: Columns) -> list[str]:
    known = [*columns.needed, *columns.optional]
    notes, others = [], []
    for column, cells in table.columns.items():
        notes += noted(
            f"Times in the column {column} of the {columns.what} data that are not used",
            unread_times(column, cells),
            "Write numbers, or dates that start with the year.",
        )
        if column in (*known, *PLACE_COLUMNS, *_BOOKKEEPING) or not any(cells):
            continue
        if meant := _meant(column, known):
            notes.append(
                f"The column '{' '.join(column.split())}' of the {columns.what} data is not used. "
                f"The spelling that counts is {meant}."
            )
        else:
            others.append(column)
    # All are named, since any of them may be the one that the user relies on.
    if others:
        notes.append(f"Columns of the {columns.what} data that are not used: {', '.join(others)}.")
    return notes


def _meant(column: str, known: list[str]) -> str | None:
    letters = re.sub("[^a-z0-9]", "", re.sub(r"\(.*\)|\[.*]", "", column))
    for name in known:
        likeness = difflib.SequenceMatcher(None, letters, name.replace("_", "")).ratio()
        if likeness >= _MISSPELLING_LIKENESS or re.fullmatch(_SHORT_FORMS.get(name, name), letters):
            return name
    return None
