"""The workers of a fleet through a whole job: who may take runs, and who is set aside."""

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

from ...arrays import Floats
from ...errors import some
from ..launchers import Fleet
from ..protocol import Request, RunOutcome, Worker
from ..rules import Rules
from .breakdown import cause_of
from .model_consistency import ModelConsistency
from .output_checks import Finding, OutputChecks
from .worker_roster import WorkerRecord, WorkerRoster

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class HealthCheckRun:
    """A launch that only shows whether its worker is sound. No batch waits for it to end."""

    start: int
    expected: Floats | None = None
    """The outputs of a stored run; None for a late launch that another has overtaken."""
    suspect: str = ""
    """The worker whose repeated outputs it is to confirm, if any."""


class WorkerHealth:
    def __init__(
        self, fleet: Fleet, rules: Rules, consistency: ModelConsistency, outputs: OutputChecks
    ) -> None:
        self.outputs = outputs
        self.fleet, self.consistency, self._rules = fleet, consistency, rules
        self.roster = WorkerRoster()
        self.check_runs: dict[Request, HealthCheckRun] = {}
        self.workers: dict[str, Worker] = {}
        """Each as it was last seen, even if it has gone."""
        self._unchecked_kinds: set[str] = set()

    def look(self) -> list[Worker]:
        present = self.fleet.workers()
        for worker in present:
            if worker.is_ready or worker.unfit:
                self.workers[worker.name] = worker
                self.roster.enrol(worker)
        return present

    def check(self, worker: str) -> Request | None:
        """A stored run for it to repeat, if there is one and it is not at it already."""
        is_at_it = any(request.worker == worker for request in self.check_runs)
        if is_at_it or not (known := self.consistency.known_run()):
            return None
        request = replace(known[0], worker=worker)
        self.check_runs[request] = HealthCheckRun(self.roster.now(), known[1])
        return request

    def note_unchecked(self, worker: Worker) -> None:
        if worker.kind not in self._unchecked_kinds:
            self._unchecked_kinds.add(worker.kind)
            log.warning(
                "The budget has no run to spare, to compare %s with the others.", worker.name
            )

    def confirmation(self, suspect: str, worker: str) -> Request:
        """A run of the suspect's, for `worker` to make too."""
        request = replace(self.outputs.repeated.suspects[suspect].request, worker=worker)
        self.check_runs[request] = HealthCheckRun(self.roster.now(), suspect=suspect)
        return request

    def find_false_outputs(
        self, fit: Collection[str], run_here: Callable[[Request], Floats | None]
    ) -> list[Finding]:
        """Sets aside the workers that return them."""
        findings = self.outputs.findings(fit, run_here)
        for finding in findings:
            self._set_aside(self.roster[finding.worker], finding.reason)
        if findings and (agreed := self.outputs.cross_check.agreed) is not None:
            self.consistency.correct(agreed)
        return findings

    def end_check(self, request: Request, outcome: RunOutcome) -> None:
        check_run, record = self.check_runs.pop(request), self.roster[request.worker]
        is_good = not outcome.is_lost and self._rules.is_usable(outcome.outputs)
        self.outputs.cross_check.tries[request.worker] += (
            check_run.expected is not None and not is_good
        )
        if check_run.suspect:
            # Nothing shows that these parameters can be run, so a failure is no fault.
            is_credible = is_good and request.worker not in self.outputs.faulty
            self.outputs.resolve(check_run.suspect, outcome.outputs if is_credible else None)
        elif outcome.is_lost:
            record.faults += 1
        elif not is_good:
            record.is_working = False
            self.note_fault(record, outcome)
        elif check_run.expected is None or self.accepts(record, outcome, check_run.expected):
            assert outcome.outputs is not None
            record.note_good_run(check_run.start, outcome.seconds)
            self.outputs.note_repeat(request, outcome.outputs, self.workers[request.worker])

    def accepts(self, record: WorkerRecord, outcome: RunOutcome, expected: Floats) -> bool:
        """Whether a worker that has repeated a run has our model."""
        if refusal := self.consistency.refusal(self.workers[record.name], outcome, expected):
            self._set_aside(record, refusal)
        return not refusal

    def note_fault(self, record: WorkerRecord, outcome: RunOutcome) -> None:
        """For a failure with parameters that are known to be sound."""
        if self.roster.note_fault(record):
            reason = f"it fails runs that have ended well, the last because {cause_of(outcome)}"
            if outcome.last_lines:
                reason += f" ({outcome.last_lines[-1].strip()[:200]})"
            if differences := self.consistency.differences(self.workers[record.name]):
                reason += f"; its model differs from ours in {some(sorted(differences))}"
            self._set_aside(record, reason)

    def _set_aside(self, record: WorkerRecord, reason: str) -> None:
        record.set_aside = reason
        log.warning("Set aside %s: %s.", record.name, reason)
        self.fleet.set_aside(record.name, reason)
