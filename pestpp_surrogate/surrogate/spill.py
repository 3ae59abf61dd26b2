"""Keeps a large matrix in a temporary file between its uses.

Each patch has a matrix of runs by runs, but needs it only while it is worked on. Reading it back
takes a hundredth of the time of inverting it again.
"""

import tempfile
import threading
import weakref
from contextlib import suppress
from typing import IO, Literal

import numpy as np

from ..arrays import Floats

LARGE_BYTES = 2**21
"""A matrix of 512 runs."""
_FILES = threading.BoundedSemaphore(128)
"""Half of what macOS lets a process have open."""


class Spilled:
    """Stays in memory if it is small, or if no file can be had. Safe to read from many threads."""

    def __init__(self, matrix: Floats) -> None:
        self._matrix: Floats | None = matrix
        self._shape, self._type, self._lock = matrix.shape, matrix.dtype, threading.Lock()
        # BLAS sums in another order for the other layout.
        self._order: Literal["C", "F"] = "C" if matrix.flags.c_contiguous else "F"
        if matrix.nbytes > LARGE_BYTES and _FILES.acquire(blocking=False):
            weakref.finalize(self, _FILES.release)
            with suppress(OSError):
                self._file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
                self._file.write(matrix.ravel(self._order).data)
                self._file.flush()
                self._matrix = None

    def get(self) -> Floats:
        if self._matrix is not None:
            return self._matrix
        with self._lock:
            self._file.seek(0)
            values = np.fromfile(self._file, self._type)
        return values.reshape(self._shape, order=self._order)
