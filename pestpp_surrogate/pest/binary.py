"""PEST's binary matrices: sparse (.jcb, .jco, in both layouts) and dense (.bin).

pyEMU returns part of a truncated dense file without a word, and cannot keep a covariance sparse.
"""

import struct
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse

from ..arrays import Floats
from ..errors import InputError
from ..text import decode, read_bytes

SUFFIXES = (".jcb", ".jco", ".bin")
_ENTRY = np.dtype([("row", "<i4"), ("column", "<i4"), ("value", "<f8")])
_OLD_ENTRY = np.dtype([("index", "<i4"), ("value", "<f8")])
_NAME_BYTES = 200
"""Of every name in the layout of PEST++. PEST's older one has 12 for columns and 20 for rows."""
_MOST_SPARSE_COLUMNS = 1_000_000
"""Beyond this pestpp-ies writes the dense layout, whatever the suffix, and so do we."""


class _Cursor:
    def __init__(self, path: Path) -> None:
        self.path, self.data, self.at = path, read_bytes(path), 0

    def take(self, kind: np.dtype | str, count: int) -> np.ndarray:
        size = np.dtype(kind).itemsize * count
        if count < 0 or self.at + size > len(self.data):
            raise self.damaged()
        self.at += size
        return np.frombuffer(self.data, kind, count, self.at - size)

    def name(self, size: int) -> str:
        return decode(self.take("u1", size).tobytes().replace(b"\0", b" ")).strip().lower()

    def damaged(self) -> InputError:
        return InputError(
            f"{self.path}: truncated, or not a PEST binary matrix. Write or copy it again."
        )


def read_binary(path: Path) -> tuple[list[str], list[str], Floats | scipy.sparse.coo_array]:
    """Row names, column names and values. The header, not the suffix, tells the layout."""
    cursor = _Cursor(path)
    columns, rows, entries = map(int, cursor.take("<i4", 3))
    if columns == 0 and rows < 0 and rows == entries:
        return _read_dense(cursor, -rows)
    if columns < 0:
        columns, rows, sizes = -columns, -rows, (12, 20)
        found = cursor.take(_OLD_ENTRY, entries)
        column, row = np.divmod(found["index"] - 1, max(rows, 1))
    else:
        sizes = (_NAME_BYTES, _NAME_BYTES)
        found = cursor.take(_ENTRY, entries)
        row, column = found["row"], found["column"]
    column_names = [cursor.name(sizes[0]) for _ in range(columns)]
    row_names = [cursor.name(sizes[1]) for _ in range(rows)]
    try:
        values = scipy.sparse.coo_array((found["value"], (row, column)), shape=(rows, columns))
    except ValueError:
        raise cursor.damaged() from None
    return row_names, column_names, values


def _read_dense(cursor: _Cursor, columns: int) -> tuple[list[str], list[str], Floats]:
    column_names = [cursor.name(size) for size in cursor.take("<i4", columns).tolist()]
    row_names, rows = [], []
    while cursor.at < len(cursor.data):
        row_names.append(cursor.name(int(cursor.take("<i4", 1)[0])))
        rows.append(cursor.take("<f8", columns))
    return row_names, column_names, np.array(rows).reshape(len(rows), columns)


def write_dense(stream: IO[bytes], rows: list[str], columns: list[str], values: Floats) -> None:
    names = [name.encode() for name in columns]
    stream.write(struct.pack("<3i", 0, -len(names), -len(names)))
    stream.write(np.array([len(name) for name in names], "<i4").tobytes() + b"".join(names))
    for label, row in zip(map(str.encode, rows), values, strict=True):
        stream.write(struct.pack("<i", len(label)) + label + row.astype("<f8").tobytes())


def write_sparse(stream: IO[bytes], rows: list[str], columns: list[str], values: Floats) -> None:
    if len(columns) > _MOST_SPARSE_COLUMNS or values.size >= 2**31:
        write_dense(stream, rows, columns, values)
        return
    stream.write(struct.pack("<3i", len(columns), len(rows), np.count_nonzero(values)))
    for number, row in enumerate(values):
        filled = np.flatnonzero(row)
        entries = np.empty(len(filled), _ENTRY)
        entries["row"], entries["column"], entries["value"] = number, filled, row[filled]
        stream.write(entries.tobytes())
    for name in (*columns, *rows):
        stream.write(name.encode()[:_NAME_BYTES].ljust(_NAME_BYTES))
