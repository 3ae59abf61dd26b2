"""What the OBS files of a MODFLOW 6 model record, and which outputs read that directly."""

import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Floats, Ints
from ..pest.instructions import Instructions, OutputError
from ..text import locate
from .coded_files import key_of
from .grids import Mesh
from .simulation import Simulation
from .streams import INFLOW, Streams
from .stresses import Accounts

_STREAM_FLOWS = ("inflow", "outflow", "downstream-flow", "upstream-flow", "ext-outflow")
_MOST_VALUES = 5_000_000
"""Of a CSV file that is imitated."""


@dataclass(frozen=True)
class Record:
    """One line of an OBS file."""

    file: str
    name: str
    kind: str
    place: Any
    """A cell, a reach or a boundary name."""
    package: str | None


def records_of(simulation: Simulation) -> list[Record]:
    return [
        Record(
            file, str(name), kind.lower(), place, own.parent_file and own.parent_file.package_name
        )
        for own in simulation.model.packagelist
        if own.package_type == "obs"
        for file, rows in (own.continuous.get_data() or {}).items()
        for name, kind, place, *_ in rows.tolist()
    ]


def observed_nodes(records: list[Record], mesh: Mesh, streams: dict[str, Streams]) -> set[Any]:
    return {
        (record.package, int(mesh.nodes([record.place])[0]))
        for record in records
        if record.package not in (None, *streams) and isinstance(record.place, tuple)
    }


@dataclass(frozen=True)
class Recorded:
    """Gives sums of a flow model's state, as pairs of positions and weights."""

    mesh: Mesh
    head_at: Callable[[int], tuple[Ints, Floats]]
    """From a node."""
    cells: int
    accounts: Accounts
    streams: dict[str, Streams]

    def series(self, records: list[Record]) -> csr_array:
        """(records, then each package's total; size of the state). Unknown ones are empty."""
        packages = dict.fromkeys(package for package, _, _ in self.accounts.numbers)
        sums = [*map(self._of, records), *(self._flows(own, lambda *_: 1.0) for own in packages)]
        rows = np.repeat(np.arange(len(sums)), [len(at) for at, _ in sums])
        at, weights = (
            np.concatenate([np.zeros(0, int), *part]) for part in zip(*sums, strict=True)
        )
        return csr_array(
            (weights, (rows, at)), (len(sums), self.cells + len(self.accounts.numbers))
        )

    def _of(self, record: Record) -> tuple[Ints, Floats]:
        place, package = record.place, record.package
        if package is None:
            node = int(self.mesh.nodes([place if isinstance(place, tuple) else (place,)])[0])
            if record.kind in ("head", "drawdown") and self.mesh.is_active[node]:
                return self.head_at(node)
        elif package in self.streams:
            return self._of_stream(record, self.streams[package])
        elif isinstance(place, tuple):
            node = int(self.mesh.nodes([place])[0])
            return self._flows(package, lambda _, own: own == node)
        else:
            return self._flows(package, lambda name, _: name == str(place).lower())
        return np.zeros(0, int), np.zeros(0)

    def _of_stream(self, record: Record, streams: Streams) -> tuple[Ints, Floats]:
        package, place = str(record.package), record.place
        is_named = np.array(streams.names) == str(place).lower()
        if isinstance(place, tuple | int):
            is_named[np.ravel(place)[0]] = True
        elif not is_named.any():
            with suppress(ValueError, IndexError):
                is_named[int(float(place)) - 1] = True
        if record.kind not in _STREAM_FLOWS:
            return self._flows(package, lambda _, reach: is_named[reach] * (record.kind == "sfr"))
        shares = streams.upstream_of(np.flatnonzero(is_named))
        shares -= is_named * (record.kind in ("inflow", "upstream-flow"))
        lost = self._flows(package, lambda _, reach: -shares[reach])
        fed = self._flows(package + INFLOW, lambda _, reach: shares[reach])
        return np.r_[lost[0], fed[0]], np.r_[lost[1], fed[1]]

    def _flows(self, package: str, weight: Callable[[str, int], float]) -> tuple[Ints, Floats]:
        found = {
            self.cells + number: float(weight(name, place))
            for (own, name, place), number in self.accounts.numbers.items()
            if own == package
        }
        found = {at: value for at, value in found.items() if value}
        return np.array(list(found), int), np.array(list(found.values()))


def read_directly(
    records: list[Record],
    folder: Path,
    times: Floats,
    instructions: dict[str, tuple[Instructions, Ints]],
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """For each CSV file that instructions read: their outputs, and the record and the time of
    each. They are followed through an imitation of it, whose values number its cells. `times` are
    the ends of MODFLOW's steps, and `instructions` are by the key of their file."""
    for file in dict.fromkeys(record.file for record in records):
        own = np.flatnonzero([record.file == file for record in records])
        found = instructions.get(key_of(locate(folder, file)))
        if found is None or len(own) * len(times) > _MOST_VALUES:
            continue
        codes = -1.0 - np.arange(len(times) * len(own)).reshape(len(times), -1)
        lines = [",".join(["time", *(records[at].name.upper() for at in own)])]
        lines += [",".join(map(str, row)) for row in np.c_[times, codes].tolist()]
        with suppress(OutputError):
            read = -1 - np.array(found[0].read(io.BytesIO("\n".join([*lines, ""]).encode())))
            kept = (found[1] >= 0) & np.isin(read, -1 - codes)
            step, column = np.divmod(read[kept].astype(int), len(own))
            yield found[1][kept], own[column], times[step]
