"""Reads model output by PEST instruction files, tracking true columns.

pyEMU matches markers in any case, merges tab-separated numbers and stops at a blank line.
"""

import io
import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError
from ..text import encoding_of, number, read_lines
from .templates import read_marker

_COLUMNS = re.compile(r"\[(.+)\](\d+):(\d+)|\((.+)\)(\d+):(\d+)")
_DUMMY = "dum"
_HEAD_BYTES = 2**16
"""The start of an output file, which shows its encoding and its kind of line end."""

_Item = tuple[str, str, int, int]
"""Kind, text (a marker or a name), and two numbers (lines or columns)."""


class OutputError(ValueError):
    """The model's output does not match its instructions."""


class _MarkerMissed(Exception):
    pass


@dataclass(frozen=True)
class Instructions:
    source: str
    lines: list[tuple[int, list[_Item]]]
    delimiters: str

    @property
    def names(self) -> list[str]:
        items = (item for _, items in self.lines for item in items)
        return [text for kind, text, _, _ in items if kind in "![(" and text != _DUMMY]

    def read(self, output: BinaryIO) -> list[float]:
        """One value per name. Asterisks, Fortran's mark of overflow, read as NaN.

        One line is held at a time, since a listing can be larger than the memory. Closes `output`.
        """
        with _lines(output) as lines:
            reader = _Reader(lines, self.delimiters)
            for count, items in self.lines:
                try:
                    reader.follow(items)
                except OutputError as error:
                    where = f"{self.source}, line {count}, at line {reader.row + 1} of the output"
                    raise OutputError(f"{where}: {error}") from None
        return reader.values


def read_instructions(path: Path, delimiters: str = "") -> Instructions:
    numbered = [(n, line) for n, line in enumerate(read_lines(path), 1) if line.strip()]
    marker = read_marker(numbered[0][1] if numbered else "", ("pif", "jif"), path)
    if marker == "!":
        raise InputError(f"{path}, line 1: '!' cannot be the marker. Choose another, such as ~.")
    lines: list[tuple[int, list[_Item]]] = []
    for count, line in numbered[1:]:
        where = f"{path}, line {count}"
        pieces = line.split(marker)
        if len(pieces) % 2 == 0:
            raise InputError(f"{where}: a '{marker}' has no partner. Close the marker.")
        continued = bool(lines) and pieces[0].split()[:1] == ["&"]
        if continued:
            pieces[0] = pieces[0].replace("&", "", 1)
        items: list[_Item] = []
        for place, piece in enumerate(pieces):
            if place % 2:
                items.append(("~" if items or continued else "^", piece, 0, 0))
            else:
                tokens = re.findall(r"![^!]*!|\S+", piece.lower())
                items += [_item(token, where) for token in tokens]
        if continued:
            lines[-1][1].extend(items)
        elif items[0][0] in "l^":
            lines.append((count, items))
        else:
            raise InputError(f"{where}: must start with a line advance (l1) or a marker. Add one.")
    return Instructions(path.name, lines, delimiters)


def _item(token: str, where: str) -> _Item:
    if token == "w":
        return "w", "", 0, 0
    if re.fullmatch(r"[lt]0*[1-9]\d*", token):
        return token[0], "", int(token[1:]), 0
    if len(token) > 2 and token[0] == token[-1] == "!":
        return "!", token[1:-1].strip(), 0, 0
    if found := _COLUMNS.fullmatch(token):
        name, first, last = (part for part in found.groups() if part)
        if 0 < int(first) <= int(last):
            return token[0], name, int(first), int(last)
    raise InputError(
        f"{where}: unknown instruction '{token}'. Use lN, tN, w, !name!, [name]a:b, (name)a:b "
        "or a marker."
    )


def _lines(output: BinaryIO) -> io.TextIOWrapper:
    """Unless the file is UTF-16 or wider, each character stands for one byte."""
    head = chunk = output.read(_HEAD_BYTES)
    while chunk and b"\n" not in chunk:
        chunk = output.read(_HEAD_BYTES)
    encoding = encoding_of(head)
    output.seek(3 if encoding == "utf-8-sig" else 0)
    is_wide = encoding.startswith(("utf-16", "utf-32"))
    # A progress counter's carriage returns do not start new lines, unless there are no others.
    newline = "\n" if chunk else "\r"
    return io.TextIOWrapper(output, encoding if is_wide else "latin-1", "replace", newline)


class _Reader:
    def __init__(self, lines: io.TextIOWrapper, delimiters: str) -> None:
        self._lines, self._is_raw = lines, lines.encoding == "latin-1"
        self._line, self._is_utf8 = "", False
        self.row, self.column = -1, 0
        self.values: list[float] = []
        extra = re.escape(delimiters)
        self._token = re.compile(f"[ \t,{extra}]*([^ \t,{extra}]+)")
        self._gap = re.compile(f"[^ \t{extra}]*[ \t{extra}]+")
        self._word = re.compile(f"[ \t,{extra}]*([^ \t]+)")

    def follow(self, items: list[_Item]) -> None:
        while True:
            has_read = False
            try:
                for kind, text, first, last in items:
                    if kind in "![(":
                        self._take(text, self._field(kind, text, first, last))
                        has_read = True
                    else:
                        self._move(kind, text, first)
            except _MarkerMissed as missed:
                # As in pestpp-ies, the whole line is tried again further down.
                if has_read:
                    raise OutputError(f"marker '{missed}' is not on the rest of the line") from None
            else:
                return

    def _move(self, kind: str, text: str, count: int) -> None:
        if kind == "~":
            found = self._line.find(text, self.column)
            if found < 0:
                raise _MarkerMissed(text)
            self.column = found + len(text)
        elif kind == "w":
            gap = self._gap.match(self._line, self.column)
            if gap is None:
                raise OutputError("'w' finds no further word")
            self.column = gap.end()
        elif kind == "t":
            self.column = self._characters(count - 1)
        elif kind == "l":
            self.row += count
            line = next(islice(self._lines, count - 1, None), None)
            if line is None:
                raise OutputError("the file ends too early")
            self._enter(line)
        else:
            self._search(text)

    def _search(self, marker: str) -> None:
        # Most lines are passed over, so only those that may hold the marker are decoded.
        is_plain = marker.isascii()
        for passed, line in enumerate(self._lines, 1):
            if marker in line or not (is_plain or line.isascii()):
                self._enter(line)
                if marker in self._line:
                    self.row += passed
                    self.column = self._line.index(marker) + len(marker)
                    return
        raise OutputError(f"marker '{marker}' is not in the rest of the file")

    def _enter(self, line: str) -> None:
        self._is_utf8 = False
        if self._is_raw and not line.isascii():
            data = line.encode("latin-1")
            # The blanks keep a line of binary junk from passing for UTF-16.
            encoding = encoding_of(b" " * 200 + data)
            line, self._is_utf8 = data.decode(encoding, "replace"), encoding == "utf-8"
        # Ctrl-Z ends the text files of some DOS programs.
        line = line.rstrip("\x1a").removesuffix("\n").removesuffix("\r")
        self._line, self.column = line.replace("\r", " "), 0

    def _characters(self, columns: int) -> int:
        """PEST counts columns in bytes."""
        if not self._is_utf8:
            return columns
        return len(self._line.encode().ljust(columns)[:columns].decode(errors="ignore"))

    def _field(self, kind: str, name: str, first: int, last: int) -> str:
        line = self._line
        if kind != "!":
            first, last = self._characters(first - 1) + 1, self._characters(last)
        if kind == "[":
            self.column = last
            return line[first - 1 : last].strip()
        found = (
            self._token.match(line, self.column)
            if kind == "!"
            else self._word.match(line, first - 1)
        )
        if found is None or (kind == "(" and found.start(1) >= last):
            raise OutputError(f"no value for {name}")
        self.column = found.end()
        return found[1]

    def _take(self, name: str, text: str) -> None:
        if name == _DUMMY:
            return
        try:
            self.values.append(number(text))
        except ValueError:
            if set(text) != {"*"}:
                raise OutputError(f"'{text}' is not a number, for {name}") from None
            self.values.append(float("nan"))
