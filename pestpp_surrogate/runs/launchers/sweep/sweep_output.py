"""Reads what `pestpp-swp` has finished so far, from files that it may still be writing.

It writes its output file only after each chunk of 500 runs. Until then they are in its own run
file, `CASE.rns`, which is all that a stopped sweep leaves of them.
"""

import re
import struct
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from ....arrays import Floats
from ....errors import InputError
from ....pest.run_storage import FAILED, FINISHED, PREFIX_BYTES, read_layout
from ....pest.tables import numbers
from ....text import decode, split_lines

Results = dict[str, Floats | None]
"""Outputs by run id; None for a failed run."""
_FAILED_VALUE = -1e100
"""Fills the row of a failed run in a binary output file."""
_COMPARED_PARAMETERS = 200
"""Enough to tell any two realizations apart, and quick for any number of parameters."""
_CLEAR_MARGIN = 5.0
"""Templates round the parameters in the run file. A run is known if the nearest realization is
this many times nearer than the next; otherwise it has to wait for the output file."""


def read_output(path: Path, names: pd.Index) -> Results:
    """Leaves out a last row that is cut short."""
    if not path.exists():
        return {}
    read = _read_dense if path.name.lower().endswith("bin") else _read_csv
    try:
        return read(path.read_bytes(), names)
    except (KeyError, ValueError):
        raise InputError(
            f"{path}: not the output of pestpp-swp for this control file. Put the file there as "
            "pestpp-swp wrote it."
        ) from None


def _read_csv(data: bytes, names: pd.Index) -> Results:
    lines = split_lines(decode(data).rpartition("\n")[0] + "\n")
    header, *rows = ([cell.strip().lower() for cell in line.split(",")] for line in lines)
    if not rows:
        return {}
    if header[1:3] != ["input_run_id", "failed_flag"]:
        raise ValueError
    # A group may share an observation's name; the observation is the later column.
    place = {name: column for column, name in enumerate(header)}
    columns = [place[name] for name in names]
    return {
        row[1]: numbers([row[column] for column in columns]) if row[2] == "0" else None
        for row in rows
        if len(row) > 2 and (row[2] != "0" or len(row) >= len(header))
    }


def _read_dense(data: bytes, names: pd.Index) -> Results:
    """Unlike the reader of ensembles, keeps the whole rows of a file that is cut short."""
    found: Results = {}
    if len(data) >= 12 and struct.unpack_from("<3i", data) != (0, -len(names), -len(names)):
        raise ValueError
    with suppress(struct.error):
        sizes = struct.unpack_from(f"<{len(names)}I", data, 12)
        at = 12 + 4 * len(names)
        header = struct.unpack_from("".join(f"{size}s" for size in sizes), data, at)
        place = {decode(name).strip().lower(): column for column, name in enumerate(header)}
        columns, at = [place[name] for name in names], at + sum(sizes)
        while True:
            layout = struct.Struct(f"<{struct.unpack_from('<I', data, at)[0]}s{8 * len(names)}s")
            label, values = layout.unpack_from(data, at + 4)
            row, at = np.frombuffer(values, "<f8")[columns], at + 4 + layout.size
            found[decode(label).strip().lower()] = None if (row == _FAILED_VALUE).all() else row
    return found


class RunFile:
    """The run file of one sweep. It holds no run ids, so runs are known by their parameters."""

    def __init__(self, path: Path, offered: pd.DataFrame, outputs: pd.Index, digits: int) -> None:
        """`offered` holds the model's values by run id. Outputs are rounded to `digits`, as in
        the output file, so that it makes no difference which of the two a run is read from."""
        self._path, self._outputs, self._digits = path, outputs, digits
        spread = np.ptp(offered.to_numpy(), axis=0)
        varying = np.flatnonzero(spread) if spread.any() else np.arange(len(spread))
        self._offered = offered.iloc[:, varying[:: 1 + len(varying) // _COMPARED_PARAMETERS]]
        self._ids: dict[bytes, str] = {}

    def read(self, wanted: set[str]) -> tuple[Results, list[str]]:
        """The wanted runs that have ended, and the id of each run in the file ("" if unknown)."""
        found: Results = {}
        ids = []
        # The file may be absent, half written, or of a version with another layout.
        with suppress(OSError, struct.error, ValueError, KeyError), self._path.open("rb", 0) as rns:
            layout = read_layout(rns)
            parameters, outputs = _places(layout.parameters), _places(layout.outputs)
            compared = [parameters[name] for name in self._offered.columns]

            def values_at(start: int, length: int) -> Floats:
                rns.seek(start + PREFIX_BYTES)
                return np.frombuffer(rns.read(8 * length), "<f8", length)

            for start in layout.starts:
                rns.seek(start)
                (status,) = struct.unpack("b", rns.read(1))
                ids.append(self._id_of(values_at(start, len(parameters))[compared]))
                # A flag after the last run is set while any run is being written.
                rns.seek(layout.starts.stop)
                if ids[-1] in wanted and status == FAILED:
                    found[ids[-1]] = None
                elif ids[-1] in wanted and status == FINISHED and rns.read(1) == b"\0":
                    row = values_at(start + 8 * len(parameters), len(outputs))
                    texts = (f"{row[outputs[name]]:.{self._digits}g}" for name in self._outputs)
                    found[ids[-1]] = np.array([float(text) for text in texts])
        return found, ids

    def _id_of(self, values: Floats) -> str:
        if values.tobytes() not in self._ids:
            offered = self._offered.to_numpy()
            scale = np.abs(offered) + np.abs(values) + np.finfo(float).tiny
            distances = np.max(np.abs(offered - values) / scale, axis=1)
            nearest, runner_up = np.sort(np.r_[distances, 1.0])[:2]
            is_clear = _CLEAR_MARGIN * nearest < runner_up
            self._ids[values.tobytes()] = self._offered.index[distances.argmin()] * int(is_clear)
        return self._ids[values.tobytes()]


def run_under_way(run_info: Path) -> tuple[int, int] | None:
    """The place in the run file, and a stamp, of the last run that was started in this folder."""
    with suppress(OSError):
        if found := re.match(rb"run_id, *(\d+)", run_info.read_bytes()):
            return int(found[1]), run_info.stat().st_mtime_ns
    return None


def _places(names: list[str]) -> dict[str, int]:
    return {name: at for at, name in enumerate(names)}
