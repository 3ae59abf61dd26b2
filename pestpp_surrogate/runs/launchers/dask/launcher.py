"""Hands runs to the workers of a Dask scheduler.

Each run is tied to one worker. Left to itself, Dask would repeat the run of a worker that dies,
where we could neither count nor limit it.
"""

import asyncio
import logging
import queue
import time
import uuid
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import distributed

from ....errors import SurrogateError
from ....settings import ClusterSettings
from ...model_run.folder import ModelFolder
from ...model_run.model import Model
from ...protocol import Request, Running, RunOutcome, Worker
from ...store.run_store import RunStore
from .. import Ended, next_from
from . import worker
from .batch_system import BatchJobs
from .installer import Installer, in_background

log = logging.getLogger(__name__)
_ANSWER_SECONDS = 30
"""For the scheduler to answer: Dask's own default."""
_LOOK_SECONDS = 0.25
"""Between looks at which workers there are."""
_SILENCE_SECONDS = 30.0
"""A worker reports to its scheduler every few seconds. After this long it is taken for frozen."""
_PREFIX = "Dask worker "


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
        store: RunStore,
    ) -> None:
        self._job = f"pestpp-surrogate-{uuid.uuid4().hex}"
        self._marker = store.folder / self._job
        self._batch_jobs = None if isinstance(where, str) else BatchJobs(where, store.folder)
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
        self._silent: set[str] = set()
        self._launches: dict[Any, _Launch] = {}
        self._events: queue.SimpleQueue[Any] = queue.SimpleQueue()
        """Futures that are done or have lost their worker; None when a worker becomes ready."""
        self._killed: set[Request] = set()
        self._last_look = 0.0
        shipment = worker.Shipment(
            model=model,
            folder=folder.in_use(),
            scratch=scratch,
            marker=f"{store.folder.name}/{self._job}",
            watched=[name for name in store.fingerprint.of_model if name in folder.files],
        )
        self._installer = Installer(
            self._client, self._job, shipment, partial(self._events.put, None)
        )

    def workers(self) -> list[Worker]:
        self._look()
        busy = Counter(launch.address for launch in self._launches.values())
        found, ready, unfit = [], self._installer.ready, self._installer.unfit
        for address, threads in self._threads.items():
            is_ready = address in ready and address not in self._silent
            found.append(
                Worker(
                    _PREFIX + address,
                    host=urlsplit(address).hostname or "",
                    free=max(threads - busy[address], 0) * is_ready,
                    is_ready=is_ready,
                    unfit=unfit.get(address, ""),
                    differing=ready.get(address, {}),
                )
            )
        if self._batch_jobs:
            self._batch_jobs.replenish(dict(unfit))
            found += [Worker(name, is_ready=False) for name in self._batch_jobs.awaited()]
        return found

    def start(self, requests: Sequence[Request]) -> int:
        for request in requests:
            ticket, address = uuid.uuid4().hex, request.worker.removeprefix(_PREFIX)
            future = self._client.submit(
                worker.run, self._job, ticket, request, key=f"run-{ticket}", workers=[address]
            )
            self._launches[future] = _Launch(request, ticket, address, time.monotonic())
            future.add_done_callback(self._events.put)
        return len(requests)

    def set_aside(self, worker: str, reason: str) -> None:
        self._installer.unfit[worker.removeprefix(_PREFIX)] = reason

    def expect_return(self) -> None:
        """The user's workers stay anyway, and ours cannot outlive their scheduler."""

    def wait(self, seconds: float) -> Ended | None:
        future: Any = next_from(self._events, seconds)
        if future not in self._launches:
            self._look()
            return None
        launch = self._launches.pop(future)
        outcome = self._outcome(future, launch.address)
        if not future.done():
            # A frozen worker that wakes must not go on with a run that has gone elsewhere.
            in_background(self._installer.call, launch.address, worker.kill, launch.ticket)
        with suppress(Exception):
            future.cancel()
        self._killed.discard(launch.request)
        if self._batch_jobs and outcome.outputs is not None:
            self._batch_jobs.note_progress()
        return launch.request, replace(outcome, worker=_place(launch.address))

    def running(self) -> dict[Request, Running]:
        now = time.monotonic()
        return {
            launch.request: Running(now - launch.start, _place(launch.address))
            for launch in self._launches.values()
            if launch.request not in self._killed
        }

    def kill(self, request: Request) -> bool:
        for launch in self._launches.values():
            if launch.request is request:
                self._killed.add(request)
                # The worker may be past answering, which must not hold up the others.
                in_background(self._installer.call, launch.address, worker.kill, launch.ticket)
        return True

    def close(self) -> None:
        self._installer.uninstall(_ANSWER_SECONDS)
        self._client.close()
        if self._batch_jobs:
            self._batch_jobs.close()
        self._marker.unlink(missing_ok=True)

    def _look(self) -> None:
        """Notices workers that have come, gone or fallen silent."""
        if time.monotonic() - self._last_look < _LOOK_SECONDS:
            return
        try:
            roll = self._client.run_on_scheduler(worker.roll_call)
        except (OSError, AttributeError):
            raise _scheduler_gone() from None
        except ImportError:
            raise SurrogateError(
                "the Dask scheduler lacks this version of pestpp-surrogate. Install it there."
            ) from None
        self._threads = {address: threads for address, (threads, _) in roll.items()}
        silent = {address for address, (_, seconds) in roll.items() if seconds > _SILENCE_SECONDS}
        for address in sorted(silent - self._silent):
            log.warning("Dask worker %s is silent, and gets no runs until it answers.", address)
        self._silent = silent
        self._installer.serve(self._threads.keys() - silent)
        if self._batch_jobs:
            self._batch_jobs.note_workers()
        for future, launch in self._launches.items():
            if launch.address not in self._threads or launch.address in silent:
                self._events.put(future)
        self._last_look = time.monotonic()

    def _outcome(self, future: Any, address: str) -> RunOutcome:
        died = RunOutcome(failure=f"Dask worker {address} has gone", is_lost=True)
        try:
            return future.result(timeout=_ANSWER_SECONDS) if future.done() else died
        except (distributed.KilledWorker, TimeoutError):
            return died
        except worker.NotInstalled:
            self._installer.forget(address)
            return died
        except (asyncio.CancelledError, distributed.CancelledError):
            raise _scheduler_gone() from None
        except Exception as error:
            self._installer.retire(address, error)
            return replace(died, failure=f"Dask worker {address} could not make it")


def _place(address: str) -> str:
    return f"in a copy of the folder on Dask worker {address}"


def _scheduler_gone() -> SurrogateError:
    return SurrogateError("the Dask scheduler has gone. Start it again and repeat the command.")
