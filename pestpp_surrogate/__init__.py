"""History matching of PEST++ set-ups with a KL-DNN surrogate, in few model runs."""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import InputError, SurrogateError

if TYPE_CHECKING:
    from .api import Result, run, scenario, worth
    from .data_worth.table import Worth
    from .emulation import Posterior, Surrogate
    from .report.comparison import Comparison, compare

__version__ = "0.1.0"
__all__ = [
    "Comparison",
    "InputError",
    "Posterior",
    "Result",
    "Surrogate",
    "SurrogateError",
    "Worth",
    "compare",
    "run",
    "scenario",
    "worth",
]

_HOMES = {
    ".api": ("Result", "run", "scenario", "worth"),
    ".emulation": ("Posterior", "Surrogate"),
    ".report.comparison": ("Comparison", "compare"),
    ".data_worth.table": ("Worth",),
}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `--help`, `check` and cluster workers stay light."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
