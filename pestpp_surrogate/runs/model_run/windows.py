"""Starting a model on Windows: Job Objects, and the quoting that batch files need."""

import ctypes
import os
import re
import sys
from typing import Any

import psutil

SUSPENDED = 0x00000004
"""CREATE_SUSPENDED: the process must be in its job before it can start a child."""
_KILL_ON_CLOSE = 0x00002000
"""JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE."""
_EXTENDED_LIMITS = 9
"""JobObjectExtendedLimitInformation."""
_SET_QUOTA_AND_TERMINATE = 0x0100 | 0x0001
"""The access to a process that AssignProcessToJobObject needs."""


class _BasicLimits(ctypes.Structure):
    _fields_ = (
        ("user_times", ctypes.c_int64 * 2),
        ("flags", ctypes.c_uint32),
        ("working_set_sizes", ctypes.c_size_t * 2),
        ("active_processes", ctypes.c_uint32),
        ("affinity", ctypes.c_size_t),
        ("priority_and_scheduling", ctypes.c_uint32 * 2),
    )


class _ExtendedLimits(ctypes.Structure):
    _fields_ = (
        ("basic", _BasicLimits),
        ("io_counters", ctypes.c_uint64 * 6),
        ("memory_sizes", ctypes.c_size_t * 4),
    )


class JobObject:
    """Holds a process and all its descendants, even those whose parent has gone.

    Windows ends them all when the handle closes, which it also does if we are killed.
    """

    def __init__(self, suspended_pid: int) -> None:
        """If a policy forbids jobs, the model runs without, and its tree is ended by search."""
        self._kernel = kernel = _kernel32()
        self._handle = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        process = ctypes.c_void_p(kernel.OpenProcess(_SET_QUOTA_AND_TERMINATE, 0, suspended_pid))
        limits = _ExtendedLimits(_BasicLimits(flags=_KILL_ON_CLOSE))
        kernel.SetInformationJobObject(
            self._handle, _EXTENDED_LIMITS, ctypes.byref(limits), ctypes.sizeof(limits)
        )
        kernel.AssignProcessToJobObject(self._handle, process)
        kernel.CloseHandle(process)
        psutil.Process(suspended_pid).resume()

    def close(self) -> None:
        self._kernel.CloseHandle(self._handle)


def batch_command(arguments: list[str]) -> str:
    """The command line for a batch file.

    Python quotes for blanks only, but `cmd` also splits a path at `&` and the like. With /s it
    removes the outer pair of quotes and no other. An argument that is only an operator stays one.
    """
    words = (
        f'"{word}"'
        if not word or (re.search(r"[\s&^()<>|]", word) and not re.fullmatch(r"[\d&<>|]+", word))
        else word
        for word in arguments[1:]
    )
    line = " ".join([f'"{arguments[0]}"', *words])
    return f'"{os.environ.get("COMSPEC", "cmd.exe")}" /d /s /c "{line}"'


def _kernel32() -> Any:
    if sys.platform != "win32":
        raise OSError("Job Objects exist on Windows only")
    kernel = ctypes.WinDLL("kernel32")
    kernel.CreateJobObjectW.restype = kernel.OpenProcess.restype = ctypes.c_void_p
    return kernel
