"""The places where the model can run, behind one interface.

A launcher only starts runs and reports their end. The budget, retries, overdue runs and the
store are the business of `runs.scheduling`, which calls it from one thread.
"""

import queue
from collections.abc import Sequence
from typing import Protocol, TypeVar, runtime_checkable

from ..protocol import Request, Running, RunOutcome, Worker

Ended = tuple[Request, RunOutcome]
_Item = TypeVar("_Item")


class Launcher(Protocol):
    def start(self, requests: Sequence[Request]) -> int:
        """Takes on as many of the first requests as there is room for, and says how many."""

    def wait(self, seconds: float) -> Ended | None:
        """The next run to end. None if the time passes first, or if room has come free."""

    def running(self) -> dict[Request, Running]:
        """The runs that are known to be under way."""

    def kill(self, request: Request) -> bool:
        """Ends a run; False if that cannot be done. A later report of its end is ignored."""

    def close(self) -> None:
        """Ends all runs and lets the workers go."""


@runtime_checkable
class Fleet(Launcher, Protocol):
    """Its workers come and go, and may differ from each other, so each request names its own.

    `start` takes them all, and a request whose worker has just gone ends as lost.
    """

    def workers(self) -> list[Worker]:
        """Those that are there, and those that have left because they could not work."""

    def set_aside(self, worker: str, reason: str) -> None:
        """From now on it is listed as unfit."""

    def expect_return(self) -> None:
        """The job is about to end unfinished, so workers that can wait for it should."""


def next_from(events: "queue.SimpleQueue[_Item]", seconds: float) -> _Item | None:
    """None in the queue only ends the wait, and hides no event behind it."""
    try:
        event = events.get(timeout=seconds)
        while event is None:
            event = events.get_nowait()
        return event
    except queue.Empty:
        return None
