"""The workers of a fleet through a whole job: who may take runs, and who is set aside."""

import logging
from dataclasses import dataclass, replace

from ...arrays import Floats
from ...errors import some
from ..launchers import Fleet
from ..protocol import Request, RunOutcome, Worker
from ..rules import Rules
from .breakdown import cause_of
from .one_model import OneModel
from .worker_roster import WorkerRoster, WorkerStanding

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Errand:
    """A launch that only shows whether its worker is sound. No batch waits for it to end."""

    start: int
    expected: Floats | None = None
    """The outputs of a stored run; None for a late launch that another has overtaken."""


class Crew:
    def __init__(self, fleet: Fleet, rules: Rules, one_model: OneModel) -> None:
        self.fleet, self.one_model, self._rules = fleet, one_model, rules
        self.roster = WorkerRoster()
        self.errands: dict[Request, Errand] = {}
        self.workers: dict[str, Worker] = {}
        """Each as it was last seen, even if it has gone."""

    def look(self) -> list[Worker]:
        present = self.fleet.workers()
        for worker in present:
            if worker.is_ready or worker.unfit:
                self.workers[worker.name] = worker
                self.roster.enrol(worker)
        return present

    def check(self, worker: str) -> Request | None:
        """A stored run for it to repeat, if there is one and it is not at it already."""
        is_at_it = any(request.worker == worker for request in self.errands)
        if is_at_it or not (known := self.one_model.known_run()):
            return None
        request = replace(known[0], worker=worker)
        self.errands[request] = Errand(self.roster.now(), known[1])
        return request

    def end_errand(self, request: Request, outcome: RunOutcome) -> None:
        errand, standing = self.errands.pop(request), self.roster[request.worker]
        if outcome.is_lost:
            standing.faults += 1
        elif not self._rules.is_usable(outcome.outputs):
            standing.is_working = False
            self.blame(standing, outcome)
        elif errand.expected is None or self.accepts(standing, outcome, errand.expected):
            standing.note_good_run(errand.start, outcome.seconds)

    def accepts(self, standing: WorkerStanding, outcome: RunOutcome, expected: Floats) -> bool:
        """Whether a worker that has repeated a run has our model."""
        if refusal := self.one_model.refusal(self.workers[standing.name], outcome, expected):
            self._set_aside(standing, refusal)
        return not refusal

    def blame(self, standing: WorkerStanding, outcome: RunOutcome) -> None:
        """For a failure with parameters that are known to be sound."""
        if self.roster.note_fault(standing):
            reason = f"it fails runs that have ended well, the last because {cause_of(outcome)}"
            if outcome.last_lines:
                reason += f" ({outcome.last_lines[-1].strip()[:200]})"
            if differences := self.one_model.differences(self.workers[standing.name]):
                reason += f"; its model differs from ours in {some(sorted(differences))}"
            self._set_aside(standing, reason)

    def _set_aside(self, standing: WorkerStanding, reason: str) -> None:
        standing.set_aside = reason
        log.warning("Set aside %s: %s.", standing.name, reason)
        self.fleet.set_aside(standing.name, reason)
