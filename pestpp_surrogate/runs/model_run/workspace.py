"""One run in a model folder, and the copies that local workers run in."""

import io
import itertools
import os
import queue
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from ...arrays import Floats
from ...errors import SurrogateError
from ...files import patiently
from ...pest.instructions import OutputError
from ...pest.templates import FieldError
from ...text import locate
from ..protocol import LAST_LINES, Request, Running, RunOutcome
from .commands import command_line, missing_programs
from .copies import is_disk_full, make_copy, remove_folder
from .exit_status import exit_status_text
from .folder import ModelFolder
from .model import Model
from .processes import Processes

_LOG = "pestpp-surrogate-model.log"
_LAST_BYTES = 8000
"""Kept of a failed model's screen output: some hundred lines."""


class Workspace:
    """A folder in which one run at a time is made."""

    def __init__(
        self, model: Model, folder: Path, original: Path, root: Path | None, worker: str
    ) -> None:
        """`original` is the user's folder. Nothing is written outside `root`, if there is one."""
        self.worker = worker
        self._model, self.folder, self._original = model, folder, original
        self._root = root and root.resolve()
        self._commands: dict[str, list[str]] = {}

    def run(self, request: Request, processes: Processes, description: str = "") -> RunOutcome:
        """`description` replaces the request's own in `run.info`."""
        # Never in the model's folder, where Windows would keep the model from deleting it.
        with (self._root / _LOG).open("w+b") if self._root else tempfile.TemporaryFile() as screen:
            return self._run(request, processes, description, screen)

    def _run(
        self, request: Request, processes: Processes, description: str, screen: IO[bytes]
    ) -> RunOutcome:
        start, inputs = time.monotonic(), dict[str, bytes]()
        try:
            inputs = self._model.input_files(request.row)
            inputs["run.info"] = (
                f"run_id, {request.number}\ngroup_id, {request.iteration}\n"
                f"info_txt, {description or request.description}\n"
            ).encode()
            for name, *_ in self._model.outputs:
                patiently(partial(self._own(name, locate(self.folder, name)).unlink, True))
            for name, content in inputs.items():
                patiently(partial(self._own(name).write_bytes, content))
            self._run_commands(request, processes, screen)
            outputs = self._read_outputs()
        except (FieldError, OutputError) as error:
            screen.seek(max(screen.seek(0, os.SEEK_END) - _LAST_BYTES, 0))
            last_lines = screen.read()
            if is_disk_full(self.folder, last_lines):
                raise SurrogateError(
                    f"{self.folder}: the disk is full, or your quota is. Free some space, or name "
                    "another disk in the setting scratch, and repeat the command."
                ) from None
            evidence = inputs | {LAST_LINES: last_lines}
            return RunOutcome(failure=str(error), evidence=evidence, worker=self.worker)
        return RunOutcome(outputs, seconds=time.monotonic() - start, worker=self.worker)

    def _own(self, name: str, path: Path | None = None) -> Path:
        """The file to replace: a link's target if that is ours too, so that the link lives on."""
        path = path or self.folder / name
        if self._root and not path.parent.resolve().is_relative_to(self._root):
            raise SurrogateError(
                f"model file {name} lies in a folder that all workers share, where they would "
                "overwrite each other's and your own. Take that folder out of share or ignore."
            )
        if os.path.islink(path):
            target = Path(os.path.realpath(path))
            if target.is_relative_to(self._root or self.folder.resolve()):
                path = target
            else:
                path.unlink()
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def _run_commands(self, request: Request, processes: Processes, screen: IO[bytes]) -> None:
        with ExitStack() as whole_run:
            for command in self._model.commands:
                if command not in self._commands:
                    self._commands[command] = command_line(command, self.folder, self._original)
                words = self._commands[command]
                status = processes.run(words, self.folder, screen, request, whole_run=whole_run)
                if status:
                    raise OutputError(f"'{command}' ended with {exit_status_text(status)}")

    def _read_outputs(self) -> Floats:
        # The extra place takes values that the control file does not list.
        values = np.full(self._model.output_count + 1, np.nan)
        for name, instructions, places in self._model.outputs:
            path = locate(self.folder, name)
            if not path.is_file():
                raise OutputError(f"the model wrote no {name}")
            with patiently(partial(io.FileIO, path)) as raw, io.BufferedReader(raw) as stream:
                values[places] = instructions.read(stream)
        return values[:-1]


class Copy(Workspace):
    """A worker's own copy of the model folder. Its first good run shows what the model writes."""

    def __init__(self, model: Model, folder: ModelFolder, source: Path, root: Path) -> None:
        place = folder.place(root)
        remove_folder(root)
        make_copy(folder, source, place)
        super().__init__(model, place, Path(folder.path), root, f"in the copy {place}")
        self._times: dict[str, int] | None = self._change_times()

    def run(self, request: Request, processes: Processes, description: str = "") -> RunOutcome:
        outcome = super().run(request, processes, description)
        if self._times is not None and outcome.outputs is not None:
            before, after, self._times = self._times, self._change_times(), None
            changed = (name for name in before | after if before.get(name) != after.get(name))
            outcome.written.extend(name for name in changed if name in before or name[:3] == "../")
        return outcome

    def _change_times(self) -> dict[str, int]:
        times, here = {}, self.folder.resolve()
        for folder, subfolders, files in os.walk(self._root or here):
            # Unlike symbolic links, the junctions of Windows would be followed.
            paths = (Path(folder, name) for name in subfolders)
            subfolders[:] = [path.name for path in paths if path.resolve() == path]
            start = Path(os.path.relpath(folder, here))
            for name in set(files) - {_LOG}:
                times[(start / name).as_posix()] = os.lstat(Path(folder, name)).st_mtime_ns
        return times


class Workspaces:
    """Runs requests from any number of threads, each in a copy made when first needed."""

    def __init__(self, model: Model, folder: ModelFolder, source: Path, root: Path) -> None:
        """The copies are made from the files in `source`, and go under `root`."""
        self._model, self._folder, self._source, self._root = model, folder, source, root
        self._idle: queue.SimpleQueue[Copy] = queue.SimpleQueue()
        self._numbers = itertools.count(1)
        self._running: dict[Request, tuple[float, str]] = {}
        self._processes = Processes()

    def add_copy(self) -> None:
        """Ahead of need, and with a look at whether this machine has the model's programs."""
        copy = self._new_copy()
        if faults := missing_programs(self._model.commands, copy.folder, Path(self._folder.path)):
            raise SurrogateError(faults[0])
        self._idle.put(copy)

    def run(self, request: Request) -> RunOutcome:
        try:
            copy = self._idle.get_nowait()
        except queue.Empty:
            copy = self._new_copy()
        self._running[request] = time.monotonic(), copy.worker
        try:
            return copy.run(request, self._processes)
        finally:
            del self._running[request]
            self._idle.put(copy)

    def running(self, request: Request) -> Running:
        """The time that it takes to make a copy is not the run's."""
        now = time.monotonic()
        start, worker = self._running.get(request, (now, ""))
        return Running(now - start, worker)

    def kill(self, request: Request) -> bool:
        self._processes.kill(request)
        return True

    def kill_all(self) -> None:
        self._processes.close()

    def remove(self) -> None:
        remove_folder(self._root)

    def _new_copy(self) -> Copy:
        return Copy(self._model, self._folder, self._source, self._root / str(next(self._numbers)))
