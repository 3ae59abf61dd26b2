"""Keeps the runs of a worker with another model out of the store.

Files that differ need not be another model: the model writes some, and others differ in their line
ends, or hold a machine's own paths. So such a worker must repeat a run of ours, with our outputs.
"""

import logging
from collections.abc import Callable, Iterable

import numpy as np

from ...arrays import Floats
from ...errors import some
from ..protocol import Request, RunOutcome, Worker
from ..rules import Rules
from ..store.run_store import RunStore

log = logging.getLogger(__name__)
RunHere = Callable[[Request, float], RunOutcome]
"""Makes a run on this machine with the user's own files, within so many seconds."""
_TOLERANCE = 1e-9
"""Of each output's size: room for the last digits of another processor, and for nothing else."""


class ModelConsistency:
    """For a whole job."""

    def __init__(self, store: RunStore, rules: Rules, run_here: RunHere) -> None:
        self._store, self._rules, self.run_here = store, rules, run_here
        self._harmless: list[dict[str, str]] = []
        self._known: tuple[Request, Floats] | None = None
        self._is_known_fresh = False

    def known_run(self) -> tuple[Request, Floats] | None:
        """A run that ended well, with its outputs: a quick one, since it is repeated."""
        if self._known is None:
            good = (run for run in self._store.runs if self._rules.is_usable(run.outputs))
            run = min(good, key=lambda run: run.seconds or 0.0, default=None)
            if run is not None and run.outputs is not None:
                request = Request(run.label, run.iteration, 0, self._store.row(run))
                self._known = request, run.outputs
        return self._known

    def note_good_run(self, request: Request, outputs: Floats) -> None:
        """An earlier command's run may be of a model that the user has since changed and kept."""
        if not self._is_known_fresh:
            self._known, self._is_known_fresh = (request, outputs), True

    def correct(self, outputs: Floats) -> None:
        """The known run's own worker has proved faulty."""
        assert self._known is not None
        self._known = self._known[0], outputs

    def differences(self, worker: Worker, written: Iterable[str] = ()) -> dict[str, str]:
        """Those that nothing has yet shown to be harmless."""
        found = dict.fromkeys(self._store.unconfirmed, "") | worker.differing
        for name in (found.keys() & self._store.written).union(written):
            found.pop(name, None)
        return {} if found in map(self._without_written, self._harmless) else found

    def refusal(self, worker: Worker, outcome: RunOutcome, expected: Floats) -> str:
        """Why a worker that has repeated a run must not go on, or nothing."""
        assert outcome.outputs is not None
        if differences := self.differences(worker, outcome.written):
            names = some(sorted(differences))
            if not np.allclose(outcome.outputs, expected, _TOLERANCE, atol=0, equal_nan=True):
                return (
                    f"the model has changed: it differs from ours in {names}, and gives other "
                    "outputs for the same parameters. Copy the right files to both sides; then "
                    "--model-changed restart sets aside any runs of the old model"
                )
            log.warning(
                "The model of %s differs from ours in %s. It gives the same outputs for a run of "
                "ours, so it is used.",
                *(worker.name, names),
            )
            self._harmless.append(differences)
        self._store.note_files(written=outcome.written)
        return ""

    def first_run(
        self, worker: Worker, request: Request, theirs: RunOutcome, limit: float
    ) -> RunOutcome:
        """With no run to compare with, ours. If that fails, theirs must set the standard."""
        differences = self.differences(worker, theirs.written)
        names = some(sorted(differences))
        log.info(
            "The model of %s differs from ours in %s, so one run is repeated here, to compare.",
            *(worker.name, names),
        )
        ours = self.run_here(request, limit)
        if self._rules.is_usable(ours.outputs):
            return ours
        log.warning(
            "The model does not run here (%s). The job goes on with the model of %s, although it "
            "differs in %s, and every other worker must give the same outputs.",
            *(ours.failure.rstrip(".") or "its output is not finite", worker.name, names),
        )
        self._store.note_files(unconfirmed=differences)
        self._harmless.append(differences)
        return theirs

    def _without_written(self, differences: dict[str, str]) -> dict[str, str]:
        return {name: how for name, how in differences.items() if name not in self._store.written}
