"""Tells a bad parameter set from a bad worker.

A failure is confirmed when two sound workers agree on it. A worker shows that it was sound by
finishing a run that it began afterwards. Two machines hardly break at the same moment, so workers
on different ones need only have finished their run before.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from enum import Enum, auto

from ..protocol import Request, RunOutcome
from .worker_roster import WorkerRecord

_MOST_TRIES = 5
"""Launches of one run, apart from those on workers that have since been set aside."""


class Need(Enum):
    RETRY = auto()
    """Another worker must try the run."""
    HEALTH_CHECK = auto()
    """A worker that has failed it must finish some other run."""
    NOTHING = auto()
    """The failure stands."""


@dataclass(frozen=True)
class Failure:
    request: Request
    outcome: RunOutcome
    worker: WorkerRecord
    moment: int
    follows_good_run: bool

    @property
    def is_proved(self) -> bool:
        return self.worker.last_good_start > self.moment


@dataclass
class UnconfirmedFailure:
    """A run that has failed, or is late, and may yet end well on another worker."""

    request: Request
    failures: list[Failure] = field(default_factory=list)
    late: set[Request] = field(default_factory=set)
    """Its launches that are overdue, and left to go on in case their machine is slow."""

    @property
    def counted(self) -> list[Failure]:
        return [failure for failure in self.failures if not failure.worker.set_aside]

    @property
    def confirmed(self) -> Failure:
        trusted = [failure for failure in self.counted if not failure.worker.is_suspect]
        proved = [failure for failure in trusted if failure.is_proved]
        return _agreeing(proved or trusted or self.counted)[0]

    def untried(self, fit: Collection[str]) -> list[str]:
        """The workers that may still be asked."""
        if len(self.late) + len(self._credible(fit)) >= _MOST_TRIES:
            return []
        tried = {f.worker.name for f in self.failures} | {launch.worker for launch in self.late}
        return [name for name in fit if name not in tried]

    def need(self, fit: Collection[str]) -> Need:
        """`fit` names the workers that can take runs."""
        may_ask, credible = bool(self.untried(fit)), self._credible(fit)
        # A failure on a worker that has been wrong counts only if there is no better.
        trusted = [failure for failure in credible if not failure.worker.is_suspect]
        credible = _agreeing(trusted) if may_ask else trusted or credible
        wanted = 2 if may_ask else min(len(credible), 2)
        if not credible or len(credible) < wanted:
            return Need.RETRY
        proved = sum(failure.is_proved for failure in credible)
        machines = {failure.worker.host for failure in credible if failure.follows_good_run}
        return Need.NOTHING if max(proved, len(machines)) >= wanted else Need.HEALTH_CHECK

    def _credible(self, fit: Collection[str]) -> list[Failure]:
        """The failures whose workers have proved sound, or still can."""
        return [
            failure for failure in self.counted if failure.is_proved or failure.worker.name in fit
        ]


def _agreeing(failures: list[Failure]) -> list[Failure]:
    """The larger group: those that gave no output, or those that gave no numbers."""
    empty = [failure for failure in failures if failure.outcome.outputs is None]
    return max(
        empty, [failure for failure in failures if failure.outcome.outputs is not None], key=len
    )
