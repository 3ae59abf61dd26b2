"""One copy of the model folder, and one run in it."""

import os
import shutil
import stat
import time
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import SurrogateError
from ..files import patiently
from ..pest.instructions import OutputError
from ..pest.templates import FieldError
from ..text import locate
from .model import Model
from .processes import Launcher, command_line
from .protocol import Outcome, Request

LAST_LINES = "last-lines.txt"
_LOG = "pestpp-surrogate-model.log"
_LAST_BYTES = 8000
_FULL_DISK_BYTES = 4 * 2**20


def copy_files(source: Path, names: list[str], target: Path, keep: bool = False) -> None:
    """Names that end in a slash are folders. Copies are writable, and links are followed."""
    if not keep:
        remove_folder(target)
    target.mkdir(parents=True, exist_ok=True)
    for name in names:
        if name.endswith("/"):
            (target / name).mkdir(parents=True, exist_ok=True)
        else:
            shutil.copyfile(source / name, target / name)
            original = (source / name).stat()
            (target / name).chmod(original.st_mode | stat.S_IWUSR)
            # With the old time, even a coarse clock shows which files a run has written.
            os.utime(target / name, ns=(original.st_atime_ns, original.st_mtime_ns))


def remove_folder(folder: Path) -> None:
    # Windows holds a killed process's files for a moment.
    for pause in (0.2, 1.0, 0.0):
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return
        time.sleep(pause)


class Workspace:
    def __init__(self, model: Model, source: Path, names: list[str], folder: Path) -> None:
        copy_files(source, names, folder)
        self._model, self._source, self._folder = model, source, folder
        self._stamps = {name: self._stamp(name) for name in names if not name.endswith("/")}
        self._commands: dict[str, list[str]] = {}

    def run(self, request: Request, launcher: Launcher) -> Outcome:
        model, folder = self._model, self._folder
        inputs: dict[str, bytes] = {}
        (folder / _LOG).write_bytes(b"")
        try:
            inputs = model.input_files(request.row)
            inputs["run.info"] = (
                f"run_id, {request.number}\ngroup_id, {request.iteration}\ninfo_txt, "
                f"iteration:{request.iteration}  realization:{request.label.upper()}\n"
            ).encode()
            for name, *_ in model.outputs:
                patiently(partial(locate(folder, name).unlink, missing_ok=True))
            for name, content in inputs.items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                patiently(partial((folder / name).write_bytes, content))
            self._run_commands(launcher)
            outputs = self._read_outputs()
        except (FieldError, OutputError) as error:
            if shutil.disk_usage(folder).free < _FULL_DISK_BYTES:
                raise SurrogateError(
                    f"{folder}: the disk is full. Free some space and repeat the command."
                ) from None
            return Outcome(failure=str(error), evidence=inputs | {LAST_LINES: self._last_lines()})
        # One good run shows which files the model writes.
        written = [name for name, stamp in self._stamps.items() if self._stamp(name) != stamp]
        self._stamps = {}
        return Outcome(outputs, written=written)

    def _run_commands(self, launcher: Launcher) -> None:
        limit, start = self._model.seconds, time.monotonic()
        with (self._folder / _LOG).open("ab") as log:
            for command in self._model.commands:
                if command not in self._commands:
                    self._commands[command] = command_line(command, self._folder, self._source)
                left = None if limit is None else limit - (time.monotonic() - start)
                status = launcher.run(self._commands[command], self._folder, log, left)
                if status is None:
                    raise OutputError(f"'{command}' ran past overdue_giveup_minutes")
                if status:
                    raise OutputError(f"'{command}' ended with exit status {status}")

    def _read_outputs(self) -> np.ndarray:
        # The extra place takes values that the control file does not list.
        values = np.full(self._model.output_count + 1, np.nan)
        for name, instructions, places in self._model.outputs:
            path = locate(self._folder, name)
            if not path.is_file():
                raise OutputError(f"the model wrote no {name}")
            values[places] = instructions.read(patiently(path.read_bytes))
        return values[:-1]

    def _last_lines(self) -> bytes:
        with (self._folder / _LOG).open("rb") as log:
            log.seek(max(log.seek(0, 2) - _LAST_BYTES, 0))
            return log.read()

    def _stamp(self, name: str) -> int | None:
        path = self._folder / name
        return path.stat().st_mtime_ns if path.exists() else None
