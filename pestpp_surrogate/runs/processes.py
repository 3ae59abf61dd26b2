"""Starts the model's commands, without a shell, and makes sure that none outlives the job."""

import os
import re
import shutil
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from ..errors import SurrogateError
from ..text import locate
from . import watchdog

# A group of its own keeps Ctrl-C from the model, which would otherwise look like a failed run.
_DETACHED: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":
    _DETACHED = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
# Ended by a hang-up, an interrupt or a termination, on POSIX, in a shell and on Windows.
_SIGNALLED = (-1, -2, -15, 129, 130, 143, 0xC000013A)


class Cancelled(Exception):
    """The run was ended by us; it says nothing about its parameters."""


def command_line(command: str, *folders: Path) -> list[str]:
    """The command's words, with its program found in one of `folders` or on PATH."""
    # As in pestpp-ies, quotes vanish; unlike there, they hold a name with blanks together.
    found_words = re.findall(r"""(?:"[^"]*"|'[^']*'|\S)+""", command)
    program, *arguments = (re.sub(r"""(["'])(.*?)\1""", r"\2", word) for word in found_words)
    if " " in program and not arguments and not locate(folders[-1], program).exists():
        program, *arguments = program.split()
    if sys.platform != "win32":
        arguments = [argument.replace("\\", "/") for argument in arguments]
    # What lies above the case folder does not lie above its copies.
    arguments = [
        os.path.abspath(folders[-1] / word)
        if word.startswith("..") and (folders[-1] / word).exists()
        else word
        for word in arguments
    ]
    for name in dict.fromkeys([program, program.removesuffix(".exe")]):
        candidates = [str(locate(folder, name)) for folder in folders]
        if not set(name) & set("/\\"):
            candidates.insert(len(candidates) if sys.platform == "win32" else 0, name)
        for candidate in candidates:
            if found := _executable(candidate):
                return [*_interpreter(found), os.path.abspath(found), *arguments]
    if program.lower() in ("python", "python3", "python.exe"):
        return [sys.executable, *arguments]
    raise SurrogateError(
        f"model command '{command}': no program '{program}' that may be run is in the model's "
        "folder or on PATH. Install it, add its folder to PATH, or make it executable."
    )


def _interpreter(program: str) -> list[str]:
    """Like `execvp`, gives a text file with no #! line to the shell."""
    with suppress(OSError), open(program, "rb") as stream:
        start = stream.read(128)
        if sys.platform != "win32" and not start.startswith(b"#!") and b"\0" not in start:
            return ["/bin/sh"]
    return []


def _executable(name: str) -> str | None:
    if sys.platform == "win32" and Path(name).name != name:
        # `which` would look in the current folder first, and find the user's own copy.
        endings = os.environ.get("PATHEXT", ".COM;.EXE;.BAT;.CMD").split(";")
        forms = [name] * (Path(name).suffix.upper() in endings) + [name + end for end in endings]
        return next(filter(os.path.isfile, forms), None)
    return shutil.which(name)


class Launcher:
    """Safe to use from many threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running: set[int] = set()
        self._closed = threading.Event()
        self._watchdog = subprocess.Popen(
            [sys.executable, "-P", watchdog.__file__], stdin=subprocess.PIPE, bufsize=0, **_DETACHED
        )

    def run(
        self, arguments: list[str], folder: Path, log: IO[bytes], seconds: float | None
    ) -> int | None:
        """The exit status, or None if the time ran out."""
        with self._lock:
            if self._closed.is_set():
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
                    "this system, or has a valid #! line."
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
        # A batch system signals the model too, a moment before we hear of it.
        if status != 0 and self._closed.wait(3 if status in _SIGNALLED else 0):
            raise Cancelled
        return status

    def close(self) -> None:
        """Kills what is running."""
        with self._lock:
            self._closed.set()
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
