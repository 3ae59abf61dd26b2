"""What passes between the job and whatever runs the model."""

from dataclasses import dataclass, field
from typing import Protocol

from ..arrays import Floats


@dataclass(frozen=True)
class Request:
    label: str
    iteration: int
    number: int
    row: Floats
    """Native values of all parameters."""
    attempt: int = 1


@dataclass(frozen=True)
class Outcome:
    outputs: Floats | None = None
    failure: str = ""
    evidence: dict[str, bytes] = field(default_factory=dict)
    """Of a failed run: its input files and the model's last lines, by relative path."""
    written: list[str] = field(default_factory=list)
    """Files of the model folder that the run changed, and that are therefore not its inputs."""


class Watcher(Protocol):
    def finished(self, request: Request, outcome: Outcome) -> None:
        """Stores a run. Safe to call from any thread."""

    def wants_more(self) -> bool:
        """False once no further run should start. Raises if running ones should be ended too."""


class Executor(Protocol):
    def execute(self, requests: list[Request], watcher: Watcher) -> None: ...

    def close(self) -> None: ...
