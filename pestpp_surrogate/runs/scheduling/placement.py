"""Chooses the worker for each launch: retries first, then checks, then new runs."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from ..health.unconfirmed_failures import UnconfirmedFailure
from ..health.worker_health import WorkerHealth
from ..protocol import Request, Worker

_FEWEST_IN_A_ROW = 3
"""Failures that nothing has explained yet, before a worker must pass a check to get more runs."""


class Placement:
    """The free room of a fleet at one moment, as it is handed out."""

    def __init__(
        self,
        health: WorkerHealth,
        fit: list[Worker],
        unconfirmed: Iterable[UnconfirmedFailure],
        give_up_after: int,
    ) -> None:
        self._health = health
        self._free = Counter({worker.name: worker.free for worker in fit})
        self._being_checked = {request.worker for request in health.check_runs}
        unexplained = Counter(
            failure.worker.name
            for pending in unconfirmed
            for failure in pending.failures
            if not failure.is_proved
        )
        # Together, the workers may fail as many runs as it takes to stop a job.
        most = max(_FEWEST_IN_A_ROW, -(-give_up_after // max(len(fit), 1)))
        self.paused = {name for name in self._free if unexplained[name] >= most}

    def retry(self, pending: UnconfirmedFailure, *, is_urgent: bool) -> Request | None:
        """Waits for the most trusted worker. Unless it is urgent, that must be one that works."""
        roster = self._health.roster
        hosts = {failure.worker.host for failure in pending.failures}

        def rank(name: str) -> tuple[bool, ...]:
            record = roster[name]
            drawbacks = name in self._being_checked, record.is_suspect, not record.is_working
            return *drawbacks, record.host in hosts

        names = [name for name in pending.untried(self._free) if name not in self.paused]
        best = min(names, key=lambda name: (rank(name), not self._free[name]), default=None)
        if best is None or not self._free[best] or not (is_urgent or roster[best].is_working):
            return None
        self._free[best] -= 1
        return replace(pending.request, worker=best)

    def checks(self, names: Iterable[str]) -> list[Request]:
        found = [
            check for name in names if self._free[name] and (check := self._health.check(name))
        ]
        self._free.subtract(check.worker for check in found)
        return found

    def confirmations(self) -> list[Request]:
        """For each worker whose outputs repeat. Meanwhile it gets no new runs."""
        health, found = self._health, []
        suspects, compared = health.outputs.repeated.suspects, health.outputs.cross_check
        under_way = {check.suspect for check in health.check_runs.values()}
        # Only after the cross-check is it known whose outputs can be trusted.
        for suspect in [] if compared.is_open(self._free) else sorted(suspects.keys() - under_way):
            others = [name for name, free in self._free.items() if free and name != suspect]
            if others:
                best = min(
                    others, key=lambda name: (name in suspects, name not in compared.results)
                )
                self._free[best] -= 1
                found.append(health.confirmation(suspect, best))
        self.paused.update(suspects)
        return found

    def new_runs(self, requests: list[Request]) -> list[Request]:
        """For as many of the first as there is room for. A small batch spreads over the workers."""
        roster = self._health.roster
        room = sorted(
            (roster[name].is_suspect, place, not roster[name].is_working, order, name)
            for order, (name, free) in enumerate(self._free.items())
            for place in range(free * (name not in self.paused))
        )
        return [
            replace(request, worker=name)
            for request, (*_, name) in zip(requests, room, strict=False)
        ]
