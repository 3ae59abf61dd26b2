"""Chooses the worker for each launch: second opinions first, then checks, then new runs."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from ..health.unconfirmed_failures import Doubt
from ..health.worker_health import Crew
from ..protocol import Request, Worker

_FEWEST_IN_A_ROW = 3
"""Failures that nothing has explained yet, before a worker must pass a check to get more runs."""


class Placement:
    """The free room of a fleet at one moment, as it is handed out."""

    def __init__(
        self, crew: Crew, fit: list[Worker], doubts: Iterable[Doubt], give_up_after: int
    ) -> None:
        self._crew = crew
        self._free = Counter({worker.name: worker.free for worker in fit})
        self._on_errand = {request.worker for request in crew.errands}
        unexplained = Counter(
            failure.worker.name
            for doubt in doubts
            for failure in doubt.failures
            if not failure.is_proved
        )
        # Together, the workers may fail as many runs as it takes to stop a job.
        most = max(_FEWEST_IN_A_ROW, -(-give_up_after // max(len(fit), 1)))
        self.paused = {name for name in self._free if unexplained[name] >= most}

    def opinion(self, doubt: Doubt, *, is_urgent: bool) -> Request | None:
        """Waits for the most trusted worker. Unless it is urgent, that must be one that works."""
        roster = self._crew.roster
        hosts = {failure.worker.host for failure in doubt.failures}

        def rank(name: str) -> tuple[bool, ...]:
            standing = roster[name]
            doubts = name in self._on_errand, standing.is_suspect, not standing.is_working
            return *doubts, standing.host in hosts

        names = [name for name in doubt.untried(self._free) if name not in self.paused]
        best = min(names, key=lambda name: (rank(name), not self._free[name]), default=None)
        if best is None or not self._free[best] or not (is_urgent or roster[best].is_working):
            return None
        self._free[best] -= 1
        return replace(doubt.request, worker=best)

    def checks(self, names: Iterable[str]) -> list[Request]:
        found = [check for name in names if self._free[name] and (check := self._crew.check(name))]
        self._free.subtract(check.worker for check in found)
        return found

    def new_runs(self, requests: list[Request]) -> list[Request]:
        """For as many of the first as there is room for. A small batch spreads over the workers."""
        roster = self._crew.roster
        room = sorted(
            (roster[name].is_suspect, place, not roster[name].is_working, order, name)
            for order, (name, free) in enumerate(self._free.items())
            for place in range(free * (name not in self.paused))
        )
        return [
            replace(request, worker=name)
            for request, (*_, name) in zip(requests, room, strict=False)
        ]
