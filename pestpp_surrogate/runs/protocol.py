"""What passes between the job and whatever runs the model."""

from dataclasses import dataclass, field

from ..arrays import Floats
from ..text import decode

LAST_LINES = "last-lines.txt"
"""In the evidence of a failed run: the end of the model's screen output."""


@dataclass(frozen=True, eq=False)
class Request:
    """One launch. Two requests are never equal, even for the same realization."""

    label: str
    iteration: int
    number: int
    row: Floats
    """Native values of all parameters."""
    attempt: int = 1
    worker: str = ""
    """The name of the `Worker` that is to make it, in a fleet."""

    @property
    def description(self) -> str:
        """As pestpp-ies words it in `run.info`, where some models look for their realization."""
        return f"iteration:{self.iteration}  realization:{self.label.upper()}"


@dataclass(frozen=True)
class RunOutcome:
    outputs: Floats | None = None
    failure: str = ""
    evidence: dict[str, bytes] = field(default_factory=dict)
    """Of a failed run: its input files and the model's last lines, by relative path."""
    written: list[str] = field(default_factory=list)
    """Files that the run changed, and that are therefore not its inputs."""
    seconds: float | None = None
    worker: str = ""
    """Where the run was made, in words that follow "made"."""
    is_lost: bool = False
    """The worker went away in mid-run, which says nothing about the parameters."""

    @property
    def last_lines(self) -> list[str]:
        return decode(self.evidence.get(LAST_LINES, b"")).strip().splitlines()

    def quoted_lines(self, most: int) -> str:
        """A paragraph with the model's own last words, or nothing."""
        lines = [line.rstrip() for line in self.last_lines if line.strip()][-most:]
        return "".join(["The model's last lines:\n", *(f"  | {line}\n" for line in lines)]) * bool(
            lines
        )


@dataclass(frozen=True)
class Running:
    """A run that is under way."""

    seconds: float
    worker: str = ""


@dataclass(frozen=True)
class Worker:
    """An agent or a Dask worker, as its launcher sees it now."""

    name: str
    """Never that of another, not even of one that has gone."""
    host: str = ""
    free: int = 0
    """How many more runs it can take."""
    is_ready: bool = True
    """False while it is queued, silent, or still getting the model."""
    unfit: str = ""
    """Why it cannot work, if it has said so or was set aside."""
    differing: dict[str, str] = field(default_factory=dict)
    """The parts of its model that are not as ours, each with a digest."""
    environment: str = ""
    """A digest of its system and programs, if it has sent one."""

    @property
    def kind(self) -> str:
        """Workers of one kind are taken to give the same outputs."""
        return self.environment or self.host
