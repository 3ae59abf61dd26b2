"""Starts the model's processes, and makes sure that none outlives the job."""

import subprocess
import sys
import threading
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext, suppress
from pathlib import Path
from typing import IO, Any

from ...errors import SurrogateError
from . import watchdog, windows
from .commands import BATCH_SUFFIXES

# A group of its own keeps Ctrl-C from the model, which would otherwise look like a failed run.
_DETACHED: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":
    _DETACHED = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
_SIGNALLED = (-1, -2, -15, 129, 130, 143, 0xC000013A)
"""Ended by a hang-up, an interrupt or a termination, on POSIX, in a shell and on Windows."""
_SIGNAL_DELAY_SECONDS = 3
"""A batch system signals the model too, and we hear of it well within this time."""


class Cancelled(Exception):
    """The run was ended by us; it says nothing about its parameters."""


class Processes:
    """Safe to use from many threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._owners: dict[int, object] = {}
        self._killed: set[object] = set()
        self._closed = threading.Event()
        self._watchdog = subprocess.Popen(
            [sys.executable, "-P", watchdog.__file__], stdin=subprocess.PIPE, bufsize=0, **_DETACHED
        )

    def run(
        self,
        arguments: list[str],
        folder: Path,
        log: IO[bytes],
        owner: object = None,
        *,
        whole_run: ExitStack | None = None,
    ) -> int:
        """The exit status. `owner` is the name by which `kill` knows the process.

        Windows ends what the process leaves running, but only when `whole_run` closes: as under
        PEST++, one command may start a helper for the next.
        """
        with ExitStack() as stack:
            with self._lock:
                if self._closed.is_set() or owner in self._killed:
                    raise Cancelled
                process = _started(arguments, folder, log)
                (whole_run or stack).enter_context(_contained(process.pid))
                self._owners[process.pid] = owner
                self._tell(f"+{process.pid}\n")
            stack.callback(self._forget, process.pid)
            try:
                status = process.wait()
            except BaseException:
                watchdog.kill_tree(process.pid)
                process.wait()
                raise
        delay = _SIGNAL_DELAY_SECONDS if status in _SIGNALLED else 0
        if status != 0 and (owner in self._killed or self._closed.wait(delay)):
            raise Cancelled
        return status

    def kill(self, owner: object) -> None:
        """Ends the owner's process with all its descendants, and any that it would start later."""
        with self._lock:
            self._killed.add(owner)
            for pid in [pid for pid, other in self._owners.items() if other == owner]:
                watchdog.kill_tree(pid)

    def close(self) -> None:
        """Kills what is running."""
        with self._lock:
            self._closed.set()
            for pid in self._owners:
                watchdog.kill_tree(pid)
                self._tell(f"-{pid}\n")
            assert self._watchdog.stdin is not None
            self._watchdog.stdin.close()
        self._watchdog.wait()

    def _forget(self, pid: int) -> None:
        with self._lock:
            del self._owners[pid]
            self._tell(f"-{pid}\n")

    def _tell(self, line: str) -> None:
        assert self._watchdog.stdin is not None
        with suppress(OSError, ValueError):
            self._watchdog.stdin.write(line.encode())


def _contained(pid: int) -> AbstractContextManager[object]:
    return closing(windows.JobObject(pid)) if sys.platform == "win32" else nullcontext()


def _started(arguments: list[str], folder: Path, log: IO[bytes]) -> "subprocess.Popen[bytes]":
    command: str | list[str] = arguments
    options = _DETACHED
    if sys.platform == "win32":
        options = {"creationflags": _DETACHED["creationflags"] | windows.SUSPENDED}
        if arguments[0].lower().endswith(BATCH_SUFFIXES):
            command = windows.batch_command(arguments)
    try:
        return subprocess.Popen(
            command, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options
        )
    except OSError as error:
        raise SurrogateError(
            f"cannot start {arguments[0]}: {(error.strerror or '').rstrip('.')}. Check that it is "
            "built for this system. A script needs a #! line, or its interpreter in the command."
        ) from None
