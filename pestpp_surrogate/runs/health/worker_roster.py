"""What each worker of a fleet has done in this job, and whether it is still trusted."""

import itertools
from collections import deque
from dataclasses import dataclass, field

from ..protocol import Worker
from ..units import duration_text

_MEMORY = 10
"""A worker is judged by this many of its latest runs, so that it can go bad late, or recover."""
_MOST_FAULTS = 3
"""Among those. One or two may be the model's own bad luck."""


@dataclass(eq=False)
class WorkerStanding:
    name: str
    host: str
    finished: int = 0
    seconds: float = 0.0
    """Of all its finished runs together."""
    failed: int = 0
    """Runs that failed by their parameters."""
    faults: int = 0
    """Runs that it spoilt or lost."""
    set_aside: str = ""
    """Why it gets no more runs."""
    is_working: bool = False
    """Whether its latest run ended well."""
    last_good_start: int = -1
    """The moment at which the latest of its good runs began."""
    recent: deque[bool] = field(default_factory=lambda: deque(maxlen=_MEMORY))
    """True for a run that failed here and ended well elsewhere; False for a good one."""

    @property
    def is_suspect(self) -> bool:
        return any(self.recent)

    @property
    def pace(self) -> float:
        return self.seconds / max(self.finished, 1)

    def note_good_run(self, start: int, seconds: float | None) -> None:
        self.finished += 1
        self.seconds += seconds or 0.0
        self.is_working, self.last_good_start = True, max(self.last_good_start, start)
        self.recent.append(False)


class WorkerRoster:
    def __init__(self) -> None:
        self._standings: dict[str, WorkerStanding] = {}
        self._moments = itertools.count()

    def __getitem__(self, name: str) -> WorkerStanding:
        return self._standings[name]

    def now(self) -> int:
        """A moment: it orders events more surely than a clock."""
        return next(self._moments)

    def enrol(self, worker: Worker) -> WorkerStanding:
        if worker.name not in self._standings:
            self._standings[worker.name] = WorkerStanding(worker.name, worker.host)
        standing = self._standings[worker.name]
        standing.set_aside = standing.set_aside or worker.unfit
        return standing

    def note_fault(self, standing: WorkerStanding) -> bool:
        """Whether the worker should now be set aside.

        Not if those that are working fail about as often, since the model then fails by chance.
        """
        standing.faults += 1
        standing.recent.append(True)
        others = (other for other in self._trusted() if other is not standing and other.is_working)
        theirs = [is_fault for other in others for is_fault in other.recent]
        own, usual = sum(standing.recent), sum(theirs) / max(len(theirs), 1)
        is_unusual = own / len(standing.recent) > 2 * usual or own == _MEMORY
        return own >= _MOST_FAULTS and is_unusual and not standing.set_aside

    @property
    def has_had_good_workers(self) -> bool:
        return any(standing.finished for standing in self._trusted())

    def table(self) -> str:
        """Empty if no worker has joined."""
        lines = []
        for name, standing in sorted(self._standings.items()):
            pace = duration_text(standing.pace) if standing.finished else "-"
            counts = f"{standing.finished:>8,}{standing.failed:>8,}{standing.faults:>8,}"
            lines.append(f"{counts}{pace:>11}  {name}")
            if standing.set_aside:
                lines.append(f"{'':37}set aside: {standing.set_aside}")
        heading = f"{'finished':>8}{'failed':>8}{'spoilt':>8}{'mean time':>11}  worker"
        return "\n".join([heading, *lines]) if lines else ""

    def _trusted(self) -> list[WorkerStanding]:
        return [standing for standing in self._standings.values() if not standing.set_aside]
