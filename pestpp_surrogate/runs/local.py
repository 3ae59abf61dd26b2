"""Runs the model on this machine: in copies of its folder, or as a Python function."""

import itertools
import queue
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import SurrogateError, refuse
from ..pest.control import ControlFile
from .model import Model
from .processes import Launcher
from .protocol import Outcome, Request, Watcher
from .workspace import LAST_LINES, Workspace, remove_folder

ModelFunction = Callable[[pd.Series], Any]
POLL_SECONDS = 0.25


class Workspaces:
    """Runs requests from any number of threads, each in a copy made when first needed."""

    def __init__(self, model: Model, source: Path, names: list[str], root: Path) -> None:
        self._template, self._root = (model, source, names), root
        self._idle: queue.SimpleQueue[Workspace] = queue.SimpleQueue()
        self._numbers = itertools.count(1)
        self._launcher = Launcher()

    def run(self, request: Request) -> Outcome:
        try:
            workspace = self._idle.get_nowait()
        except queue.Empty:
            workspace = Workspace(*self._template, self._root / str(next(self._numbers)))
        try:
            return workspace.run(request, self._launcher)
        finally:
            self._idle.put(workspace)

    def cancel(self) -> None:
        self._launcher.close()

    def remove(self) -> None:
        remove_folder(self._root)


class FunctionModel:
    """Gives a function the model's values (after scale and offset), by parameter name."""

    def __init__(self, function: ModelFunction, control: ControlFile) -> None:
        self._function, self._control = function, control

    def run(self, request: Request) -> Outcome:
        parameters, names = self._control.parameters, self._control.observations.names
        values = request.row * parameters["scale"] + parameters["offset"]
        given = pd.Series(values, parameters.names, name=request.label)
        try:
            returned = self._function(given)
        except Exception as error:
            evidence = {
                "parameters.csv": given.to_csv().encode(),
                LAST_LINES: traceback.format_exc().encode(),
            }
            return Outcome(failure=f"the model function raised {error!r}", evidence=evidence)
        if hasattr(returned, "items"):
            found = pd.Series(dict(returned.items()), dtype=float).rename(lambda n: str(n).lower())
            refuse(
                names.difference(found.index),
                "the model function",
                "missing outputs",
                "Return them.",
            )
            return Outcome(found[names].to_numpy())
        if not hasattr(returned, "__len__") or len(returned) != len(names):
            raise SurrogateError(
                f"the model function must return {len(names)} values, by name or in order."
            )
        return Outcome(pd.Series(returned, dtype=float).to_numpy(copy=True))

    def cancel(self) -> None:
        """A Python function cannot be interrupted."""

    def remove(self) -> None:
        """There are no files."""


class LocalExecutor:
    def __init__(self, model: Workspaces | FunctionModel, workers: int) -> None:
        self._model, self._workers = model, workers
        self._pool = ThreadPoolExecutor(workers)

    def execute(self, requests: list[Request], watcher: Watcher) -> None:
        waiting, aborted = iter(requests), threading.Event()

        def work() -> None:
            while (
                not aborted.is_set() and watcher.wants_more() and (request := next(waiting, None))
            ):
                watcher.finished(request, self._model.run(request))

        running: set[Future[None]] = {self._pool.submit(work) for _ in range(self._workers)}
        try:
            while running:
                done, running = wait(running, POLL_SECONDS, FIRST_COMPLETED)
                for future in done:
                    future.result()
                watcher.wants_more()
        finally:
            aborted.set()

    def close(self) -> None:
        self._model.cancel()
        self._pool.shutdown()
        self._model.remove()
