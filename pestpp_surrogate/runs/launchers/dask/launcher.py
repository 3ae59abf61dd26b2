"""Hands runs to the workers of a Dask scheduler.

Each run is tied to one worker. Left to itself, Dask would repeat the run of a worker that dies,
where we could neither count nor limit it.
"""

import asyncio
import logging
import queue
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import distributed

from .... import __version__
from ....errors import SurrogateError
from ....settings import ClusterSettings
from ...folder import ModelFolder
from ...model import Model
from ...protocol import Outcome, Request, Running
from .. import Ended, next_from
from . import worker
from .batch_system import BatchJobs

log = logging.getLogger(__name__)
_ANSWER_SECONDS = 30
"""For the scheduler to answer: Dask's own default."""
_LOOK_SECONDS = 0.25
"""Between looks at which workers there are."""
_GRACE_SECONDS = 20.0
"""When all workers have proved unfit, how long to hope for another. Those started together join
within seconds of each other."""


@dataclass(frozen=True)
class _Launch:
    request: Request
    ticket: str
    """By which the worker knows it."""
    address: str
    start: float


class DaskLauncher:
    def __init__(
        self,
        model: Model,
        folder: ModelFolder,
        where: str | ClusterSettings,
        scratch: str | None,
        store: Path,
    ) -> None:
        self._model, self._folder, self._scratch = model, folder, scratch
        self._job = f"pestpp-surrogate-{uuid.uuid4().hex}"
        self._marker = store / self._job
        self._batch_jobs = None if isinstance(where, str) else BatchJobs(where, store)
        try:
            self._client = distributed.Client(
                self._batch_jobs.cluster if self._batch_jobs else where,
                timeout=_ANSWER_SECONDS,
                set_as_default=False,
            )
        except (OSError, ValueError, TypeError) as error:
            if self._batch_jobs:
                self._batch_jobs.close()
            raise SurrogateError(
                f"cannot reach the Dask scheduler at {where}: {error}. Check the address, that "
                "the scheduler is running, and the TLS settings."
            ) from None
        self._marker.touch()
        self._threads: dict[str, int] = {}
        """Of each worker that is there, by address."""
        self._ready: set[str] = set()
        self._unfit: dict[str, str] = {}
        self._installer: threading.Thread | None = None
        self._launches: dict[Any, _Launch] = {}
        self._events: queue.SimpleQueue[Any] = queue.SimpleQueue()
        """Futures that are done or have lost their worker; None when a worker becomes ready."""
        self._last_look = self._last_hope = 0.0
        self._is_waiting = False

    def start(self, requests: Sequence[Request]) -> int:
        self._look()
        busy = Counter(launch.address for launch in self._launches.values())
        # Thread by thread across the workers, so that a small batch spreads out.
        free = sorted(
            (thread, address)
            for address in self._ready.intersection(self._threads)
            for thread in range(busy[address], self._threads[address])
        )
        for request, (_, address) in zip(requests, free, strict=False):
            ticket = uuid.uuid4().hex
            future = self._client.submit(
                worker.run, self._job, ticket, request, key=f"run-{ticket}", workers=[address]
            )
            self._launches[future] = _Launch(request, ticket, address, time.monotonic())
            future.add_done_callback(self._events.put)
        self._look_for_hope()
        return min(len(requests), len(free))

    def wait(self, seconds: float) -> Ended | None:
        future: Any = next_from(self._events, seconds)
        if future not in self._launches:
            self._look()
            return None
        launch = self._launches.pop(future)
        outcome = self._outcome(future, launch.address)
        with suppress(Exception):
            future.cancel()
        if self._batch_jobs and not outcome.is_lost:
            self._batch_jobs.note_progress()
        return launch.request, replace(outcome, worker=_place(launch.address))

    def running(self) -> dict[Request, Running]:
        now = time.monotonic()
        return {
            launch.request: Running(now - launch.start, _place(launch.address))
            for launch in self._launches.values()
        }

    def kill(self, request: Request) -> bool:
        for launch in self._launches.values():
            if launch.request is request:
                # The worker may be past answering, which must not hold up the others.
                _in_background(self._on_each, [launch.address], worker.kill, launch.ticket)
        return True

    def close(self) -> None:
        _in_background(self._on_each, list(self._threads), worker.uninstall).join(_ANSWER_SECONDS)
        self._client.close()
        if self._batch_jobs:
            self._batch_jobs.close()
        self._marker.unlink(missing_ok=True)

    def _look(self) -> None:
        """Notices workers that have come or gone."""
        if time.monotonic() - self._last_look < _LOOK_SECONDS:
            return
        try:
            self._threads = self._client.nthreads()
        except (OSError, AttributeError):
            raise _scheduler_gone() from None
        self._ready.intersection_update(self._threads)
        if self._batch_jobs:
            self._batch_jobs.note_workers()
        for future, launch in self._launches.items():
            if launch.address not in self._threads:
                self._events.put(future)
        if not self._is_installing():
            new = [a for a in self._threads if a not in self._ready and a not in self._unfit]
            self._installer = _in_background(self._install, new) if new else None
        self._last_look = time.monotonic()

    def _is_installing(self) -> bool:
        return self._installer is not None and self._installer.is_alive()

    def _look_for_hope(self) -> None:
        """While runs wait: replaces batch jobs, and gives up if every worker is unfit."""
        if self._batch_jobs:
            self._batch_jobs.replenish(dict(self._unfit))
        if not self._threads and not self._is_waiting:
            log.info("Waiting for Dask workers to join.")
        self._is_waiting = not self._threads
        if self._batch_jobs or not self._threads or self._threads.keys() - self._unfit.keys():
            self._last_hope = time.monotonic()
        elif time.monotonic() - self._last_hope > _GRACE_SECONDS:
            raise SurrogateError(
                f"no Dask worker can run the model: {self._unfit[next(iter(self._threads))]}. "
                "Each needs this version of pestpp-surrogate, the model's programs and room for "
                "its folder."
            )

    def _install(self, addresses: list[str]) -> None:
        """Brings the model to these workers: from the user's folder if they see it, or else piece
        by piece, each of which passes through the scheduler once for all of them."""
        marker = f"{self._marker.parent.name}/{self._marker.name}"
        setting = __version__, self._model, self._folder, self._scratch, marker
        sees_folder = self._on_each(addresses, worker.prepare, *setting)
        near = [address for address, sees in sees_folder.items() if sees]
        far = [address for address, sees in sees_folder.items() if not sees]
        try:
            for piece in worker.pieces(self._folder) if far else ():
                far = list(self._on_each(far, worker.receive, piece))
        except OSError as error:
            for address in far:
                self._retire(address, error)
            far = []
        self._ready.update(self._on_each(near + far, worker.make_copies))
        self._events.put(None)

    def _on_each(
        self, addresses: list[str], function: Callable[..., Any], *arguments: object
    ) -> dict[str, Any]:
        """The answers of the workers that succeed. The others are retired."""
        if not addresses:
            return {}
        try:
            answers = self._client.run(
                function, self._job, *arguments, workers=addresses, on_error="return"
            )
        except (Exception, asyncio.CancelledError) as error:
            answers = dict.fromkeys(addresses, error)
        errors = {a: answer for a, answer in answers.items() if isinstance(answer, BaseException)}
        for address, reason in errors.items() if function is not worker.uninstall else ():
            self._retire(address, reason)
        return {address: answer for address, answer in answers.items() if address not in errors}

    def _retire(self, address: str, error: BaseException) -> None:
        reason = str(error).rstrip(".") or type(error).__name__
        self._ready.discard(address)
        if address not in self._unfit and self._client.status == "running":
            log.warning("Dask worker %s gets no more runs: %s.", address, reason)
        self._unfit[address] = reason

    def _outcome(self, future: Any, address: str) -> Outcome:
        died = Outcome(failure=f"Dask worker {address} has gone", is_lost=True)
        try:
            return future.result(timeout=_ANSWER_SECONDS) if future.done() else died
        except (distributed.KilledWorker, TimeoutError):
            return died
        except worker.NotInstalled:
            self._ready.discard(address)
            return died
        except (asyncio.CancelledError, distributed.CancelledError):
            raise _scheduler_gone() from None
        except Exception as error:
            self._retire(address, error)
            return replace(died, failure=f"Dask worker {address} could not make it")


def _place(address: str) -> str:
    return f"in a copy of the folder on Dask worker {address}"


def _in_background(function: Callable[..., object], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread


def _scheduler_gone() -> SurrogateError:
    return SurrogateError("the Dask scheduler has gone. Start it again and repeat the command.")
