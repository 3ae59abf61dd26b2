"""Spends the budget: launches only what the store lacks, and stores each run as it ends."""

import logging
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..stored.runs import REPEAT, ExtraLaunch
from .health.breakdown import Breakdown
from .health.model_consistency import ModelConsistency, RunHere
from .health.output_checks import OutputChecks
from .health.tolerance import Tolerance
from .health.worker_health import WorkerHealth
from .launchers import Fleet, Launcher
from .protocol import Request
from .rules import Rules
from .scheduling.batch import Account, Batch
from .scheduling.dispatch import Dispatcher
from .scheduling.fleet import FleetDispatcher
from .scheduling.overdue import Deadlines
from .scheduling.progress import OwnWork, Progress
from .store.run_store import RunStore, StoredRun

log = logging.getLogger(__name__)


class RunManager:
    def __init__(
        self,
        store: RunStore,
        start: Callable[[RunStore], Launcher],
        rules: Rules,
        run_here: RunHere,
    ) -> None:
        """`start` is called when the first run is needed, unless `connect` comes sooner."""
        self.store, self.rules = store, rules
        self.job = ""
        """Tags the runs that are launched."""
        self._start, self._run_here = start, run_here
        self._health: WorkerHealth | None = None
        self._own_work = OwnWork()
        self._failed_in_a_row = 0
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
            if isinstance(self._launcher, Fleet):
                consistency = ModelConsistency(self.store, self.rules, self._run_here)
                checks = OutputChecks(Tolerance(self.store, self.rules))
                self._health = WorkerHealth(self._launcher, self.rules, consistency, checks)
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
                allowed = self._launch(
                    list(due.values()), allowed - len(due), in_budget=in_budget, is_retry=tries > 0
                )
        return [made[-1] if (made := store.attempts(key)) else None for key in keys]

    def workers_text(self) -> str:
        """The agents or Dask workers of this command, with their runs and pace; or nothing."""
        if self._health is None or not (table := self._health.roster.table()):
            return ""
        text = f"Workers:\n{table}"
        if (lost := self.store.lost()) + (uncharged := self.store.uncharged()):
            text += (
                f"\nApart from the budget, {lost:,} launch(es) were lost with their workers, and "
                f"{uncharged:,} were spoilt by them or made as a check."
            )
        return text

    def close(self, *, is_finished: bool = True) -> None:
        if self._health is not None and not is_finished:
            self._health.fleet.expect_return()
        if self._launcher is not None:
            self._launcher.close()
        if text := self.workers_text():
            log.info("\n%s", text)
        # Removing the workers' folders may have made room on a full disk.
        if self._batch is not None:
            with suppress(OSError):
                self._batch.store_unsaved()
            self.store.flush()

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

    def _launch(
        self, requests: list[Request], spare: int, *, in_budget: bool, is_retry: bool
    ) -> int:
        """Returns what is left of the `spare` launches, which overdue runs may draw on."""
        store, rules = self.store, self.rules
        has_room = in_budget and self.left > len(requests)
        breakdown = Breakdown(
            store,
            rules,
            requests,
            None if is_retry else self._failed_in_a_row,
            lambda request: has_room and self._still_works(request),
        )
        with closing(self._progress(requests, in_budget)) as progress:
            self._batch = Batch(store, rules, Account(self.job, in_budget), breakdown, progress)
            dispatcher = self._dispatcher(self._batch, len(requests), spare)
            dispatcher.run(requests)
            if not self._batch.wants_more():
                raise self._batch.stopped()
        if not is_retry or breakdown.failed_at_end < len(requests):
            self._failed_in_a_row = 0 if is_retry else breakdown.failed_at_end
        store.flush()
        store.forget_screen_output()
        self._own_work.end()
        return min(dispatcher.spare, self.left) if in_budget else dispatcher.spare

    def _still_works(self, failed: Request) -> bool:
        """Whether a run that ended well still does, on this machine, under the failed one's
        name."""
        good = [run for run in self.store.runs if self.rules.is_usable(run.outputs)]
        if not good:
            return False
        run = min(good, key=lambda run: run.seconds or 0.0)
        request = replace(failed, row=self.store.row(run))
        outcome = self._run_here(request, Deadlines(self.rules.overdue, run.seconds, 1).slowest(""))
        launch = ExtraLaunch(REPEAT, self.job, failed.iteration, True, failure=outcome.failure)
        self.store.add_extra(request, launch)
        if works := self.rules.is_usable(outcome.outputs):
            log.warning("A good run still ends well, so the failures are due to their parameters.")
        return works

    def _progress(self, requests: list[Request], in_budget: bool) -> Progress:
        iteration, count = requests[0].iteration, len(requests)
        later = max(self.left - count, 0) if in_budget else 0
        self._own_work.begin(iteration, count)
        return Progress(
            f"Iteration {iteration}" if in_budget else "Extra runs",
            count,
            later=later,
            own_seconds=self._own_work.ahead(later),
            bar=self.rules.show_bar,
        )

    def _dispatcher(self, batch: Batch, size: int, spare: int) -> Dispatcher:
        launcher, health = self.connect(), self._health
        timing = self.rules.overdue, self.store.mean_seconds(), size
        if health is None:
            return Dispatcher(launcher, batch, Deadlines(*timing), spare)
        deadlines = Deadlines(*timing, pace=lambda worker: health.roster[worker].pace)
        return FleetDispatcher(health, batch, deadlines, spare)
