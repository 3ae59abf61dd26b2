"""Decides which workers return false outputs, and which of the stored runs they have spoilt."""

import logging
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ..protocol import Request, Worker
from .cross_check import THIS_MACHINE, CrossCheck
from .repeated_outputs import RepeatedOutputs, RepeatedRun
from .tolerance import Tolerance

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Finding:
    worker: str
    reason: str
    spoilt: list[Request]
    """Its stored runs that are wrong."""
    doubtful: list[Request]
    """Those that are likely to be right, but worth making again if nothing rests on them yet."""


class OutputChecks:
    """For a whole job."""

    def __init__(self, tolerance: Tolerance) -> None:
        self._tolerance = tolerance
        self.cross_check, self.repeated = CrossCheck(tolerance), RepeatedOutputs()
        self.faulty: set[str] = set()
        self._stored: dict[str, list[tuple[Request, Floats]]] = defaultdict(list)
        self._frozen: dict[str, Floats] = {}

    def note_stored_run(self, request: Request, outputs: Floats, worker: Worker) -> None:
        """`outputs` must be the store's own array, so that this holds no copy."""
        self.cross_check.note_stored_run(worker, request, outputs)
        if worker is not THIS_MACHINE:
            self._stored[worker.name].append((request, outputs))
            self.repeated.note(request, outputs, is_stored=True)

    def note_repeat(self, request: Request, outputs: Floats, worker: Worker) -> None:
        if worker.name not in self.faulty:
            self.cross_check.note_repeat(worker, request, outputs)
            self.repeated.note(request, outputs, is_stored=False)

    def resolve(self, suspect: str, elsewhere: Floats | None) -> None:
        """Takes what another worker got for the suspect's run; None if that failed."""
        if (run := self.repeated.suspects.pop(suspect, None)) is None or elsewhere is None:
            return
        if self._tolerance.distance(run.outputs, elsewhere) <= 1:
            self.repeated.accept(run.outputs)
        else:
            self._frozen[suspect] = run.outputs

    def is_open(self, fit: Collection[str]) -> bool:
        return bool(self.repeated.suspects or self._frozen) or self.cross_check.is_open(fit)

    def findings(
        self, fit: Collection[str], run_here: Callable[[Request], Floats | None]
    ) -> list[Finding]:
        """Each is given once."""
        found = [
            Finding(name, reason, [request for request, _ in self._stored[name]], [])
            for name, reason in self.cross_check.dissenters(fit, run_here).items()
        ]
        for name, run in list(self.repeated.suspects.items()):
            if not set(fit) - {name} and not found:
                self._resolve_here(name, run, run_here(run.request))
        for name in self._frozen.keys() - {finding.worker for finding in found}:
            runs = self._stored[name]
            same = [r for r, out in runs if np.array_equal(out, self._frozen[name], equal_nan=True)]
            reason = (
                "it returns the same outputs for different parameters, which the model does not. "
                "It may be reading an old output file"
            )
            # The first of several is the run that left these outputs behind.
            origin = same[:1] if len(same) > 1 else []
            found.append(Finding(name, reason, same[len(origin) :], origin))
        for finding in found:
            self.faulty.add(finding.worker)
            self.cross_check.forget(finding.worker)
            self.repeated.suspects.pop(finding.worker, None)
        self._frozen.clear()
        return found

    def _resolve_here(self, name: str, run: RepeatedRun, outputs: Floats | None) -> None:
        if outputs is None:
            log.warning(
                "%s returns the same outputs for different parameters, and there is no other "
                "worker to check it. Make sure that its model reads the input files.",
                name,
            )
            self.repeated.accept(run.outputs)
        self.resolve(name, outputs)
