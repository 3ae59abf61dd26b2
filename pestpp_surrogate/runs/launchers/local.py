"""Runs the model on this machine: in copies of its folder, or as a Python function."""

import queue
import time
import traceback
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import pandas as pd

from ...errors import SurrogateError, refuse
from ...pest.control import ControlFile
from ..model_run.model import ModelFunction
from ..model_run.processes import Cancelled
from ..model_run.workspace import Workspaces
from ..protocol import LAST_LINES, Request, Running, RunOutcome
from . import Ended, next_from


class FunctionModel:
    """Gives a function the model's values (after scale and offset), by parameter name."""

    def __init__(self, function: ModelFunction, control: ControlFile) -> None:
        self._function, self._control = function, control
        self._running: dict[Request, float] = {}

    def run(self, request: Request) -> RunOutcome:
        parameters = self._control.parameters
        values = request.row * parameters["scale"] + parameters["offset"]
        given = pd.Series(values, parameters.names, name=request.label)
        self._running[request] = start = time.monotonic()
        try:
            returned = self._function(given)
        except Exception as error:
            evidence = {
                "parameters.csv": given.to_csv().encode(),
                LAST_LINES: traceback.format_exc().encode(),
            }
            return RunOutcome(failure=f"the model function raised {error!r}", evidence=evidence)
        finally:
            del self._running[request]
        outputs = self._in_order(returned).to_numpy(copy=True)
        return RunOutcome(outputs, seconds=time.monotonic() - start)

    def running(self, request: Request) -> Running:
        now = time.monotonic()
        return Running(now - self._running.get(request, now))

    def kill(self, request: Request) -> bool:
        """A Python function cannot be interrupted."""
        return False

    def kill_all(self) -> None:
        """A Python function cannot be interrupted."""

    def remove(self) -> None:
        """There are no files."""

    def _in_order(self, returned: object) -> pd.Series:
        names = self._control.observations.names
        if hasattr(returned, "items"):
            found = pd.Series(dict(returned.items()), dtype=float).rename(lambda n: str(n).lower())
            missing = names.difference(found.index)
            refuse(missing, "the model function", "missing outputs", "Return them.")
            return found[names]
        if not hasattr(returned, "__len__") or len(returned) != len(names):
            raise SurrogateError(
                f"the model function must return {len(names)} values, by name or in order."
            )
        return pd.Series(returned, dtype=float)


class LocalLauncher:
    def __init__(self, model: Workspaces | FunctionModel, workers: int) -> None:
        self._model, self._workers = model, workers
        self._threads = ThreadPoolExecutor(workers)
        self._requests: dict[Future[RunOutcome], Request] = {}
        self._ended: queue.SimpleQueue[Future[RunOutcome]] = queue.SimpleQueue()

    def start(self, requests: Sequence[Request]) -> int:
        taken = requests[: self._workers - len(self._requests)]
        for request in taken:
            future = self._threads.submit(self._model.run, request)
            self._requests[future] = request
            future.add_done_callback(self._ended.put)
        return len(taken)

    def wait(self, seconds: float) -> Ended | None:
        future = next_from(self._ended, seconds)
        if future is None:
            return None
        request = self._requests.pop(future)
        return None if isinstance(future.exception(), Cancelled) else (request, future.result())

    def running(self) -> dict[Request, Running]:
        return {request: self._model.running(request) for request in self._requests.values()}

    def kill(self, request: Request) -> bool:
        return self._model.kill(request)

    def close(self) -> None:
        self._model.kill_all()
        self._threads.shutdown()
        self._model.remove()
