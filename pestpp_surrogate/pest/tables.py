"""Reads delimited text as people and spreadsheets save it."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Floats
from ..errors import InputError, some
from ..text import number, stream_lines

WHITESPACE = "w"
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(?:[eEdD][+-]?\d+)?")


@dataclass(frozen=True)
class Row:
    where: str
    cells: list[str]


def read_rows(path: Path, separator: str | None = None) -> Iterator[Row]:
    """The rows that hold something, with cells trimmed and decimal commas made points."""
    lines = (
        (count, line)
        for count, line in enumerate(stream_lines(path), 1)
        if line.strip(' \t,;"\xa0') and not line.lstrip().startswith("#")
    )
    first = next(lines, None)
    if first and re.fullmatch(r"sep=.", first[1].strip(" ")):
        separator, first = first[1].strip(" ")[-1], next(lines, None)
    if first is None:
        raise InputError(f"{path}: the file is empty. Write it again.")
    if separator != WHITESPACE and (separator is None or separator not in first[1]):
        separator = max(",;\t|", key=first[1].count)
    commas = False
    doubtful = None
    for count, line in itertools.chain([first], lines):
        if separator == WHITESPACE:
            cells = words(line)
        elif '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"{path}, line {count}: {error}. Check its quotes.") from None
        else:
            cells = line.split(separator)
        cells = [cell.strip() for cell in cells]
        if "," in line and (separator != "," or '"' in line):
            marked = [bool(_DECIMAL_COMMA.fullmatch(cell)) for cell in cells]
            if separator != "," and any(marked):
                commas = True
                doubtful = doubtful or next(filter(_THOUSANDS.fullmatch, cells), None)
                cells = [
                    c.replace(",", ".") if m else c for c, m in zip(cells, marked, strict=True)
                ]
        elif separator == ";":
            doubtful = doubtful or next(filter(_THOUSANDS.fullmatch, cells), None)
        if commas and doubtful:
            raise InputError(
                f"{path}, line {count}: the file has decimal commas, so '{doubtful}' could be "
                "thousands or a fraction. Save it with one decimal mark and no thousands mark."
            )
        yield Row(f"{path}, line {count}", cells)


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


def header_names(row: Row) -> list[str]:
    names = [cell.lower() for cell in row.cells]
    while names and not names[-1]:
        names.pop()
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
    if "_" not in "".join(cells):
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
