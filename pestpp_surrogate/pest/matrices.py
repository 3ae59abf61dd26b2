"""Reads a named matrix in any of PEST's formats, and keeps it sparse."""

from dataclasses import dataclass
from pathlib import Path

import scipy.sparse

from ..errors import InputError
from ..text import read_lines
from . import binary
from .ensembles import columns_of, read_ensemble
from .tables import numbers

_DIAGONAL = -1
"""The code, on the first line of a text matrix, that says only the diagonal is listed."""


@dataclass(frozen=True)
class Matrix:
    rows: list[str]
    columns: list[str]
    values: scipy.sparse.csr_array


def read_matrix(path: Path) -> Matrix:
    """Names are in lower case. An unknown suffix means PEST's text format."""
    suffix = path.suffix.lower()
    if suffix == ".csv":
        table = read_ensemble(path)
        # A column with no number in it holds remarks.
        table = table.dropna(axis=1, how="all")
        values = columns_of(table, table.columns, path, "columns")
        return Matrix(list(table.index), list(table.columns), scipy.sparse.csr_array(values))
    if suffix in binary.SUFFIXES:
        rows, columns, stored = binary.read_binary(path)
        return Matrix(rows, columns, scipy.sparse.csr_array(stored))
    return _read_text(path)


def _read_text(path: Path) -> Matrix:
    text = "\n".join(line for line in read_lines(path) if not line.lstrip().startswith("#"))
    body, *lists = text.lower().split("*")
    values = numbers(body.replace(",", " ").split())
    names = [section.partition("\n")[2].split() for section in lists]
    if len(values) >= 3 and names:
        rows, columns, entries = names[0], names[-1], values[3:]
        shape = (len(rows), len(columns))
        is_named = shape == (values[0], values[1])
        if is_named and values[2] == _DIAGONAL and len(entries) == len(rows) == len(columns):
            return Matrix(rows, columns, scipy.sparse.diags_array(entries).tocsr())
        if is_named and len(entries) == len(rows) * len(columns):
            return Matrix(rows, columns, scipy.sparse.csr_array(entries.reshape(shape)))
    raise InputError(
        f"{path}: its values or names do not match the sizes on its first line. It needs 'rows "
        "columns code', the values with decimal points, '* row and column names' and the names."
    )
