"""Sees one batch of runs through a launcher, whatever becomes of its workers."""

import logging
import math
from collections import Counter
from contextlib import suppress
from dataclasses import replace

from .batch import Batch
from .launchers import Launcher
from .overdue import Deadlines
from .protocol import Outcome, Request, Running
from .units import duration_text

log = logging.getLogger(__name__)
_POLL_SECONDS = 0.25
"""How soon `pest.stp` and overdue runs are noticed. The end of a run is noticed at once."""
_MOST_LOSSES = 3
"""A run that loses its worker this often is likely to be the cause, by its memory or its length.
Once or twice can be chance on a cluster that evicts jobs."""


class Dispatcher:
    def __init__(self, launcher: Launcher, batch: Batch, deadlines: Deadlines, spare: int) -> None:
        """`spare` is the number of launches that the budget has left for duplicates."""
        self._launcher, self._batch, self._deadlines = launcher, batch, deadlines
        self.spare = spare
        self._waiting: list[Request] = []
        self._active: set[Request] = set()
        # A duplicate or a relaunch has the number of the request that it repeats.
        self._losses: Counter[int] = Counter()
        self._duplicates: Counter[int] = Counter()
        self._warned: dict[Request, float] = {}

    def run(self, requests: list[Request]) -> None:
        self._waiting = list(requests)
        try:
            while (self._waiting or self._active) and self._batch.wants_more():
                self._start_waiting()
                self._watch()
            is_stopped = bool(self._waiting or self._active)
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

    def _start_waiting(self) -> None:
        if self._waiting:
            count = self._launcher.start(self._waiting)
            self._active.update(self._waiting[:count])
            del self._waiting[:count]

    def _watch(self) -> None:
        if ended := self._launcher.wait(_POLL_SECONDS):
            self._take(*ended)
        for request, running in self._launcher.running().items():
            if request in self._active:
                self._judge(request, running)

    def _take(self, request: Request, outcome: Outcome) -> None:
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
        elif outcome.is_lost:
            self._relaunch(request, outcome)
        else:
            self._batch.finished(request, outcome)

    def _relaunch(self, request: Request, outcome: Outcome) -> None:
        self._losses[request.number] += 1
        if self._losses[request.number] >= _MOST_LOSSES:
            failure = (
                f"it lost its worker {_MOST_LOSSES} times ({outcome.failure}); it may need more "
                "memory or a longer walltime"
            )
            self._batch.finished(request, replace(outcome, failure=failure))
            return
        log.warning("Realization %s is launched again: %s.", request.label, outcome.failure)
        self._batch.lost(request)
        self._waiting.insert(0, replace(request))

    def _judge(self, request: Request, running: Running) -> None:
        limit, reason = self._deadlines.give_up(running.worker)
        if running.seconds > limit and self._launcher.kill(request):
            failure = f"it was killed after {duration_text(running.seconds)}, past {reason}"
            self._take(request, Outcome(failure=failure, worker=running.worker))
            return
        if running.seconds > self._deadlines.duplicate(running.worker):
            self._duplicate(request, running)
        # Each warning waits for twice the time of the last, so that a long wait fills no log.
        last = self._warned.get(request, 0.0)
        if running.seconds > max(self._deadlines.warning(running.worker), 2 * last):
            self._warned[request] = running.seconds
            self._warn(request, running, limit)

    def _duplicate(self, request: Request, running: Running) -> None:
        """As in pestpp-ies, `max_run_fail` limits the launches of one run at a time."""
        launches = request.attempt + self._duplicates[request.number]
        if self._waiting or not self.spare or launches >= self._batch.rules.attempts:
            return
        twin = replace(request)
        if self._batch.wants_more() and self._launcher.start([twin]):
            self._active.add(twin)
            self._duplicates[request.number] += 1
            self.spare -= 1
            self._batch.duplicated(request)
            log.info(
                "Realization %s is past overdue_resched_fac after %s: a free worker runs it too.",
                *(request.label, duration_text(running.seconds)),
            )

    def _warn(self, request: Request, running: Running, limit: float) -> None:
        mean = self._deadlines.mean(running.worker)
        text = f"Realization {request.label} is overdue: it has run for "
        text += f"{duration_text(running.seconds)} {running.worker}".strip()
        text += "." if mean is None else f", and the mean is {duration_text(mean)}."
        if running.seconds < limit < math.inf:
            text += f" It will be given up after {duration_text(limit)}."
        log.warning("%s The options overdue_giveup_fac and overdue_giveup_minutes decide.", text)
