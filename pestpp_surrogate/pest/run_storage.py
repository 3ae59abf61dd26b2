"""The run storage files of PEST++: `CASE.rns`, and `CASE.allruns.rns` of version 6.

Little-endian. Four int64 give the number of runs, the bytes of each, and the bytes of the two
lists of names that follow. A run is a status byte, a text, a number, the parameters as the model
got them, and the outputs.
"""

import os
import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from ..errors import InputError
from ..text import decode

TEXT_BYTES = 1001
PREFIX_BYTES = 1 + TEXT_BYTES + 8
FINISHED, FAILED = 1, -1


@dataclass(frozen=True)
class Layout:
    parameters: list[str]
    outputs: list[str]
    starts: range
    """The offset of each run."""


def read_layout(stream: IO[bytes]) -> Layout:
    """Raises ValueError or struct.error for a file of another kind."""
    count, size, *name_sizes = struct.unpack("<4q", stream.read(32))
    if min(count, size, *name_sizes) < 0 or sum(name_sizes) > os.fstat(stream.fileno()).st_size:
        raise ValueError
    parameters, outputs = (
        [decode(name).lower() for name in stream.read(length).split(b"\0")[:-1]]
        for length in name_sizes
    )
    if size < PREFIX_BYTES + 8 * (len(parameters) + len(outputs)):
        raise ValueError
    return Layout(parameters, outputs, range(stream.tell(), stream.tell() + count * size, size))


def read_finished_runs(path: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Model values and outputs, by realization. Labels repeat, and the file may be cut short."""
    labels, rows = [], []
    with path.open("rb") as stream:
        try:
            layout = read_layout(stream)
        except (ValueError, struct.error):
            raise InputError(f"{path}: not a run storage file of PEST++ 5.2 or 6.") from None
        split, width = len(layout.parameters), len(layout.parameters) + len(layout.outputs)
        half_written = _run_being_written(stream, layout)
        for number, start in enumerate(layout.starts):
            stream.seek(start)
            record = stream.read(PREFIX_BYTES + 8 * width)
            if len(record) < PREFIX_BYTES + 8 * width:
                break
            if record[0] == FINISHED and number != half_written:
                text = decode(record[1 : 1 + TEXT_BYTES].partition(b"\0")[0])
                named = re.search(r"realization:(\S+)", text)
                labels.append(named[1].lower() if named else f"run_{number}")
                rows.append(np.frombuffer(record, "<f8", width, PREFIX_BYTES))
    values = np.array(rows).reshape(len(rows), width)
    return (
        pd.DataFrame(values[:, :split], labels, layout.parameters, copy=False),
        pd.DataFrame(values[:, split:], labels, layout.outputs, copy=False),
    )


def _run_being_written(stream: IO[bytes], layout: Layout) -> int | None:
    """A flag after the last run names it."""
    stream.seek(min(layout.starts.stop, os.fstat(stream.fileno()).st_size))
    flag, number = struct.unpack("<bi", stream.read(5).ljust(5, b"\0"))
    return number if flag in (1, 2) else None
