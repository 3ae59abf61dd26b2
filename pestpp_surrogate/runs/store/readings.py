"""Knows an observation by where the model's output holds it, and not by its name.

That lets stored runs outlive the removal or renaming of observations.
"""

import hashlib
from collections.abc import Iterator

import numpy as np

from ...arrays import Ints
from ...pest.instructions import Instructions
from ...stored.runs import OutputSet
from ..model_run.model import Model

_READS = "![("
_BY_COLUMN = "[(t"
"""These instructions do not depend on what came before them on the line."""


def readings_of(model: Model) -> list[str]:
    """A digest for each observation. Equal digests read the same number from the same output."""
    readings = [""] * (model.output_count + 1)  # The last is for values that are not listed.
    for name, instructions, places in model.outputs:
        for place, reading in zip(places.tolist(), _ways(name, instructions), strict=True):
            readings[place] = reading
    return readings[:-1]


def find_columns(stored: OutputSet, wanted: OutputSet) -> tuple[Ints, list[str]]:
    """The stored column of each wanted one, or -1; and the names that are now read otherwise.

    Those take the column that was read in their new way, or failing that their old one.
    """
    by_name = {name: at for at, name in enumerate(stored.names)}
    by_reading = {reading: at for at, reading in enumerate(stored.readings)}
    found, moved = [], []
    for name, reading in zip(wanted.names, wanted.readings, strict=True):
        at = by_name.get(name, -1)
        if stored.readings and (at < 0 or stored.readings[at] != reading):
            moved += [name] * (at >= 0)
            at = by_reading.get(reading, at)
        found.append(at)
    return np.array(found, int), moved


def relabelled(stored: OutputSet, wanted: OutputSet, found: Ints) -> OutputSet:
    """The stored columns under today's names. The others stay, in case they are wanted again."""
    taken = set(wanted.names)
    names = ["" if name in taken else name for name in stored.names]
    readings = list(stored.readings) or [""] * len(names)
    for name, reading, at in zip(wanted.names, wanted.readings, found.tolist(), strict=True):
        if at >= 0:
            names[at], readings[at] = name, reading
    return OutputSet(names, readings)


def _ways(file: str, instructions: Instructions) -> Iterator[str]:
    """For each named value: the last search, the lines since, and the steps along its line."""
    search, lines, steps = _joined(file, instructions.delimiters), 0, ""
    for _, items in instructions.lines:
        kinds = "".join(kind for kind, *_ in items)
        first_read = next((at for at, kind in enumerate(kinds) if kind in _READS), len(kinds))
        # A marker that is missed before the first value sends the reader on down the file.
        searching = max(kinds.rfind(marker, 0, first_read) for marker in "^~") + 1
        if searching:
            search, lines, steps = _joined(search, lines, items[:searching]), 0, ""
        for kind, text, first, last in items[searching:]:
            if kind == "l":
                lines, steps = lines + first, ""
                continue
            before = "" if kind in _BY_COLUMN else steps
            steps = _joined(search, lines, before, (kind, text * (kind == "~"), first, last))
            if kind in _READS and text != "dum":
                yield steps


def _joined(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()
