"""What governs the runs of a job."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Floats, Mask
from ..text import decode
from .scheduling.overdue import OverdueRules


@dataclass(frozen=True, kw_only=True)
class Rules:
    budget: int
    attempts: int
    """How often one parameter set may be launched."""
    give_up_after: int
    weights: Floats
    is_forecast: Mask
    """Named as one in the control file."""
    stop_file: Path
    show_bar: bool
    overdue: OverdueRules
    hints: Callable[[str], list[str]]
    """Likely causes, given the model's last lines; shown if every run fails."""
    supplied: Collection[str]
    """The labels of the prior's own realizations, if we may make up others."""

    @property
    def weighted(self) -> Mask:
        return self.weights > 0

    def is_usable(self, outputs: Floats | None) -> bool:
        """A missing value belongs to its output alone, so one number among the data is enough."""
        if outputs is None:
            return False
        return not self.weighted.any() or bool(np.isfinite(outputs[self.weighted]).any())

    def is_made_up(self, label: str) -> bool:
        return bool(self.supplied) and label not in self.supplied


def stop_code(path: Path) -> str:
    """'1' to stop at once, '2' to let the running models finish, or nothing."""
    try:
        code = decode(path.read_bytes()).strip()[:1]
    except OSError:
        return ""
    return code if code in ("1", "2") else ""
