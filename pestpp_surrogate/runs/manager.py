"""Spends the budget: launches only what the store lacks, and stores each run as it ends."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..arrays import Floats
from ..errors import Stopped, SurrogateError
from ..text import decode
from .progress import Progress
from .protocol import Executor, Outcome, Request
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
    stop_file: Path
    show_bar: bool


class RunManager:
    def __init__(
        self, store: RunStore, start: Callable[[], Executor], rules: Rules, job: str
    ) -> None:
        """`start` is called when the first run is needed."""
        self.store, self.rules, self.job = store, rules, job
        self.launched = 0
        self._start = start
        self._executor: Executor | None = None

    @property
    def left(self) -> int:
        return max(self.rules.budget - self.store.launches(), 0)

    def run(
        self, labels: list[str], rows: Floats, iteration: int, allowed: int, in_budget: bool = True
    ) -> list[StoredRun | None]:
        """Each row's latest attempt, or None. At most `allowed` launches are made, in the order
        of the rows and with retries last, so the result does not depend on the workers."""
        store = self.store
        # Rounding differs between machines, so a resumed job also knows its runs by label.
        known = {
            r.label: r.key for r in store.runs if (r.job, r.iteration) == (self.job, iteration)
        }
        keys = [known.get(label) or store.key(row) for label, row in zip(labels, rows, strict=True)]
        for attempt in range(self.rules.attempts):
            due: dict[str, Request] = {}
            first = store.launches() + store.launches(in_budget=False)
            for label, row, key in zip(labels, rows, keys, strict=True):
                made = store.attempts(key)
                if len(made) == attempt and (not made or made[-1].failure) and len(due) < allowed:
                    values = store.row(made[0]) if made else row
                    due.setdefault(key, Request(label, iteration, first + len(due), values))
            if due:
                allowed -= len(due)
                self._launch(list(due.values()), in_budget)
        return [made[-1] if (made := store.attempts(key)) else None for key in keys]

    def close(self) -> None:
        if self._executor is not None:
            self._executor.close()

    def _launch(self, requests: list[Request], in_budget: bool) -> None:
        title = f"Iteration {requests[0].iteration}" if in_budget else "Extra runs"
        later = max(self.left - len(requests), 0) if in_budget else 0
        batch = _Batch(
            self, requests, in_budget, Progress(title, len(requests), later, self.rules.show_bar)
        )
        try:
            self._executor = self._executor or self._start()
            self._executor.execute(requests, batch)
            if not batch.wants_more():
                raise batch.stopped()
        finally:
            batch.progress.close()


class _Batch:
    def __init__(
        self, manager: RunManager, requests: list[Request], in_budget: bool, progress: Progress
    ) -> None:
        self.progress = progress
        self._manager, self._in_budget = manager, in_budget
        self._lock = threading.Lock()
        self._verdict: SurrogateError | None = None
        # The first in order, not the first to end: a failure is often quicker than a good run.
        first = [] if manager.store.has_success else requests[: manager.rules.give_up_after]
        self._unproven = {request.number for request in first}

    def finished(self, request: Request, outcome: Outcome) -> None:
        manager, store = self._manager, self._manager.store
        run = store.add(request, outcome, manager.job, self._in_budget)
        with self._lock:
            manager.launched += 1
            if run.failure:
                kept = (
                    f" Its inputs and last lines are in {store.evidence(run)}."
                    if outcome.evidence
                    else ""
                )
                log.warning("Realization %s failed: %s.%s", run.label, run.failure, kept)
            self.progress.advance(bool(run.failure))
            if run.failure and request.number in self._unproven:
                self._unproven.remove(request.number)
                retry_due = (
                    run.attempt < manager.rules.attempts
                    and manager.launched < manager.rules.give_up_after
                )
                if not (self._unproven or store.has_success or retry_due):
                    lines = decode(outcome.evidence.get(LAST_LINES, b"")).strip().splitlines()[-15:]
                    self._verdict = SurrogateError(
                        f"the first runs all failed, the last because {run.failure}. Mend the "
                        "model and repeat the command, or raise the setting give_up_after."
                        + "".join(f"\n  | {line}" for line in lines)
                    )

    def wants_more(self) -> bool:
        if self._verdict is not None:
            raise self._verdict
        code = stop_code(self._manager.rules.stop_file)
        if code == "1":
            raise self.stopped()
        return not code

    def stopped(self) -> Stopped:
        return Stopped(
            f"Stopped by {self._manager.rules.stop_file}. Finished runs are stored: remove that "
            "file and repeat the command to go on."
        )
