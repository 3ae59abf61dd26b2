"""Sees one batch of runs through agents or Dask workers, any of which may be faulty.

Only what a sound worker would have reported reaches the store and the budget.
"""

import logging
from collections import Counter
from contextlib import suppress
from dataclasses import replace

from ...stored.runs import CHECK, DUPLICATE, FAULTY_WORKER, LOST
from ..health.breakdown import cause_of
from ..health.unconfirmed_failures import Doubt, Failure, Need
from ..health.worker_health import Crew, Errand
from ..protocol import Request, Running, RunOutcome, Worker
from ..units import duration_text
from .batch import Batch
from .dispatch import Dispatcher, killed
from .overdue import Deadlines
from .placement import Placement
from .waiting import Wait, no_fit_worker

log = logging.getLogger(__name__)
_MOST_LOSSES = 3
"""A run that loses this many workers is likely to be the cause, by its memory or its length. Once
or twice can be chance on a cluster that evicts jobs."""
_MOST_LOSSES_OF_NEW_WORKERS = 10
"""Workers that have never finished a run are more likely to be the cause themselves."""
_SLOWEST = "the limit for a slow machine"


class FleetDispatcher(Dispatcher):
    def __init__(self, crew: Crew, batch: Batch, deadlines: Deadlines, spare: int) -> None:
        super().__init__(crew.fleet, batch, deadlines, spare)
        self._crew, self._roster, self._one_model = crew, crew.roster, crew.one_model
        self._fit: dict[str, Worker] = {}
        self._starts: dict[Request, int] = {}
        self._opinions: set[Request] = set()
        self._duplicated: set[Request] = set()
        """Launches that are late only by `overdue_resched_fac`."""
        self._hung: set[Request] = set()
        """Launches that take longer than a slow machine explains."""
        self._benched: set[str] = set()
        """Workers with other files, which wait for a run of ours to compare with."""
        self._wait: Wait | None = None
        # All launches of one run have its number.
        self._doubts: dict[int, Doubt] = {}
        self._losses: dict[int, list[bool]] = {}

    def run(self, requests: list[Request]) -> None:
        try:
            super().run(requests)
        finally:
            # Undecided failures are not charged, and a resumed job tries their runs again.
            with suppress(OSError):
                for doubt in self._doubts.values():
                    self._record(doubt.failures, CHECK)

    def _has_work(self) -> bool:
        return super()._has_work() or bool(self._doubts)

    def _start_waiting(self) -> None:
        present = self._crew.look()
        ready = [worker for worker in present if worker.is_ready and not worker.unfit]
        unchecked = self._unchecked(ready)
        self._fit = {worker.name: worker for worker in ready if worker.name not in unchecked}
        self._close_standing_doubts()
        if not self._batch.wants_more():
            return
        checks = [self._crew.check(w.name) for w in ready if w.name in unchecked and w.free]
        self._launch([*filter(None, checks), *self._placed()])
        if self._active or not self._has_work():
            self._wait = None
        else:
            self._wait_for(present)

    def _unchecked(self, ready: list[Worker]) -> set[str]:
        """Until there is a run to compare with, a run may show that the files are only outputs."""
        names = {worker.name for worker in ready if self._one_model.differences(worker)}
        if names and not self._one_model.known_run():
            return names & self._benched if self._is_our_model_running() else set()
        return names

    def _is_our_model_running(self) -> bool:
        workers = (self._crew.workers[request.worker] for request in self._active)
        return not all(map(self._one_model.differences, workers))

    def _placed(self) -> list[Request]:
        doubts, give_up_after = self._doubts.values(), self._batch.rules.give_up_after
        room = Placement(self._crew, list(self._fit.values()), doubts, give_up_after)
        launches: list[Request] = []
        to_check = set(room.paused)
        for doubt, need in self._needs():
            if need == Need.OPINION:
                if opinion := room.opinion(doubt, is_urgent=not self._waiting):
                    self._opinions.add(opinion)
                    launches.append(opinion)
            elif need == Need.PROOF and not self._waiting:
                # A run that is under way may be proof enough.
                to_check.update(f.worker.name for f in doubt.heard if self._lacks_proof(f))
        launches += room.checks(sorted(to_check))
        new = room.new_runs(self._waiting)
        del self._waiting[: len(new)]
        return launches + new

    def _lacks_proof(self, failure: Failure) -> bool:
        own = (request for request in self._active if request.worker == failure.worker.name)
        return not (failure.is_proved or any(self._starts[r] > failure.moment for r in own))

    def _needs(self) -> list[tuple[Doubt, Need]]:
        """Of the doubts that no launch is about to settle."""
        under_way = Counter(request.number for request in self._active) if self._doubts else {}
        return [
            (doubt, doubt.need(self._fit))
            for number, doubt in sorted(self._doubts.items())
            if under_way.get(number, 0) == len(doubt.late)
        ]

    def _launch(self, launches: list[Request]) -> None:
        for request in launches:
            if request in self._crew.errands:
                self._batch.extra(request, CHECK)
            else:
                self._active.add(request)
                self._starts[request] = self._roster.now()
        if launches:
            self._launcher.start(launches)

    def _wait_for(self, present: list[Worker]) -> None:
        self._wait = self._wait or Wait()
        self._wait.tell(present)
        has_hope = not present or any(not (worker.unfit or worker.free) for worker in present)
        has_hope |= any(request.worker in self._fit for request in self._crew.errands)
        may_return = self._roster.has_had_good_workers and not self._fit
        if not self._wait.is_in_vain(has_hope=has_hope, may_return=may_return):
            return
        failed = [doubt for _, doubt in sorted(self._doubts.items()) if doubt.heard]
        if not (self._fit and failed):
            raise no_fit_worker(present)
        if len(failed) >= self._batch.rules.give_up_after:
            raise self._batch.breakdown.of_first_runs(failed[-1].heard[-1].outcome)
        # No run has ever ended well, but these are too few to stop for.
        for doubt in failed:
            self._close(doubt)

    def _close_standing_doubts(self) -> None:
        """As late as may be, when most is known of the workers; but in time to stop a breakdown."""
        standing = [
            doubt
            for doubt, need in self._needs()
            # A late launch may yet overturn the word of one worker, unless it hangs.
            if need == Need.NOTHING and (doubt.late <= self._hung or len(doubt.heard) > 1)
        ]
        is_all_known = len(standing) == len(self._doubts) and not (self._active or self._waiting)
        for doubt in standing:
            # A late launch holds a worker that others may be waiting for.
            if doubt.late or is_all_known or len(standing) >= self._batch.rules.give_up_after:
                self._close(doubt)

    def _close(self, doubt: Doubt) -> None:
        """Charges the run once, as failed."""
        del self._doubts[doubt.request.number]
        believed = doubt.believed
        for failure in doubt.heard:
            failure.worker.failed += 1
        self._batch.finished(believed.request, believed.outcome)
        self._record([failure for failure in doubt.failures if failure is not believed], CHECK)
        for launch in doubt.late:
            self._active.remove(launch)
            self._crew.errands[launch] = Errand(self._starts[launch])
            self._batch.extra(launch, CHECK)

    def _record(self, failures: list[Failure], reason: str) -> None:
        for failure in failures:
            self._batch.extra(failure.request, reason, cause_of(failure.outcome))

    def _take(self, request: Request, outcome: RunOutcome) -> None:
        if request in self._crew.errands:
            self._crew.end_errand(request, outcome)
        elif request in self._active:
            self._active.remove(request)
            if doubt := self._doubts.get(request.number):
                doubt.late.discard(request)
            if outcome.is_lost:
                self._take_loss(request, outcome)
            elif not self._batch.rules.is_usable(outcome.outputs):
                self._take_failure(request, outcome)
            elif self._one_model.differences(self._crew.workers[request.worker], outcome.written):
                self._take_unchecked(request, outcome)
            else:
                self._note_good_run(request, outcome)
                self._settle(request, outcome)

    def _note_good_run(self, request: Request, outcome: RunOutcome) -> None:
        self._roster[request.worker].note_good_run(self._starts[request], outcome.seconds)
        if outcome.seconds is not None:
            self._deadlines.record(outcome.seconds, request.worker)

    def _settle(self, request: Request, outcome: RunOutcome) -> None:
        """The run's last word. If it is good, its failures elsewhere were their workers' own."""
        self._batch.finished(request, outcome)
        if outcome.outputs is not None:
            self._one_model.note_good_run(request, outcome.outputs)
        doubt = self._doubts.pop(request.number, None) or Doubt(request)
        for twin in [other for other in self._active if other.number == request.number]:
            self._active.remove(twin)
            if twin in doubt.late and outcome.outputs is not None:
                self._crew.errands[twin] = Errand(self._starts[twin])
            else:
                self._launcher.kill(twin)
            is_charged = request in self._duplicated and self.spare > 0
            self.spare -= is_charged
            self._batch.extra(twin, DUPLICATE if is_charged else CHECK)
        self._record(doubt.failures, CHECK if outcome.outputs is None else FAULTY_WORKER)
        for failure in doubt.failures if outcome.outputs is not None else ():
            self._crew.blame(failure.worker, failure.outcome)

    def _take_failure(self, request: Request, outcome: RunOutcome) -> None:
        standing, doubt = self._roster[request.worker], self._doubt(request)
        failure = Failure(request, outcome, standing, self._roster.now(), standing.is_working)
        doubt.failures.append(failure)
        standing.is_working = False
        log.info(
            "No result for realization %s from %s: %s.",
            *(request.label, request.worker, cause_of(outcome)),
        )

    def _take_unchecked(self, request: Request, outcome: RunOutcome) -> None:
        """A good run by a worker whose files differ from ours."""
        if self._one_model.known_run() or self._is_our_model_running():
            self._benched.add(request.worker)
            self._batch.extra(request, CHECK)
            self._queue_again(request)
            return
        timing = Deadlines(self._batch.rules.overdue, outcome.seconds, 1)
        worker = self._crew.workers[request.worker]
        ours = self._one_model.first_run(worker, request, outcome, timing.slowest(""))
        assert ours.outputs is not None
        self._settle(request, ours)
        self._batch.extra(request, CHECK)
        if self._crew.accepts(self._roster[request.worker], outcome, ours.outputs):
            self._note_good_run(request, outcome)

    def _take_loss(self, request: Request, outcome: RunOutcome) -> None:
        self._crew.look()
        standing = self._roster[request.worker]
        standing.faults += 1
        losses = self._losses.setdefault(request.number, [])
        # A worker that has said why it cannot work was not brought down by the run.
        losses += [standing.finished > 0] * (not standing.set_aside)
        # The first to go may have had no chance to finish anything.
        are_sound = len(losses) >= _MOST_LOSSES and sum(losses) >= _MOST_LOSSES - 1
        if are_sound or len(losses) >= _MOST_LOSSES_OF_NEW_WORKERS:
            failure = (
                f"it lost its worker {len(losses)} times ({outcome.failure}); it may need more "
                "memory or a longer walltime"
            )
            self._settle(request, replace(outcome, failure=failure))
            return
        log.warning("Realization %s is launched again: %s.", request.label, outcome.failure)
        self._batch.extra(request, LOST, outcome.failure)
        self._queue_again(request)

    def _queue_again(self, request: Request) -> None:
        """A doubt sees to its own launches."""
        if request.number not in self._doubts:
            self._waiting.insert(0, request)

    def _doubt(self, request: Request) -> Doubt:
        return self._doubts.setdefault(request.number, Doubt(request))

    def _judge(self, request: Request, running: Running) -> None:
        limit, reason = self._deadlines.give_up(request.worker)
        slowest = self._deadlines.slowest(request.worker)
        if request in self._crew.errands and running.seconds > slowest:
            self._give_up(request, running, _SLOWEST)
        if request not in self._active:
            return
        if running.seconds > slowest:
            self._hung.add(request)
            if len(self._fit) > 1:
                self._mark_late(request, running)
        has_pace = self._roster[request.worker].finished > 0
        if not has_pace or (request not in self._opinions and len(self._fit) > 1):
            # It may be the machine that is slow, so another worker is asked before it is killed.
            if running.seconds > min(limit, slowest):
                self._duplicated.discard(request)
                self._mark_late(request, running)
            elif has_pace and running.seconds > self._deadlines.duplicate(request.worker):
                self._duplicate(request, running)
            limit, reason = max((limit, reason), (slowest, _SLOWEST), key=lambda pair: pair[0])
        if running.seconds > limit:
            self._give_up(request, running, reason)
        else:
            self._warn_if_overdue(request, running, request.worker, limit)

    def _duplicate(self, request: Request, running: Running) -> None:
        is_paid_for = len(self._duplicated & self._active) < self.spare
        if request.number not in self._doubts and self._may_duplicate(request) and is_paid_for:
            self._duplicated.add(request)
            self._mark_late(request, running)

    def _mark_late(self, request: Request, running: Running) -> None:
        if request not in (late := self._doubt(request).late):
            late.add(request)
            log.info(
                "Realization %s is late on %s after %s: another worker may run it too.",
                *(request.label, request.worker, duration_text(running.seconds)),
            )

    def _give_up(self, request: Request, running: Running, reason: str) -> None:
        """If a second opinion is overdue too, the earlier launches need no more patience."""
        doomed = {request: running}
        if request in self._opinions and request in self._active:
            late = self._doubt(request).late
            doomed |= {r: since for r, since in self._launcher.running().items() if r in late}
        for launch, since in doomed.items():
            self._launcher.kill(launch)
            self._take(launch, killed(since, reason))
