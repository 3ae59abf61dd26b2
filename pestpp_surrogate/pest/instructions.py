"""Reads model output by PEST instruction files, tracking true columns.

pyEMU matches markers in any case, merges tab-separated numbers and stops at a blank line.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..text import decode, encoding_of, number, read_lines, split_lines
from .templates import read_marker

_COLUMNS = re.compile(r"\[(.+)\](\d+):(\d+)|\((.+)\)(\d+):(\d+)")
_DUMMY = "dum"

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

    def read(self, output: bytes) -> list[float]:
        """One value per name. Asterisks, Fortran's mark of overflow, read as NaN."""
        reader = _Reader(output, self.delimiters)
        for count, items in self.lines:
            try:
                reader.follow(items)
            except OutputError as error:
                raise OutputError(
                    f"{self.source}, line {count}, at line {reader.row + 1} of the output: {error}"
                ) from None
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


class _Reader:
    def __init__(self, output: bytes, delimiters: str) -> None:
        text = decode(output)
        # A progress counter's carriage returns do not start new lines.
        self.output = split_lines(
            text.replace("\r\n", "\n").replace("\r", " ") if "\n" in text else text
        )
        self._is_utf8 = not output.isascii() and encoding_of(output).startswith("utf-8")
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
            found = self.output[self.row].find(text, self.column)
            if found < 0:
                raise _MarkerMissed(text)
            self.column = found + len(text)
        elif kind == "w":
            gap = self._gap.match(self.output[self.row], self.column)
            if gap is None:
                raise OutputError("'w' finds no further word")
            self.column = gap.end()
        elif kind == "t":
            self.column = self._characters(count - 1)
        elif kind == "l":
            self.row, self.column = self.row + count, 0
            if self.row >= len(self.output):
                raise OutputError("the file ends too early")
        else:
            rows = range(self.row + 1, len(self.output))
            row = next((row for row in rows if text in self.output[row]), None)
            if row is None:
                raise OutputError(f"marker '{text}' is not in the rest of the file")
            self.row, self.column = row, self.output[row].index(text) + len(text)

    def _characters(self, columns: int) -> int:
        """PEST counts columns in bytes."""
        if not self._is_utf8:
            return columns
        return len(self.output[self.row].encode().ljust(columns)[:columns].decode(errors="ignore"))

    def _field(self, kind: str, name: str, first: int, last: int) -> str:
        line = self.output[self.row]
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
