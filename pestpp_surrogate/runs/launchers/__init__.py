"""The places where the model can run, behind one interface.

A launcher only starts runs and reports their end. The budget, retries, overdue runs and the
store are the business of `runs.dispatch`, which calls it from one thread.
"""

import queue
from collections.abc import Sequence
from typing import Protocol, TypeVar

from ..protocol import Outcome, Request, Running

Ended = tuple[Request, Outcome]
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


def next_from(events: "queue.SimpleQueue[_Item]", seconds: float) -> _Item | None:
    """None in the queue only ends the wait, and hides no event behind it."""
    try:
        event = events.get(timeout=seconds)
        while event is None:
            event = events.get_nowait()
        return event
    except queue.Empty:
        return None
