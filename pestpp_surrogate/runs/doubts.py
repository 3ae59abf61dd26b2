"""Tells a bad parameter set from a bad worker.

A failure is believed when two sound workers agree on it. A worker shows that it was sound by
finishing a run that it began afterwards. Two machines hardly break at the same moment, so workers
on different ones need only have finished their run before.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from enum import Enum, auto

from .protocol import Outcome, Request
from .roster import Standing

_MOST_OPINIONS = 5
"""Launches of one run, apart from those on workers that have since been set aside."""


class Need(Enum):
    OPINION = auto()
    """Another worker must try the run."""
    PROOF = auto()
    """A worker that has failed it must finish some other run."""
    NOTHING = auto()
    """The failure stands."""


@dataclass(frozen=True)
class Failure:
    request: Request
    outcome: Outcome
    worker: Standing
    moment: int
    follows_good_run: bool

    @property
    def is_proved(self) -> bool:
        return self.worker.last_good_start > self.moment


@dataclass
class Doubt:
    """A run that has failed, or is late, and may yet end well on another worker."""

    request: Request
    failures: list[Failure] = field(default_factory=list)
    late: set[Request] = field(default_factory=set)
    """Its launches that are overdue, and left to go on in case their machine is slow."""

    @property
    def heard(self) -> list[Failure]:
        return [failure for failure in self.failures if not failure.worker.set_aside]

    def untried(self, fit: Collection[str]) -> list[str]:
        """The workers that may still be asked."""
        if len(self.late) + sum(f.is_proved or f.worker.name in fit for f in self.heard) >= (
            _MOST_OPINIONS
        ):
            return []
        tried = {f.worker.name for f in self.failures} | {launch.worker for launch in self.late}
        return [name for name in fit if name not in tried]

    def need(self, fit: Collection[str]) -> Need:
        """`fit` names the workers that can take runs."""
        may_ask = bool(self.untried(fit))
        # The word of a worker that has been wrong counts only if there is no better.
        voices = [
            failure
            for failure in self.heard
            if (failure.is_proved or failure.worker.name in fit)
            and not (may_ask and failure.worker.is_suspect)
        ]
        wanted = 2 if may_ask else min(len(voices), 2)
        if not voices or len(voices) < wanted:
            return Need.OPINION
        proved = sum(failure.is_proved for failure in voices)
        machines = {failure.worker.host for failure in voices if failure.follows_good_run}
        return Need.NOTHING if max(proved, len(machines)) >= wanted else Need.PROOF
