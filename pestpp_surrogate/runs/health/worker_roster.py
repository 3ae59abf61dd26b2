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
class WorkerRecord:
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

    def note_false_runs(self, count: int) -> None:
        self.seconds -= count * self.pace
        self.finished, self.faults = self.finished - count, self.faults + count


class WorkerRoster:
    def __init__(self) -> None:
        self._records: dict[str, WorkerRecord] = {}
        self._moments = itertools.count()

    def __getitem__(self, name: str) -> WorkerRecord:
        return self._records[name]

    def now(self) -> int:
        """A moment: it orders events more surely than a clock."""
        return next(self._moments)

    def enrol(self, worker: Worker) -> WorkerRecord:
        if worker.name not in self._records:
            self._records[worker.name] = WorkerRecord(worker.name, worker.host)
        record = self._records[worker.name]
        record.set_aside = record.set_aside or worker.unfit
        return record

    def note_fault(self, record: WorkerRecord) -> bool:
        """Whether the worker should now be set aside.

        Not if those that are working fail about as often, since the model then fails by chance.
        """
        record.faults += 1
        record.recent.append(True)
        others = (other for other in self._trusted() if other is not record and other.is_working)
        theirs = [is_fault for other in others for is_fault in other.recent]
        own, usual = sum(record.recent), sum(theirs) / max(len(theirs), 1)
        is_unusual = own / len(record.recent) > 2 * usual or own == _MEMORY
        return own >= _MOST_FAULTS and is_unusual and not record.set_aside

    @property
    def has_had_good_workers(self) -> bool:
        return any(record.finished for record in self._trusted())

    def table(self) -> str:
        """Empty if no worker has joined."""
        lines = []
        for name, record in sorted(self._records.items()):
            pace = duration_text(record.pace) if record.finished else "-"
            counts = f"{record.finished:>8,}{record.failed:>8,}{record.faults:>8,}"
            lines.append(f"{counts}{pace:>11}  {name}")
            if record.set_aside:
                lines.append(f"{'':37}set aside: {record.set_aside}")
        heading = f"{'finished':>8}{'failed':>8}{'spoilt':>8}{'mean time':>11}  worker"
        return "\n".join([heading, *lines]) if lines else ""

    def _trusted(self) -> list[WorkerRecord]:
        return [record for record in self._records.values() if not record.set_aside]
