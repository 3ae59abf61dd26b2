"""Brings the model to Dask workers, in threads, so that a frozen one holds up no other."""

import asyncio
import logging
import queue
import threading
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

from .... import __version__
from . import worker

log = logging.getLogger(__name__)
_LOOK_SECONDS = 0.25
"""Between looks at whether a worker that owes an answer has fallen silent."""
_FAULTS = (Exception, asyncio.CancelledError)


class Installer:
    def __init__(
        self, client: Any, job: str, shipment: worker.Shipment, wake: Callable[[], None]
    ) -> None:
        """`wake` is called when a worker has become ready, or unfit."""
        self._client, self._job, self._shipment, self._wake = client, job, shipment, wake
        self.ready: dict[str, dict[str, str]] = {}
        """By address: the watched files that the user had changed by the time of its copy."""
        self.unfit: dict[str, str] = {}
        self._answering: Collection[str] = ()
        self._begun: set[str] = set()
        self._far: queue.SimpleQueue[str] = queue.SimpleQueue()
        """Workers that do not see the user's folder, and wait for its pieces."""
        self._shipping = threading.Lock()

    def serve(self, answering: Collection[str]) -> None:
        """Begins on those of the workers that are new."""
        self._answering = answering
        for address in set(answering) - self._begun:
            self._begun.add(address)
            in_background(self._install, address)

    def forget(self, address: str) -> None:
        """It has lost the model, or part of it."""
        self.ready.pop(address, None)
        self._begun.discard(address)

    def retire(self, address: str, error: BaseException) -> None:
        reason = str(error).rstrip(".") or type(error).__name__
        if address not in self.unfit and self._client.status == "running":
            log.warning("Dask worker %s gets no more runs: %s.", address, reason)
        self.unfit[address] = reason
        self._wake()

    def call(self, address: str, function: Callable[..., Any], *arguments: object) -> Any:
        answer = self._call_each([address], function, *arguments)[address]
        if isinstance(answer, BaseException):
            raise answer
        return answer

    def uninstall(self, seconds: float) -> None:
        calls = [in_background(self.call, address, worker.uninstall) for address in self._answering]
        wait(calls, seconds)

    def _call_each(
        self, addresses: list[str], function: Callable[..., Any], *arguments: object
    ) -> dict[str, Any]:
        try:
            return self._client.run(
                function, self._job, *arguments, workers=addresses, on_error="return"
            )
        except _FAULTS as error:
            return dict.fromkeys(addresses, error)

    def _install(self, address: str) -> None:
        try:
            sees_folder = self.call(address, worker.prepare, __version__, self._shipment)
        except _FAULTS as error:
            self.retire(address, error)
            return
        if sees_folder:
            self._finish(address)
            return
        self._far.put(address)
        # Those that have come meanwhile are served together, by whichever thread is next.
        with self._shipping:
            time.sleep(_LOOK_SECONDS * (not self._far.empty()))
            self._ship([self._far.get() for _ in range(self._far.qsize())])

    def _ship(self, addresses: list[str]) -> None:
        """Each piece passes through the scheduler once for all of them."""
        try:
            for numbered in enumerate(worker.pieces(self._shipment.folder) if addresses else ()):
                addresses = self._send(addresses, numbered)
        except OSError as error:
            for address in addresses:
                self.retire(address, error)
            return
        for address in addresses:
            in_background(self._finish, address)

    def _send(self, addresses: list[str], numbered: tuple[int, worker.Piece]) -> list[str]:
        """Those that have got it. If one falls silent, it is sent again to the others."""
        if not addresses:
            return []
        sending = in_background(self._call_each, addresses, worker.receive, *numbered)
        while not wait([sending], _LOOK_SECONDS).done:
            if silent := set(addresses).difference(self._answering):
                self._begun -= silent
                return self._send([a for a in addresses if a not in silent], numbered)
        errors = {a: e for a, e in sending.result().items() if isinstance(e, BaseException)}
        for address, error in errors.items():
            self.retire(address, error)
        return [address for address in addresses if address not in errors]

    def _finish(self, address: str) -> None:
        try:
            self.call(address, worker.make_copies)
        except _FAULTS as error:
            self.retire(address, error)
            return
        self.ready[address] = self._changed_files()
        self._wake()

    def _changed_files(self) -> dict[str, str]:
        """A worker that joins late copies the user's folder as it is then."""
        folder, changed = self._shipment.folder, {}
        for name in self._shipment.watched:
            stamp = None
            with suppress(OSError):
                stamp = Path(folder.path, name).stat().st_mtime_ns
            if stamp != folder.files[name][2]:
                changed[name] = str(stamp)
        return changed


def in_background(function: Callable[..., Any], *arguments: object) -> Future[Any]:
    """Unlike the threads of an executor, one that never ends does not hold up our exit."""
    future: Future[Any] = Future()

    def work() -> None:
        try:
            future.set_result(function(*arguments))
        except _FAULTS as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future
