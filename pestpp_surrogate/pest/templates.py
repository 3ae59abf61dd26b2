"""Fills template files with as many digits as each field holds.

pyEMU writes 4 or 7 significant digits, and overflows narrow fields. pestpp-ies spends four
characters on an exponent from 100 upwards, so that 1002.4 in eight of them becomes 1.00e+03.
"""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from ..text import decode, encoding_of, read_bytes

_TWO_DIGITS = 0.05
"""The worst rounding of two digits. A run had better fail than be made with fewer."""


class FieldError(ValueError):
    """A value cannot be written in its field."""


@dataclass(frozen=True)
class Template:
    layout: str
    """The text, with `%s` for each field."""
    names: list[str]
    widths: list[int]
    encoding: str

    def fill(self, values: Floats, force_decimal: bool = False, zeros: bool = False) -> bytes:
        """`values` holds one model value per field."""
        values, widths = np.asarray(values, float), np.array(self.widths, int)
        fields = _ordinary_fields(values, widths * (not force_decimal))
        for at in [at for at, text in enumerate(fields) if len(text) != self.widths[at]]:
            value, width = float(values[at]), self.widths[at]
            text = format_number(value, width, force_decimal)
            if len(text) > width:
                raise FieldError(
                    f"{value:g} does not fit the {width} characters for {self.names[at]}"
                )
            fields[at] = text.zfill(width) if zeros else text.rjust(width)
        return (self.layout % tuple(fields)).encode(self.encoding)


def _ordinary_fields(values: Floats, widths: Ints) -> list[str]:
    """The texts of `format_number`, many at a time, for values that are far from any of its special
    cases. Any other text misses its width."""
    sizes, room = np.abs(values), widths - (values < 0)
    with np.errstate(all="ignore"):
        powers = np.floor(np.log10(sizes))
        # Rounding may carry over into the next power, or make the text of pestpp-ies exact.
        digits = sizes * 10.0 ** (room - 6 - powers)
        is_ordinary = (room >= 9) & (powers > -90) & (powers < room - 2)
        is_ordinary &= sizes < 9.9 * 10.0**powers
        is_plain = (powers >= -2) & (powers < 2)
        is_ordinary &= is_plain | (room > 21) | (np.abs(digits - np.rint(digits)) > 0.06)
    powers = np.where(is_ordinary, powers, 0).astype(int)
    may_be_finer = (room <= 21) & (powers > -10)
    is_decimal = is_plain | (may_be_finer & (powers >= -3))
    places = np.where(is_decimal, room - 2 - powers.clip(0), room - 6 + may_be_finer)
    formats = np.where(is_decimal, "%.*f|", "%.*e|")[is_ordinary]
    pairs = zip(places[is_ordinary].tolist(), values[is_ordinary].tolist(), strict=True)
    texts = ("".join(formats.tolist()) % tuple(itertools.chain.from_iterable(pairs))).split("|")
    fields = np.full(len(values), "", object)
    fields[is_ordinary] = texts[:-1]
    for at in np.flatnonzero(is_ordinary & may_be_finer & ~is_decimal).tolist():
        fields[at] = fields[at][:-2] + fields[at][-1]
    return list(fields.tolist())


def read_template(path: Path) -> Template:
    data = read_bytes(path)
    text = decode(data).lstrip()
    header, _, body = (text if "\n" in text else text.replace("\r", "\n")).partition("\n")
    marker = read_marker(header, ("ptf", "jtf"), path)
    names, widths, layout = [], [], []
    for count, line in enumerate(body.removesuffix("\n").split("\n"), 2):
        pieces = line.split(marker)
        if len(pieces) % 2 == 0 or not all(field.strip() for field in pieces[1::2]):
            raise InputError(
                f"{path}, line {count}: a '{marker}' has no partner, or a field has no name. "
                "Each parameter name stands between two markers."
            )
        names += [field.strip().lower() for field in pieces[1::2]]
        widths += [len(field) + 2 for field in pieces[1::2]]
        layout.append("%s".join(piece.replace("%", "%%") for piece in pieces[::2]) + "\n")
    # A legacy code page passes through unchanged; models cannot read UTF-16 or a byte-order mark.
    encoding = encoding_of(data)
    return Template("".join(layout), names, widths, "utf-8" if "utf" in encoding else encoding)


def read_marker(header: str, keywords: tuple[str, str], path: Path) -> str:
    cells = header.split()
    if len(cells) != 2 or cells[0].lower() not in keywords or len(cells[1]) != 1:
        raise InputError(
            f"{path}, line 1: expected '{keywords[0]}' and one marker character, such as "
            f"'{keywords[0]} ~'. Correct the line."
        )
    return cells[1]


def format_number(value: float, width: int, force_decimal: bool = False) -> str:
    """The most exact text within `width`, or a longer one if nothing useful fits. That of
    pestpp-ies stands unless another is closer."""
    usual = format_as_pestpp(value, width, force_decimal)
    if "e" not in usual or value == 0 or (len(usual) <= width and float(usual) == value):
        return usual
    # Each keeps its decimal point, without which a Fortran format would imply one.
    room, exponent = width - (value < 0), math.floor(math.log10(abs(value)))
    mantissa, power = f"{value:#.{max(room - 3 - len(f'{exponent:+d}'), 0)}e}".split("e")
    decimal = f"{value:#.{max(room - 2 - max(exponent, 0), 0)}f}"
    texts = (usual, decimal, decimal[:-1], f"{mantissa}e{int(power):+d}")
    errors = {t: abs(float(t) - value) for t in texts if len(t) <= width and "." in t}
    best = min(errors, key=errors.__getitem__, default=usual)
    limit = abs(float(usual) - value) if len(usual) <= width else _TWO_DIGITS * abs(value)
    return best if errors.get(best, limit) < limit else usual


def format_as_pestpp(value: float, width: int, force_decimal: bool = False) -> str:
    """As pestpp-ies, its agents and pestpp-swp write it."""
    size, room = abs(value), width - (value < 0)
    if not math.isfinite(value):
        return " " * (width + 1)
    # pestpp-ies writes no exponent in this range. Outside it, `1.` and `e+04` take 6 characters.
    if force_decimal or 0.01 <= size < 100:
        decimals = room - 1 - (1 if size < 10 else len(str(int(size))))
        kind = "f"
    else:
        decimals, kind = room - 6, "e"
    for places in range(decimals, 0, -1):
        text = f"{value:.{places}{kind}}"
        if len(text) <= width:
            return text
    if kind == "f" or value == 0:
        return f"{value:.0f}"
    mantissa, exponent = f"{value:.1e}".split("e")
    return f"{mantissa.removesuffix('.0')}e{int(exponent):+d}"
