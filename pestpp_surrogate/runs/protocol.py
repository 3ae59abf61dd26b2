"""What passes between the job and whatever runs the model."""

from dataclasses import dataclass, field

from ..arrays import Floats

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

    @property
    def description(self) -> str:
        """As pestpp-ies words it in `run.info`, where some models look for their realization."""
        return f"iteration:{self.iteration}  realization:{self.label.upper()}"


@dataclass(frozen=True)
class Outcome:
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


@dataclass(frozen=True)
class Running:
    """A run that is under way."""

    seconds: float
    worker: str = ""
