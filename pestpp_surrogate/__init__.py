"""History matching of PEST++ set-ups with a KL-DNN surrogate, in few model runs."""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import InputError, SurrogateError

if TYPE_CHECKING:
    from .api import Result, ScenarioResult, maps, run, scenario, setup_opt, worth
    from .data_worth.table import Worth
    from .emulation import Posterior, Surrogate
    from .job.maps import Maps
    from .report.comparison import Comparison, compare

__version__ = "0.1.0"
__all__ = [
    "Comparison",
    "InputError",
    "Maps",
    "Posterior",
    "Result",
    "ScenarioResult",
    "Surrogate",
    "SurrogateError",
    "Worth",
    "compare",
    "maps",
    "run",
    "scenario",
    "setup_opt",
    "worth",
]

_HOMES = {
    ".api": ("Result", "ScenarioResult", "maps", "run", "scenario", "setup_opt", "worth"),
    ".emulation": ("Posterior", "Surrogate"),
    ".job.maps": ("Maps",),
    ".report.comparison": ("Comparison", "compare"),
    ".data_worth.table": ("Worth",),
}


def __getattr__(name: str) -> Any:
    """Imports on first use, so that `--help`, `check` and cluster workers stay light."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(module, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
