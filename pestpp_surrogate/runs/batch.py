"""Keeps the books of one batch of runs: stores each, and decides when the job must stop."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Mask
from ..errors import Stopped, SurrogateError, some
from ..stored.runs import DUPLICATE, LOST, ExtraLaunch
from ..text import decode
from .overdue import OverdueRules
from .progress import Progress
from .protocol import LAST_LINES, Outcome, Request
from .store import RunStore, StoredRun

log = logging.getLogger(__name__)
_SHOWN_LINES = 15
"""Of the model's screen output: enough for a Python traceback or the error report of MODFLOW."""


def stop_code(path: Path) -> str:
    """'1' to stop at once, '2' to let the running models finish, or nothing."""
    try:
        code = decode(path.read_bytes()).strip()[:1]
    except OSError:
        return ""
    return code if code in ("1", "2") else ""


@dataclass(frozen=True)
class Rules:
    budget: int
    attempts: int
    """How often one parameter set may be launched."""
    give_up_after: int
    weighted: Mask
    stop_file: Path
    show_bar: bool
    overdue: OverdueRules
    hints: list[str]
    """Likely causes, to show if every run fails."""


class Batch:
    def __init__(
        self,
        store: RunStore,
        rules: Rules,
        job: str,
        in_budget: bool,
        requests: list[Request],
        progress: Progress,
    ) -> None:
        self.rules = rules
        self._store, self._progress = store, progress
        self._job, self._in_budget = job, in_budget
        self._verdict: Exception | None = None
        self._unusable: dict[int, StoredRun] = {}
        self._unsaved: list[tuple[Request, Outcome]] = []
        # Once the model has worked, it takes more to believe that it has broken down.
        self._has_worked = store.has_success
        self._most_in_a_row = 2 * rules.give_up_after
        first = requests[0].number
        self._first_runs = range(first, first + min(rules.give_up_after, len(requests)))

    def finished(self, request: Request, outcome: Outcome) -> None:
        outside = [n for n in outcome.written if n[:3] == "../" and n not in self._store.written]
        self._unsaved.append((request, outcome))
        try:
            run = self._store.add(request, outcome, self._job, self._in_budget)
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
            text = f"Realization {run.label} failed: {run.failure}."
            if outcome.worker:
                text += f" The run was made {outcome.worker}."
            if outcome.evidence:
                text += f" Its inputs and last lines are in {self._store.evidence(run)}."
            log.warning("%s", text)
        self._progress.advance(bool(run.failure))
        if run.outputs is not None and np.isfinite(run.outputs[self.rules.weighted]).all():
            self._has_worked = True
        else:
            self._unusable[request.number] = run
            self._look_for_breakdown(request.number, outcome)

    def lost(self, request: Request) -> None:
        self._store.add_extra(
            request, ExtraLaunch(LOST, self._job, request.iteration, self._in_budget)
        )

    def duplicated(self, request: Request) -> None:
        self._store.add_extra(
            request, ExtraLaunch(DUPLICATE, self._job, request.iteration, self._in_budget)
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
                store.add(request, outcome, self._job, self._in_budget)

    def _look_for_breakdown(self, number: int, outcome: Outcome) -> None:
        """Goes by the order of launch, since a failure often ends sooner than a good run."""
        first = last = number
        while first - 1 in self._unusable:
            first -= 1
        while last + 1 in self._unusable:
            last += 1
        run, in_a_row = self._unusable[number], last - first + 1
        never_worked = not self._has_worked and all(n in self._unusable for n in self._first_runs)
        if len(self._first_runs) < self.rules.give_up_after and run.attempt < self.rules.attempts:
            never_worked = False
        if not (never_worked or in_a_row >= self._most_in_a_row or self._verdict):
            return
        # The fault lies with the model, not with these parameter sets, so they may be tried again.
        self._store.forgive(run for n, run in self._unusable.items() if n >= first)
        reason = run.failure or "its output is not finite"
        which = "the first runs" if never_worked else f"{in_a_row} runs in a row"
        parts = [f"{which} all failed, the last because {reason}."]
        if never_worked and len(self._first_runs) == 1:
            parts = [f"the run failed, because {reason}."]
        if outcome.worker:
            parts.append(f"It was made {outcome.worker}.")
        if never_worked:
            parts += self.rules.hints
        parts.append("Mend the cause and repeat the command, which tries again.")
        if len(self._first_runs) > 1:
            parts.append("If so many failures are normal, raise the setting give_up_after.")
        lines = decode(outcome.evidence.get(LAST_LINES, b"")).strip().splitlines()[-_SHOWN_LINES:]
        text = " ".join(parts) + "".join(f"\n  | {line}" for line in lines)
        self._verdict = self._verdict or SurrogateError(text)
