"""Keeps the books of one batch of runs: stores each, and decides when the job must stop."""

import logging
from dataclasses import dataclass

from ...errors import Stopped, SurrogateError, some
from ...stored.runs import FAULTY_WORKER, ExtraLaunch
from ..health.breakdown import Breakdown
from ..protocol import Request, RunOutcome
from ..rules import Rules, stop_code
from ..store.run_store import RunStore
from .progress import Progress

log = logging.getLogger(__name__)
_SHOWN_LINES = 3
"""Of the model's screen output, for each failed run."""


@dataclass(frozen=True)
class Account:
    """What a launch is put down to."""

    job: str
    in_budget: bool


class Batch:
    def __init__(
        self,
        store: RunStore,
        rules: Rules,
        account: Account,
        breakdown: Breakdown,
        progress: Progress,
    ) -> None:
        self.rules, self.breakdown = rules, breakdown
        self._store, self._progress = store, progress
        self._job, self.in_budget = account.job, account.in_budget
        self._verdict: Exception | None = None
        self._unsaved: list[tuple[Request, RunOutcome]] = []

    def finished(self, request: Request, outcome: RunOutcome) -> None:
        outside = [n for n in outcome.written if n[:3] == "../" and n not in self._store.written]
        self._unsaved.append((request, outcome))
        try:
            run = self._store.add(request, outcome, self._job, self.in_budget)
        except OSError as error:
            self._verdict = error
            return
        self._unsaved.pop()
        if outside:
            log.warning(
                "The model writes outside its folder: %s. Each worker has its own copy of these, "
                "so yours do not change.",
                some(outside),
            )
        if run.failure:
            lines = outcome.quoted_lines(_SHOWN_LINES)
            text = f"Realization {run.label} failed" + (f". {lines}  Cause: " if lines else ": ")
            text += f"{run.failure}."
            if outcome.worker:
                text += f" The run was made {outcome.worker}."
            if outcome.evidence:
                text += f" Its inputs and last lines are in {self._store.evidence(run)}."
            log.warning("%s", text)
        self._progress.advance(bool(run.failure))
        self._verdict = self.breakdown.judge(request, run, outcome) or self._verdict

    def extra(self, request: Request, reason: str, failure: str = "") -> None:
        """Records a launch that has no result of its own."""
        launch = ExtraLaunch(
            reason=reason,
            job=self._job,
            iteration=request.iteration,
            in_budget=self.in_budget,
            worker=request.worker,
            failure=failure,
        )
        self._store.add_extra(request, launch)

    def withdraw(self, request: Request, reason: str) -> None:
        """Takes a run of this batch out of the store, and out of the budget."""
        self._store.withdraw(request)
        self.extra(request, FAULTY_WORKER, reason)
        self._progress.take_back()

    def withdraw_earlier(self, requests: list[Request], reason: str) -> None:
        """The job has already learned from these, so it must start over without them."""
        self._store.forget_iterations(self._job)
        for request in requests:
            self._store.withdraw(request)
            self.extra(request, FAULTY_WORKER, reason)
        self._verdict = SurrogateError(
            f"{requests[0].worker} gave false outputs for {len(requests)} run(s) that this job has "
            f"already used: {reason}. They are now out of the store and the budget. Repeat the "
            "command without that worker: the job goes on from the other runs."
        )

    def wants_more(self) -> bool:
        """False once no further run should start. Raises if running ones should be ended too."""
        if self._verdict is not None:
            raise self._verdict
        code = stop_code(self.rules.stop_file)
        if code == "1":
            raise self.stopped()
        return not code

    def stopped(self) -> Stopped:
        return Stopped(
            f"Stopped by {self.rules.stop_file}. Finished runs are stored: remove that file and "
            "repeat the command to go on."
        )

    def store_unsaved(self) -> None:
        """Runs that met a full disk, or Ctrl-C, on their way into the store."""
        store = self._store
        while self._unsaved:
            request, outcome = self._unsaved.pop()
            if len(store.attempts(store.key(request.row))) < request.attempt:
                store.add(request, outcome, self._job, self.in_budget)
