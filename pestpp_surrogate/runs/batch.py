"""Watches one batch of runs: stores each, and decides when to stop."""

import logging
import threading
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Mask
from ..errors import Stopped, SurrogateError
from ..text import decode
from .progress import Progress
from .protocol import Outcome, Request
from .store import RunStore, StoredRun
from .workspace import LAST_LINES

log = logging.getLogger(__name__)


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
    give_up_after: int
    weighted: Mask
    stop_file: Path
    show_bar: bool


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
        self._store, self._rules, self._progress = store, rules, progress
        self._tags = job, in_budget
        self._lock = threading.Lock()
        self._verdict: Exception | None = None
        self._useless: dict[int, StoredRun] = {}
        self._unsaved: list[tuple[Request, Outcome]] = []
        # Once the model has worked, it takes more to believe that it has broken down.
        self._is_proven = store.has_success
        self._patience = 2 * rules.give_up_after
        first = requests[0].number
        self._opening = range(first, first + min(rules.give_up_after, len(requests)))

    def finished(self, request: Request, outcome: Outcome) -> None:
        try:
            run = self._store.add(request, outcome, *self._tags)
        except OSError as error:
            self._unsaved.append((request, outcome))
            self._verdict = error
            return
        with self._lock:
            if run.failure:
                kept = f" Its inputs and last lines are in {self._store.evidence(run)}."
                log.warning(
                    "Realization %s failed: %s.%s",
                    run.label,
                    run.failure,
                    kept * bool(outcome.evidence),
                )
            self._progress.advance(bool(run.failure))
            if run.outputs is not None and np.isfinite(run.outputs[self._rules.weighted]).all():
                self._is_proven = True
            else:
                self._useless[request.number] = run
                self._look_for_breakdown(request.number, outcome)

    def wants_more(self) -> bool:
        if self._verdict is not None:
            raise self._verdict
        code = stop_code(self._rules.stop_file)
        if code == "1":
            raise self.stopped()
        return not code

    def stopped(self) -> Stopped:
        return Stopped(
            f"Stopped by {self._rules.stop_file}. Finished runs are stored: remove that file and "
            "repeat the command to go on."
        )

    def store_unsaved(self) -> None:
        while self._unsaved:
            self._store.add(*self._unsaved.pop(), *self._tags)

    def _look_for_breakdown(self, number: int, outcome: Outcome) -> None:
        """Goes by the order of launch, since a failure often ends sooner than a good run."""
        first = last = number
        while first - 1 in self._useless:
            first -= 1
        while last + 1 in self._useless:
            last += 1
        run = self._useless[number]
        never_worked = not self._is_proven and all(n in self._useless for n in self._opening)
        if len(self._opening) < self._rules.give_up_after and run.attempt < self._rules.attempts:
            never_worked = False
        if not (never_worked or last - first + 1 >= self._patience or self._verdict):
            return
        # The fault lies with the model, not with these parameter sets, so they may be tried again.
        self._store.forgive(run for n, run in self._useless.items() if n >= first)
        lines = decode(outcome.evidence.get(LAST_LINES, b"")).strip().splitlines()[-15:]
        which = "the first runs" if never_worked else f"{last - first + 1} runs in a row"
        self._verdict = self._verdict or SurrogateError(
            f"{which} all failed, the last because {run.failure or 'its output is not finite'}. "
            "Mend the model and repeat the command, which tries them again; or, if so many "
            "failures are normal, raise the setting give_up_after."
            + "".join(f"\n  | {line}" for line in lines)
        )
