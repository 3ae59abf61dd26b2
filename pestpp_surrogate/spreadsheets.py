"""Keeps names as text in the tables that people open in a spreadsheet.

A spreadsheet runs `=name` as a formula, and turns `007`, `3e5` or `mar-1` into a number or a date.
A leading apostrophe prevents both.
"""

import csv
import io
import re

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]\d+)?|inf|nan)")
"""As our tables write one."""
_ALTERED = re.compile(
    r"(?is)[=@\t\r].*|[-+].+"
    rf"|0\d+|\d{{12,}}|\d+e\d+|\d\d?[-/:]\d\d?|{_MONTH}[-/]?\d+|\d\d?[-/]?{_MONTH}"
)


def protected(cell: str) -> str:
    is_number = _NUMBER.fullmatch(cell) and not cell.isdecimal()
    return f"'{cell}" if _ALTERED.fullmatch(cell) and not is_number else cell


def unprotected(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and protected(cell[1:]) == cell else cell


def protected_table(text: str) -> str:
    """CSV text, with every cell `protected`."""
    stream = io.StringIO()
    rows = csv.reader(io.StringIO(text, newline=""))
    csv.writer(stream, lineterminator="\n").writerows(map(protected, row) for row in rows)
    return stream.getvalue()
