"""Starts the model's commands, without a shell, and makes sure that none outlives the job."""

import os
import shutil
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from ..errors import SurrogateError
from ..pest.tables import words
from ..text import locate
from . import watchdog

# A group of its own keeps Ctrl-C from the model, which would otherwise look like a failed run.
_DETACHED: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":
    _DETACHED = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}


class Cancelled(Exception):
    """The run was ended by us; it says nothing about its parameters."""


def command_line(command: str, *folders: Path) -> list[str]:
    """The command's words, with its program found in one of `folders` or on PATH."""
    program, *arguments = words(command)
    if sys.platform != "win32":
        arguments = [argument.replace("\\", "/") for argument in arguments]
    for name in dict.fromkeys([program, program.removesuffix(".exe")]):
        candidates = [str(locate(folder, name)) for folder in folders]
        if not set(name) & set("/\\"):
            candidates.insert(len(candidates) if sys.platform == "win32" else 0, name)
        for candidate in candidates:
            if found := _executable(candidate):
                return [os.path.abspath(found), *arguments]
    if program.lower() in ("python", "python3", "python.exe"):
        return [sys.executable, *arguments]
    raise SurrogateError(
        f"model command '{command}': no program '{program}' that may be run is in the model's "
        "folder or on PATH. Install it, add its folder to PATH, or make it executable."
    )


def _executable(name: str) -> str | None:
    # Before Python 3.12, `which` adds Windows's suffixes only to a bare name.
    path = Path(name)
    return shutil.which(name) if path.name == name else shutil.which(path.name, path=path.parent)


class Launcher:
    """Safe to use from many threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running: set[int] = set()
        self._closed = False
        self._watchdog = subprocess.Popen(
            [sys.executable, "-P", watchdog.__file__], stdin=subprocess.PIPE, bufsize=0, **_DETACHED
        )

    def run(
        self, arguments: list[str], folder: Path, log: IO[bytes], seconds: float | None
    ) -> int | None:
        """The exit status, or None if the time ran out."""
        with self._lock:
            if self._closed:
                raise Cancelled
            try:
                process = subprocess.Popen(
                    arguments,
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    **_DETACHED,
                )
            except OSError as error:
                raise SurrogateError(
                    f"cannot start {arguments[0]}: {error.strerror}. Check that it is built for "
                    "this system; a script needs its interpreter in the command or a #! line."
                ) from None
            self._running.add(process.pid)
            self._tell(f"+{process.pid}\n")
        try:
            status = process.wait(seconds)
        except BaseException as error:
            watchdog.kill_tree(process.pid)
            process.wait()
            if not isinstance(error, subprocess.TimeoutExpired):
                raise
            status = None
        finally:
            with self._lock:
                self._running.discard(process.pid)
                self._tell(f"-{process.pid}\n")
        if self._closed and status != 0:
            raise Cancelled
        return status

    def close(self) -> None:
        """Kills what is running."""
        with self._lock:
            self._closed = True
            for pid in self._running:
                watchdog.kill_tree(pid)
                self._tell(f"-{pid}\n")
            assert self._watchdog.stdin is not None
            self._watchdog.stdin.close()
        self._watchdog.wait()

    def _tell(self, line: str) -> None:
        assert self._watchdog.stdin is not None
        with suppress(OSError, ValueError):
            self._watchdog.stdin.write(line.encode())
