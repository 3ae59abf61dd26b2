"""Sees one batch of runs through agents or Dask workers, any of which may be faulty.

Only what a sound worker would have reported reaches the store and the budget.
"""

import logging
from collections import Counter
from contextlib import suppress
from dataclasses import replace

from ...arrays import Floats
from ...stored.runs import CHECK, DUPLICATE, FAULTY_WORKER, LOST, REPEAT
from ..health.breakdown import cause_of
from ..health.cross_check import THIS_MACHINE
from ..health.unconfirmed_failures import Failure, Need, UnconfirmedFailure
from ..health.worker_health import HealthCheckRun, WorkerHealth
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
_BUDGET_PER_CHECK, _LEAST_CHECKS = 20, 2
"""The cross-check may take one run in so many of the budget, or else this many."""
_SLOWEST = "the limit for a slow machine"


class FleetDispatcher(Dispatcher):
    def __init__(
        self, health: WorkerHealth, batch: Batch, deadlines: Deadlines, spare: int
    ) -> None:
        super().__init__(health.fleet, batch, deadlines, spare)
        self._health, self._roster, self._consistency = health, health.roster, health.consistency
        self._fit: dict[str, Worker] = {}
        self._starts: dict[Request, int] = {}
        self._retries: set[Request] = set()
        self._duplicated: set[Request] = set()
        """Launches that are late only by `overdue_resched_fac`."""
        self._hung: set[Request] = set()
        """Launches that take longer than a slow machine explains."""
        self._awaiting_reference: set[str] = set()
        """Workers with other files, which wait for a run of ours to compare with."""
        self._paid_for: set[str] = set()
        """Workers whose cross-check has a spare launch set aside."""
        self._wait: Wait | None = None
        # All launches of one run have its number.
        self._unconfirmed: dict[int, UnconfirmedFailure] = {}
        self._losses: dict[int, list[bool]] = {}

    def run(self, requests: list[Request]) -> None:
        try:
            super().run(requests)
        finally:
            self.spare += len(self._paid_for)
            # Undecided failures are not charged, and a resumed job tries their runs again.
            with suppress(OSError):
                for pending in self._unconfirmed.values():
                    self._record(pending.failures, CHECK)

    def _has_work(self) -> bool:
        is_checking = self._health.outputs.is_open(self._fit)
        return super()._has_work() or bool(self._unconfirmed) or is_checking

    def _start_waiting(self) -> None:
        present = self._health.look()
        ready = [worker for worker in present if worker.is_ready and not worker.unfit]
        unchecked = self._unchecked(ready)
        self._fit = {worker.name: worker for worker in ready if worker.name not in unchecked}
        self._withdraw_false_runs()
        self._charge_confirmed_failures()
        if not self._batch.wants_more():
            return
        checks = [self._health.check(w.name) for w in ready if w.name in unchecked and w.free]
        self._launch([*filter(None, checks), *self._placed()])
        is_checking = self._health.outputs.is_open(self._fit) and self._health.check_runs
        if self._active or is_checking or not self._has_work():
            self._wait = None
        else:
            self._wait_for(present)

    def _withdraw_false_runs(self) -> None:
        for finding in self._health.find_false_outputs(self._fit, self._outputs_here):
            self._fit.pop(finding.worker, None)
            own = [r for r in (*finding.doubtful, *finding.spoilt) if r in self._starts]
            for request in own:
                self._batch.withdraw(request, finding.reason)
            self._waiting[:0] = own
            if earlier := [request for request in finding.spoilt if request not in self._starts]:
                self._batch.withdraw_earlier(earlier, finding.reason)
            elif own:
                log.warning("The %d run(s) of %s are made again.", len(own), finding.worker)
            self._roster[finding.worker].note_false_runs(len(own) + len(earlier))

    def _outputs_here(self, request: Request) -> Floats | None:
        outcome = self._consistency.run_here(request, self._deadlines.slowest(request.worker))
        self._batch.extra(replace(request, worker=THIS_MACHINE.name), CHECK, outcome.failure)
        return outcome.outputs if self._batch.rules.is_usable(outcome.outputs) else None

    def _unchecked(self, ready: list[Worker]) -> set[str]:
        """Until there is a run to compare with, a run may show that the files are only outputs."""
        names = {worker.name for worker in ready if self._consistency.differences(worker)}
        if names and not self._consistency.known_run():
            return names & self._awaiting_reference if self._is_our_model_running() else set()
        return names

    def _is_our_model_running(self) -> bool:
        workers = (self._health.workers[request.worker] for request in self._active)
        return not all(map(self._consistency.differences, workers))

    def _placed(self) -> list[Request]:
        unconfirmed, give_up_after = self._unconfirmed.values(), self._batch.rules.give_up_after
        room = Placement(self._health, list(self._fit.values()), unconfirmed, give_up_after)
        launches: list[Request] = []
        to_check = room.paused.union(self._health.outputs.cross_check.due(self._fit))
        for pending, need in self._needs():
            if need == Need.RETRY:
                if retry := room.retry(pending, is_urgent=not self._waiting):
                    self._retries.add(retry)
                    launches.append(retry)
            elif need == Need.HEALTH_CHECK and not self._waiting:
                # A run that is under way may be proof enough.
                to_check.update(f.worker.name for f in pending.counted if self._needs_check(f))
        launches += [*room.checks(sorted(to_check)), *room.confirmations()]
        new = room.new_runs(self._waiting)
        del self._waiting[: len(new)]
        return launches + new

    def _needs_check(self, failure: Failure) -> bool:
        own = (request for request in self._active if request.worker == failure.worker.name)
        return not (failure.is_proved or any(self._starts[r] > failure.moment for r in own))

    def _needs(self) -> list[tuple[UnconfirmedFailure, Need]]:
        """Of the unconfirmed failures that no launch is about to settle."""
        under_way = Counter(request.number for request in self._active) if self._unconfirmed else {}
        return [
            (pending, pending.need(self._fit))
            for number, pending in sorted(self._unconfirmed.items())
            if under_way.get(number, 0) == len(pending.late)
        ]

    def _launch(self, launches: list[Request]) -> None:
        for request in launches:
            if request not in self._health.check_runs:
                self._active.add(request)
                self._starts[request] = self._roster.now()
            elif request.worker in self._paid_for and not self._health.check_runs[request].suspect:
                self._paid_for.remove(request.worker)
                self._batch.extra(request, REPEAT)
            else:
                self._batch.extra(request, CHECK)
        if launches:
            self._launcher.start(launches)

    def _wait_for(self, present: list[Worker]) -> None:
        self._wait = self._wait or Wait()
        self._wait.tell(present)
        has_hope = not present or any(not (worker.unfit or worker.free) for worker in present)
        has_hope |= any(request.worker in self._fit for request in self._health.check_runs)
        may_return = self._roster.has_had_good_workers and not self._fit
        if not self._wait.is_in_vain(has_hope=has_hope, may_return=may_return):
            return
        failed = [pending for _, pending in sorted(self._unconfirmed.items()) if pending.counted]
        if not (self._fit and failed):
            raise no_fit_worker(present)
        if len(failed) >= self._batch.rules.give_up_after:
            raise self._batch.breakdown.of_first_runs(failed[-1].counted[-1].outcome)
        # No run has ever ended well, but these are too few to stop for.
        for pending in failed:
            self._charge(pending)

    def _charge_confirmed_failures(self) -> None:
        """As late as may be, when most is known of the workers; but in time to stop a breakdown."""
        confirmed = [
            pending
            for pending, need in self._needs()
            # A late launch may yet overturn a failure on one worker, unless it hangs.
            if need == Need.NOTHING and (pending.late <= self._hung or len(pending.counted) > 1)
        ]
        is_all_known = len(confirmed) == len(self._unconfirmed) and not (
            self._active or self._waiting
        )
        for pending in confirmed:
            # A late launch holds a worker that others may be waiting for.
            if pending.late or is_all_known or len(confirmed) >= self._batch.rules.give_up_after:
                self._charge(pending)

    def _charge(self, pending: UnconfirmedFailure) -> None:
        """Charges the run once, as failed."""
        del self._unconfirmed[pending.request.number]
        confirmed = pending.confirmed
        for failure in pending.counted:
            failure.worker.failed += 1
        self._batch.finished(confirmed.request, confirmed.outcome)
        self._record([failure for failure in pending.failures if failure is not confirmed], CHECK)
        for launch in pending.late:
            self._active.remove(launch)
            self._health.check_runs[launch] = HealthCheckRun(self._starts[launch])
            self._batch.extra(launch, CHECK)

    def _record(self, failures: list[Failure], reason: str) -> None:
        for failure in failures:
            self._batch.extra(failure.request, reason, cause_of(failure.outcome))

    def _take(self, request: Request, outcome: RunOutcome) -> None:
        if request in self._health.check_runs:
            self._health.end_check(request, outcome)
        elif request in self._active:
            self._active.remove(request)
            if pending := self._unconfirmed.get(request.number):
                pending.late.discard(request)
            if outcome.is_lost:
                self._take_loss(request, outcome)
            elif request.worker in self._health.outputs.faulty:
                self._batch.extra(request, FAULTY_WORKER)
                self._queue_again(request)
            elif not self._batch.rules.is_usable(outcome.outputs):
                self._take_failure(request, outcome)
            elif self._consistency.differences(
                self._health.workers[request.worker], outcome.written
            ):
                self._take_unchecked(request, outcome)
            else:
                self._note_good_run(request, outcome)
                self._settle(request, outcome, self._health.workers[request.worker])

    def _ask_for_a_check(self, worker: Worker) -> None:
        """If it is the first of its kind, and the budget has room."""
        cross_check = self._health.outputs.cross_check
        if worker is THIS_MACHINE or not cross_check.is_new_kind(worker, self._fit):
            return
        # With no results, it makes up for a faulty worker that made the reference run.
        if self._batch.in_budget and cross_check.results:
            most = max(self._batch.rules.budget // _BUDGET_PER_CHECK, _LEAST_CHECKS)
            if self.spare <= 0 or len(cross_check.asked) >= most:
                self._health.note_unchecked(worker)
                return
            self.spare -= 1
            self._paid_for.add(worker.name)
        cross_check.asked.add(worker.name)

    def _note_good_run(self, request: Request, outcome: RunOutcome) -> None:
        self._roster[request.worker].note_good_run(self._starts[request], outcome.seconds)
        if outcome.seconds is not None:
            self._deadlines.record(outcome.seconds, request.worker)

    def _settle(self, request: Request, outcome: RunOutcome, maker: Worker = THIS_MACHINE) -> None:
        """The run's final result. If it is good, its failures elsewhere were their workers' own."""
        self._batch.finished(request, outcome)
        if outcome.outputs is not None:
            self._consistency.note_good_run(request, outcome.outputs)
            self._health.outputs.note_stored_run(request, outcome.outputs, maker)
            self._ask_for_a_check(maker)
        pending = self._unconfirmed.pop(request.number, None) or UnconfirmedFailure(request)
        for twin in [other for other in self._active if other.number == request.number]:
            self._active.remove(twin)
            if twin in pending.late and outcome.outputs is not None:
                self._health.check_runs[twin] = HealthCheckRun(self._starts[twin])
            else:
                self._launcher.kill(twin)
            is_charged = request in self._duplicated and self.spare > 0
            self.spare -= is_charged
            self._batch.extra(twin, DUPLICATE if is_charged else CHECK)
        self._record(pending.failures, CHECK if outcome.outputs is None else FAULTY_WORKER)
        for failure in pending.failures if outcome.outputs is not None else ():
            self._health.note_fault(failure.worker, failure.outcome)

    def _take_failure(self, request: Request, outcome: RunOutcome) -> None:
        record, pending = self._roster[request.worker], self._unconfirmed_of(request)
        failure = Failure(request, outcome, record, self._roster.now(), record.is_working)
        pending.failures.append(failure)
        record.is_working = False
        log.info(
            "No result for realization %s from %s: %s.",
            *(request.label, request.worker, cause_of(outcome)),
        )

    def _take_unchecked(self, request: Request, outcome: RunOutcome) -> None:
        """A good run by a worker whose files differ from ours."""
        if self._consistency.known_run() or self._is_our_model_running():
            self._awaiting_reference.add(request.worker)
            self._batch.extra(request, CHECK)
            self._queue_again(request)
            return
        timing = Deadlines(self._batch.rules.overdue, outcome.seconds, 1)
        worker = self._health.workers[request.worker]
        ours = self._consistency.first_run(worker, request, outcome, timing.slowest(""))
        assert ours.outputs is not None
        self._settle(request, ours, worker if ours is outcome else THIS_MACHINE)
        self._batch.extra(request, CHECK)
        if self._health.accepts(self._roster[request.worker], outcome, ours.outputs):
            assert outcome.outputs is not None
            self._note_good_run(request, outcome)
            self._health.outputs.note_repeat(request, outcome.outputs, worker)

    def _take_loss(self, request: Request, outcome: RunOutcome) -> None:
        self._health.look()
        record = self._roster[request.worker]
        record.faults += 1
        losses = self._losses.setdefault(request.number, [])
        # A worker that has said why it cannot work was not brought down by the run.
        losses += [record.finished > 0] * (not record.set_aside)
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
        """An unconfirmed failure is retried by its own rules."""
        if request.number not in self._unconfirmed:
            self._waiting.insert(0, request)

    def _unconfirmed_of(self, request: Request) -> UnconfirmedFailure:
        return self._unconfirmed.setdefault(request.number, UnconfirmedFailure(request))

    def _judge(self, request: Request, running: Running) -> None:
        limit, reason = self._deadlines.give_up(request.worker)
        slowest = self._deadlines.slowest(request.worker)
        if request in self._health.check_runs and running.seconds > slowest:
            self._give_up(request, running, _SLOWEST)
        if request not in self._active:
            return
        if running.seconds > slowest:
            self._hung.add(request)
            if len(self._fit) > 1:
                self._mark_late(request, running)
        has_pace = self._roster[request.worker].finished > 0
        if not has_pace or (request not in self._retries and len(self._fit) > 1):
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
        if request.number not in self._unconfirmed and self._may_duplicate(request) and is_paid_for:
            self._duplicated.add(request)
            self._mark_late(request, running)

    def _mark_late(self, request: Request, running: Running) -> None:
        if request not in (late := self._unconfirmed_of(request).late):
            late.add(request)
            log.info(
                "Realization %s is late on %s after %s: another worker may run it too.",
                *(request.label, request.worker, duration_text(running.seconds)),
            )

    def _give_up(self, request: Request, running: Running, reason: str) -> None:
        """If a retry is overdue too, the earlier launches need no more patience."""
        to_kill = {request: running}
        if request in self._retries and request in self._active:
            late = self._unconfirmed_of(request).late
            to_kill |= {r: since for r, since in self._launcher.running().items() if r in late}
        for launch, since in to_kill.items():
            self._launcher.kill(launch)
            self._take(launch, killed(since, reason))
