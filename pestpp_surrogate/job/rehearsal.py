"""`check --run`: one real run in a worker's copy, and what it says about the job to come."""

import math
import os
from dataclasses import replace
from pathlib import Path

from ..case.case import Case
from ..case.simulator import Simulator
from ..errors import Faults, SurrogateError
from ..report.record import facts
from ..runs.units import duration_text, size_text
from ..settings import PLACES
from .session import open_session

_JOB = "rehearsal"


def rehearse(case: Case) -> str:
    """Runs the job's own first realization, so that the job finds it in the store."""
    simulator, budget = _at_hand(case.simulator), case.budget()[0]
    first = case.prior.in_order_of_use(0, 1)
    label, row = case.prior.label(int(first[0])), case.prior.native(first)
    with open_session(simulator, budget, show_bar=False) as manager:
        manager.rules = replace(manager.rules, attempts=1)
        manager.begin(_JOB, simulator.settings.model_changed)
        (run,) = manager.run([label], row, 0, manager.left)
        if run is None:
            raise SurrogateError(f"the budget of {budget} runs is spent. Raise it for one more.")
        if run.failure:
            raise SurrogateError(
                f"the run of realization {label} failed, because {run.failure}. See "
                f"{manager.store.evidence(run)}."
            )
        is_new, left = manager.launched > 0, manager.left
        seconds = run.seconds or manager.store.mean_seconds()
        used = _size_of(simulator.copies)

    took = "ended well" if run.seconds is None else f"took {duration_text(run.seconds)}"
    lines = {
        "Run": f"realization {label} {took}; "
        + ("it is stored, and the job will use it" if is_new else "it was in the store already"),
        "Copy": f"{size_text(simulator.folder.size)} for each worker"
        + (f", and {size_text(used)} after a run" if used else ""),
    }
    if seconds is not None:
        lines["Duration"] = _duration(left, seconds, case.simulator.parallel_runs)
    return facts(lines)


def _at_hand(simulator: Simulator) -> Simulator:
    """On this machine, unless a Dask cluster is up already: one run should book no other."""
    if simulator.settings.scheduler:
        return simulator
    settings = simulator.settings.model_copy(update=dict.fromkeys(PLACES) | {"workers": 1})
    local, faults = replace(simulator, settings=settings), Faults()
    local.check(faults)
    faults.stop_if_any()
    return local


def _duration(runs: int, seconds: float, workers: int | None) -> str:
    if workers is None:
        return (
            f"the {runs:,} runs that are left take about {duration_text(runs * seconds)} on one "
            "worker; give --batch N to see the time on N"
        )
    return (
        f"about {duration_text(math.ceil(runs / workers) * seconds)} for the {runs:,} runs that "
        f"are left, on {workers} worker(s). Training, and workers that idle at the end of an "
        "iteration, add to that"
    )


def _size_of(folder: Path) -> int:
    paths = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    return sum(path.lstat().st_size for path in paths)
