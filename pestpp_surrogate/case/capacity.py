"""Refuses at once a job that is past the stated limits, or plainly too large for the memory."""

from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil

from ..errors import InputError
from ..pest.control import ControlFile
from ..settings import Settings
from ..text import locate

MOST_PARAMETERS = 5_000_000
MOST_OBSERVATIONS = 2_000_000
MOST_REALIZATIONS = 100_000
MOST_RUNS = 1_000_000


def memory_bytes() -> int:
    """Of the machine, or of the container or batch job if that has less."""
    total = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def check_size(control: ControlFile, settings: Settings, prior: pd.DataFrame | None) -> None:
    """The estimate counts only arrays that must exist together, so it errs on the low side."""
    options = control.options
    parameters, observations = len(control.parameters.names), len(control.observations.names)
    realizations, terms = options.count("ies_num_reals"), parameters
    if prior is not None:
        realizations = terms = len(prior)
    elif name := options.text("ies_par_en"):
        path = locate(control.folder, name)
        # No format spends more than about 25 bytes on a value.
        realizations = terms = path.stat().st_size // (25 * parameters) if path.is_file() else 0
    runs = realizations if settings.budget is None else settings.budget
    members = settings.reals or 0
    for count, most, what in (
        (parameters, MOST_PARAMETERS, "parameters"),
        (observations, MOST_OBSERVATIONS, "observations"),
        (max(realizations, members), MOST_REALIZATIONS, "realizations"),
        (runs, MOST_RUNS, "runs"),
    ):
        if count > most:
            raise InputError(
                f"{control.path}: {count:,} {what} are past the limit of {most:,}. Use fewer."
            )
    values = (3 * realizations + members) * parameters + 3 * (runs + members) * (
        min(terms, parameters) + observations
    )
    if 8 * values > memory_bytes():
        raise InputError(
            f"{control.path}: {parameters:,} parameters, {observations:,} observations and "
            f"{max(runs, realizations, members):,} runs or realizations need at least "
            f"{8 * values / 2**30:.1f} GiB; there are {memory_bytes() / 2**30:.1f}. Use a larger "
            "machine, or fewer realizations, runs or zero-weight outputs."
        )
