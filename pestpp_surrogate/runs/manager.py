"""Spends the budget: launches only what the store lacks, and stores each run as it ends."""

import logging
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..arrays import Floats
from .batch import Batch, Rules
from .dispatch import Dispatcher
from .launchers import Launcher
from .overdue import Deadlines
from .progress import Progress
from .protocol import Request
from .store import RunStore, StoredRun

log = logging.getLogger(__name__)


class RunManager:
    def __init__(
        self, store: RunStore, start: Callable[[RunStore], Launcher], rules: Rules
    ) -> None:
        """`start` is called when the first run is needed, unless `connect` comes sooner."""
        self.store, self.rules = store, rules
        self.job = ""
        """Tags the runs that are launched."""
        self._start = start
        self._launcher: Launcher | None = None
        self._batch: Batch | None = None
        self._before = 0

    def begin(self, job: str, model_changed: str) -> None:
        self.job = job
        self.store.begin(model_changed)
        self._before = self._all_launches()

    def connect(self) -> Launcher:
        if self._launcher is None:
            self._launcher = self._start(self.store)
        return self._launcher

    @property
    def left(self) -> int:
        return max(self.rules.budget - self.store.launches(), 0)

    @property
    def launched(self) -> int:
        """By this command."""
        return self._all_launches() - self._before

    def run(
        self, labels: list[str], rows: Floats, iteration: int, allowed: int, in_budget: bool = True
    ) -> list[StoredRun | None]:
        """Each row's latest attempt, or None. At most `allowed` launches are made, in the order
        of the rows and with retries last, so the result does not depend on the workers."""
        store, keys = self.store, self._keys(labels, rows, iteration)
        for tries in range(self.rules.attempts):
            due: dict[str, Request] = {}
            first = self._all_launches()
            for label, row, key in zip(labels, rows, keys, strict=True):
                counted = [run for run in store.attempts(key) if run.name not in store.forgiven]
                if (
                    len(counted) == tries
                    and all(run.failure for run in counted)
                    and len(due) < allowed
                ):
                    made = store.attempts(key)
                    values = store.row(made[0]) if made else row
                    due.setdefault(
                        key, Request(label, iteration, first + len(due), values, len(made) + 1)
                    )
            if due:
                allowed = self._launch(list(due.values()), allowed - len(due), in_budget)
        return [made[-1] if (made := store.attempts(key)) else None for key in keys]

    def close(self) -> None:
        if self._launcher is not None:
            self._launcher.close()
            if lost := self.store.lost():
                log.info("Apart from the budget, %d launch(es) were lost with their workers.", lost)
        # Removing the workers' folders may have made room on a full disk.
        if self._batch is not None:
            with suppress(OSError):
                self._batch.store_unsaved()

    def _all_launches(self) -> int:
        return self.store.launches() + self.store.launches(in_budget=False)

    def _keys(self, labels: list[str], rows: Floats, iteration: int) -> list[str]:
        """Rounding differs between machines, so a resumed job also knows its runs by label."""
        store, own = self.store, defaultdict(list)
        for run in store.runs:
            if (run.job, run.iteration) == (self.job, iteration):
                own[run.label].append(run)
        keys = []
        for label, row in zip(labels, rows, strict=True):
            key = store.key(row)
            alike = (r.key for r in own[label] if np.allclose(store.row(r), row, rtol=1e-9, atol=0))
            keys.append(key if store.attempts(key) else next(alike, key))
        return keys

    def _launch(self, requests: list[Request], spare: int, in_budget: bool) -> int:
        """Returns what is left of the `spare` launches, which overdue runs may draw on."""
        title = f"Iteration {requests[0].iteration}" if in_budget else "Extra runs"
        later = max(self.left - len(requests), 0) if in_budget else 0
        progress = Progress(title, len(requests), later, self.rules.show_bar)
        self._batch = Batch(self.store, self.rules, self.job, in_budget, requests, progress)
        deadlines = Deadlines(self.rules.overdue, self.store.mean_seconds(), len(requests))
        try:
            dispatcher = Dispatcher(self.connect(), self._batch, deadlines, spare)
            dispatcher.run(requests)
            if not self._batch.wants_more():
                raise self._batch.stopped()
        finally:
            progress.close()
        return dispatcher.spare
