"""Lets the system page out a large supplied ensemble, which a job needs only row by row."""

import mmap
import tempfile
from contextlib import suppress

import numpy as np

from ..arrays import Floats

_LARGE_BYTES = 2**26


def file_backed(rows: Floats) -> Floats:
    """The same values in a temporary file, if they are many and there is room."""
    if rows.nbytes > _LARGE_BYTES:
        with suppress(OSError), tempfile.TemporaryFile() as stream:
            stream.write(np.ascontiguousarray(rows).data)
            stream.flush()
            return np.ndarray(rows.shape, rows.dtype, mmap.mmap(stream.fileno(), 0))
    return rows


def page_out(rows: Floats) -> None:
    """After a use. They are read from the file again at the next."""
    if isinstance(rows.base, mmap.mmap) and (advice := getattr(mmap, "MADV_DONTNEED", None)):
        rows.base.madvise(advice)  # type: ignore[attr-defined, unused-ignore]
