"""Notices a worker that returns the very same outputs for different parameters.

A sound model may do so too, where its parameters have no effect. So another worker makes one of
those runs before anything is concluded.
"""

from collections import defaultdict
from dataclasses import dataclass

from ...arrays import Floats
from ..protocol import Request
from ..store.fingerprint import digest


@dataclass(frozen=True)
class RepeatedRun:
    request: Request
    outputs: Floats


class RepeatedOutputs:
    def __init__(self) -> None:
        self.suspects: dict[str, RepeatedRun] = {}
        """By worker."""
        self._rows: dict[tuple[str, str], set[str]] = defaultdict(set)
        self._of_the_model: set[str] = set()

    def note(self, request: Request, outputs: Floats, *, is_stored: bool) -> None:
        rows = self._rows[request.worker, key := digest(outputs)]
        is_new = digest(request.row) not in rows
        rows.add(digest(request.row))
        # Each false alarm raises the bar, so that a model with coarse outputs costs few checks.
        is_often = len(rows) > 1 + len(self._of_the_model)
        if is_stored and is_new and is_often and key not in self._of_the_model:
            self.suspects.setdefault(request.worker, RepeatedRun(request, outputs))

    def accept(self, outputs: Floats) -> None:
        """The model itself gives these for many parameters."""
        self._of_the_model.add(key := digest(outputs))
        self.suspects = {n: run for n, run in self.suspects.items() if digest(run.outputs) != key}
