"""Sees one batch of runs through a launcher whose workers are all alike."""

import logging
import math
from collections import Counter
from contextlib import suppress
from dataclasses import replace

from ...stored.runs import DUPLICATE
from ..launchers import Launcher
from ..protocol import Request, Running, RunOutcome
from ..units import duration_text
from .batch import Batch
from .overdue import Deadlines

log = logging.getLogger(__name__)
_POLL_SECONDS = 0.25
"""How soon `pest.stp` and overdue runs are noticed. The end of a run is noticed at once."""


class Dispatcher:
    def __init__(self, launcher: Launcher, batch: Batch, deadlines: Deadlines, spare: int) -> None:
        """`spare` is the number of launches that the budget has left for duplicates."""
        self._launcher, self._batch, self._deadlines = launcher, batch, deadlines
        self.spare = spare
        self._waiting: list[Request] = []
        self._active: set[Request] = set()
        # A duplicate has the number of the request that it repeats.
        self._duplicates: Counter[int] = Counter()
        self._warned: dict[Request, float] = {}

    def run(self, requests: list[Request]) -> None:
        self._waiting = list(requests)
        try:
            while self._has_work() and self._batch.wants_more():
                self._start_waiting()
                self._watch()
            is_stopped = self._has_work()
            under_way = self._active & self._launcher.running().keys()
            while under_way & self._active:
                self._batch.wants_more()
                self._watch()
            if is_stopped:
                raise self._batch.stopped()
        finally:
            # Runs that have ended but were not yet handed over must not be lost with the job.
            with suppress(Exception):
                while self._active and (ended := self._launcher.wait(0)):
                    if not ended[1].is_lost:
                        self._take(*ended)

    def _has_work(self) -> bool:
        return bool(self._waiting or self._active)

    def _start_waiting(self) -> None:
        if self._waiting:
            count = self._launcher.start(self._waiting)
            self._active.update(self._waiting[:count])
            del self._waiting[:count]

    def _watch(self) -> None:
        if ended := self._launcher.wait(_POLL_SECONDS):
            self._take(*ended)
        for request, running in self._launcher.running().items():
            self._judge(request, running)

    def _take(self, request: Request, outcome: RunOutcome) -> None:
        if request not in self._active:
            return
        self._active.remove(request)
        twins = [other for other in self._active if other.number == request.number]
        if outcome.outputs is not None:
            if outcome.seconds is not None:
                self._deadlines.record(outcome.seconds, outcome.worker)
            self._batch.finished(request, outcome)
            for twin in twins:
                self._launcher.kill(twin)
                self._active.remove(twin)
        elif twins:
            log.warning("One launch of realization %s ended: %s.", request.label, outcome.failure)
        else:
            self._batch.finished(request, outcome)

    def _judge(self, request: Request, running: Running) -> None:
        if request not in self._active:
            return
        limit, reason = self._deadlines.give_up(running.worker)
        if running.seconds > limit and self._launcher.kill(request):
            self._take(request, killed(running, reason))
            return
        if running.seconds > self._deadlines.duplicate(running.worker):
            self._duplicate(request, running)
        self._warn_if_overdue(request, running, running.worker, limit)

    def _may_duplicate(self, request: Request) -> bool:
        """As in pestpp-ies, `max_run_fail` limits the launches of one run at a time."""
        launches = request.attempt + self._duplicates[request.number]
        return not self._waiting and self.spare > 0 and launches < self._batch.rules.attempts

    def _duplicate(self, request: Request, running: Running) -> None:
        if not self._may_duplicate(request):
            return
        twin = replace(request)
        if self._batch.wants_more() and self._launcher.start([twin]):
            self._active.add(twin)
            self._duplicates[request.number] += 1
            self.spare -= 1
            self._batch.extra(request, DUPLICATE)
            log.info(
                "Realization %s is past overdue_resched_fac after %s: a free worker runs it too.",
                *(request.label, duration_text(running.seconds)),
            )

    def _warn_if_overdue(
        self, request: Request, running: Running, worker: str, limit: float
    ) -> None:
        # Each warning waits for twice the time of the last, so that a long wait fills no log.
        if running.seconds <= max(
            self._deadlines.warning(worker), 2 * self._warned.get(request, 0)
        ):
            return
        self._warned[request] = running.seconds
        mean = self._deadlines.mean(worker)
        text = f"Realization {request.label} is overdue: it has run for "
        text += f"{duration_text(running.seconds)} {running.worker}".strip()
        text += "." if mean is None else f", and the mean is {duration_text(mean)}."
        if running.seconds < limit < math.inf:
            text += f" It will be given up after {duration_text(limit)}."
        log.warning("%s The options overdue_giveup_fac and overdue_giveup_minutes decide.", text)


def killed(running: Running, reason: str) -> RunOutcome:
    failure = f"it was killed after {duration_text(running.seconds)}, past {reason}"
    return RunOutcome(failure=failure, worker=running.worker)
