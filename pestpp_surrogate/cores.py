"""How the numerical work uses the machine's cores and memory."""

import ctypes
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, so that the limit reaches it)
from threadpoolctl import threadpool_limits

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_THREADS = 4
"""Each thread holds arrays of the size of the ensemble."""
_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
_TRIM_SECONDS = 0.5
"""Between releases in a loop, since pages that are taken again cost time."""
_last_trim = 0.0


def available_cores() -> int:
    """Those that a batch system has granted, where it says."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@contextmanager
def serial_algebra() -> Iterator[None]:
    """NumPy's and SciPy's thread pools slow each other down on small matrices, and their sums
    depend on the number of cores. Whole tasks go to `in_parallel` instead."""
    with threadpool_limits(1, user_api="blas"):
        yield


def release_memory(*, only_if_due: bool = False) -> None:
    """glibc keeps freed arrays of up to 32 MB, for each thread apart, and a batch system counts
    them against the job."""
    global _last_trim
    if _TRIM and not (only_if_due and time.monotonic() - _last_trim < _TRIM_SECONDS):
        _TRIM(0)
        _last_trim = time.monotonic()


def in_parallel(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    items = list(items)
    release_memory(only_if_due=True)
    if (threads := min(available_cores(), _MOST_THREADS, len(items))) < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))
