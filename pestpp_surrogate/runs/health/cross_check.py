"""Finds the workers that give other outputs than the rest, for the same parameters.

One worker of each further kind repeats the first good run of the command, within the budget. If
the results differ, every worker does, and the majority decides.
"""

import logging
from collections import Counter
from collections.abc import Callable, Collection

from ...arrays import Floats
from ...errors import some
from ..protocol import Request, Worker
from .tolerance import Tolerance

log = logging.getLogger(__name__)
THIS_MACHINE = Worker("this machine", host="this machine")
_MOST_TRIES = 3
"""A worker whose repeats all fail is judged by its failures instead."""
_BEYOND_SCATTER = 100.0
"""Times the differences within the majority. A model with random numbers seldom strays so far."""


class CrossCheck:
    def __init__(self, tolerance: Tolerance) -> None:
        self._tolerance = tolerance
        self.reference: Request | None = None
        self.agreed: Floats | None = None
        """The majority's outputs for it, once there has been a dispute."""
        self.results: dict[str, Floats] = {}
        self.tries: Counter[str] = Counter()
        self.asked: set[str] = set()
        """The workers that stand for their kind."""
        self._hosts: dict[str, str] = {}
        self._kinds: dict[str, str] = {}
        self._groups: list[list[str]] = []
        self._limit, self._is_abandoned = 1.0, False
        self._dissenters: set[str] = set()

    def note_stored_run(self, worker: Worker, request: Request, outputs: Floats) -> None:
        self._kinds[worker.name] = worker.kind
        if self.reference is None:
            self.reference = request
            self.note_repeat(worker, request, outputs)

    def is_new_kind(self, worker: Worker, fit: Collection[str]) -> bool:
        """Whether none of its kind has repeated the reference run, or is about to."""
        known = self.results.keys() | self.asked.intersection(fit)
        return not self._is_abandoned and worker.kind not in map(self._kinds.get, known)

    def note_repeat(self, worker: Worker, request: Request, outputs: Floats) -> None:
        if self.reference is None or request.row is not self.reference.row or self._is_abandoned:
            return
        self.forget(worker.name)
        self.results[worker.name], self._hosts[worker.name] = outputs, worker.host
        self._kinds[worker.name] = worker.kind
        if self.agreed is not None:
            self._compare(worker.name)
            return
        alike = (g for g in self._groups if self._distance(g[0], outputs) <= 1)
        if (group := next(alike, None)) is None:
            self._groups.append([worker.name])
        else:
            group.append(worker.name)

    def forget(self, worker: str) -> None:
        self.results.pop(worker, None)
        self._dissenters.discard(worker)
        groups = ([name for name in group if name != worker] for group in self._groups)
        self._groups = [group for group in groups if group]

    def due(self, fit: Collection[str]) -> list[str]:
        """The workers that must still repeat the reference run."""
        asked = set(fit) if self._is_disputed else self.asked.intersection(fit)
        lacking = () if self._is_abandoned else asked - self.results.keys()
        return sorted(name for name in lacking if self.tries[name] < _MOST_TRIES)

    def is_open(self, fit: Collection[str]) -> bool:
        return bool(self._is_disputed or self._dissenters or self.due(fit))

    def dissenters(
        self, fit: Collection[str], run_here: Callable[[Request], Floats | None]
    ) -> dict[str, str]:
        """With the reasons. A run on this machine breaks a tie."""
        if self._is_disputed and not self.due(fit):
            self._decide(run_here)
        return {name: self._reason(name) for name in sorted(self._dissenters)}

    @property
    def _is_disputed(self) -> bool:
        return len(self._groups) > 1

    def _decide(self, run_here: Callable[[Request], Floats | None]) -> None:
        assert self.reference is not None
        # The workers of one machine share its faults, and so share one vote.
        if not self._majority(by_host=True) and len(self._groups) == 2:
            log.info("The workers disagree on the outputs of one run, so it is repeated here.")
            if (outputs := run_here(self.reference)) is not None:
                self.note_repeat(THIS_MACHINE, self.reference, outputs)
        majority = self._majority(by_host=True) or self._majority(by_host=False)
        if majority:
            self.agreed = agreed = self.results[majority[0]]
            scatter = max(self._distance(name, agreed) for name in majority)
            self._limit = max(1.0, _BEYOND_SCATTER * scatter)
            for name in self.results.keys() - {THIS_MACHINE.name}:
                self._compare(name)
        else:
            self._is_abandoned = True
            log.warning(
                "These give different outputs for realization %s, and no majority shows which are "
                "right: %s. All are used. If the model draws no random numbers, stop the job and "
                "compare their programs.",
                *(self.reference.label, some(group[0] for group in self._groups)),
            )
        self._groups = []

    def _majority(self, *, by_host: bool) -> list[str]:
        on_host = Counter(self._hosts[name] for name in self.results)
        votes = {n: 1 / on_host[self._hosts[n]] if by_host else 1.0 for n in self.results}
        half = sum(votes.values()) / 2 + 1e-9
        return next((g for g in self._groups if len(g) > 1 and sum(votes[n] for n in g) > half), [])

    def _compare(self, worker: str) -> None:
        assert self.agreed is not None
        if self._distance(worker, self.agreed) > self._limit:
            self._dissenters.add(worker)

    def _distance(self, worker: str, outputs: Floats) -> float:
        return self._tolerance.distance(self.results[worker], outputs)

    def _reason(self, worker: str) -> str:
        assert self.reference is not None
        return (
            f"its outputs for realization {self.reference.label} differ from those of the other "
            f"workers. Compare the model's programs and files on {self._hosts[worker] or 'it'}"
        )
