"""Reads delimited text as people and spreadsheets save it."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import orjson

from ..arrays import Floats
from ..errors import InputError, some
from ..spreadsheets import unprotected
from ..text import lacks_line_end, number, stream_lines

WHITESPACE = "w"
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(?:[eEdD][+-]?\d+)?")
_FAR_FACTOR = 3.0
"""How many times larger or smaller than all others a last value must be to look cut off. A lost
digit or exponent changes it by about 10 or more."""


@dataclass(frozen=True)
class Row:
    where: str
    cells: list[str]


def read_rows(path: Path, separator: str | None = None) -> Iterator[Row]:
    """The rows that hold something, with cells trimmed and decimal commas made points."""
    every_line = enumerate(stream_lines(path), 1)
    lines = (
        (count, line)
        for count, line in every_line
        if line.strip(' \t,;"\xa0') and not line.lstrip().startswith("#")
    )
    first = next(lines, None)
    if first and re.fullmatch(r"sep=.", first[1].strip(" ")):
        separator, first = first[1].strip(" ")[-1], next(lines, None)
    if first is None:
        raise InputError(f"{path}: the file is empty. Write it again.")
    if separator != WHITESPACE and (separator is None or separator not in first[1]):
        separator = max(",;\t|", key=first[1].count)
    has_decimal_commas, doubtful = False, None
    for count, line in itertools.chain([first], lines):
        where = f"{path}, line {count}"
        if separator == WHITESPACE:
            cells = words(line)
        elif '"' in line:
            cells = _quoted_cells(line, every_line, separator, where)
        else:
            cells = line.split(separator)
        # Trimming would take a third of the time of a wide ensemble, whose lines hold no blank.
        if not line.isascii() or any(mark in line for mark in ' \t\v\f"'):
            cells = [cell.strip() for cell in cells]
        if "'" in line:
            cells = list(map(unprotected, cells))
        if separator != ",":
            commas = [at for at, c in enumerate(cells) if "," in c and _DECIMAL_COMMA.fullmatch(c)]
            if commas or separator == ";":
                doubtful = doubtful or next(filter(_THOUSANDS.fullmatch, cells), None)
            for at in commas:
                cells[at], has_decimal_commas = cells[at].replace(",", "."), True
        if has_decimal_commas and doubtful:
            raise InputError(
                f"{where}: the file has decimal commas, so '{doubtful}' could be thousands or a "
                "fraction. Save it with one decimal mark and no thousands mark."
            )
        yield Row(where, cells)


def _quoted_cells(
    line: str, following: Iterator[tuple[int, str]], separator: str, where: str
) -> list[str]:
    """Takes as many of the following lines as a quoted cell with line breaks needs."""

    def lines() -> Iterator[str]:
        yield line + "\n"
        for _, further in following:
            yield further + "\n"
        raise csv.Error("a quote opens here and never closes")

    try:
        return next(csv.reader(lines(), delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{where}: {error}. Check its quotes.") from None


def cut_off_notes(path: Path, name: str, column: Floats) -> list[str]:
    """A note if a text table seems to stop inside the last value of `column`, which is its last."""
    last, others = column[-1], column[:-1][np.isfinite(column[:-1])]
    if not len(others) or not lacks_line_end(path):
        return []
    low, high, sizes = others.min(), others.max(), np.abs(others)
    is_in_range = low - (high - low) <= last <= high + (high - low)
    is_like_in_size = sizes.min() / _FAR_FACTOR <= abs(last) <= sizes.max() * _FAR_FACTOR
    if is_in_range and is_like_in_size:
        return []
    value = "is missing" if np.isnan(last) else f"is {last:g}, far from the rest of its column"
    return [
        f"{path.name} may be cut off: it has no final line end, and its last value, of {name}, "
        f"{value} ({low:g} to {high:g}). Check it."
    ]


def words(line: str) -> list[str]:
    """Blank-separated words; quotes keep a name with blanks together."""
    if '"' not in line and "'" not in line:
        return line.split()
    return ["".join(found) for found in re.findall(r"\"([^\"]*)\"|'([^']*)'|(\S+)", line)]


def fitted(row: Row, width: int) -> list[str]:
    """The row's cells, one per column of the header."""
    if any(row.cells[width:]):
        raise InputError(
            f"{row.where}: {len(row.cells)} values under {width} column names. Look for a title "
            "above the header, or a separator inside a value, such as a decimal comma."
        )
    return row.cells[:width] + [""] * (width - len(row.cells))


def header_names(row: Row, may_repeat: bool = False) -> list[str]:
    names = [cell.lower() for cell in row.cells]
    while names and not names[-1]:
        names.pop()
    if not may_repeat:
        refuse_repeats([name for name in names if name], row.where, "column names")
    return names


def refuse_repeats(names: Sequence[str], where: object, what: str) -> None:
    if len(set(names)) < len(names):
        unique, counts = np.unique(names, return_counts=True)
        raise InputError(
            f"{where}: {what} that repeat or differ only by case: {some(unique[counts > 1])}. "
            "PEST ignores case; give each its own name."
        )


def numbers(cells: Sequence[str]) -> Floats:
    """NaN where a cell is not a number."""
    joined = ",".join(cells)
    # Most rows are valid JSON, which is read several times as fast.
    if joined.isascii() and not joined.encode().translate(None, b"0123456789+-.eE,"):
        with suppress(orjson.JSONDecodeError):
            if len(found := orjson.loads(f"[{joined}]")) == len(cells):
                return np.array(found, float)
    if "_" not in joined:
        try:
            return np.array(cells, float)
        except ValueError:
            pass
    return np.array([_number_or_nan(cell) for cell in cells])


def _number_or_nan(cell: str) -> float:
    try:
        return number(cell)
    except ValueError:
        return np.nan
