"""The jobs of the scoreboard, and how one is measured."""

import tempfile
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import quick_problems
import record_cases
import small_problems
from quick_problems import Twin, dirty, flawed, pumping, tracer
from record_cases import Record

from pestpp_surrogate import SurrogateError

BUDGETS = (60, 150, 300)


@dataclass(frozen=True)
class Kind:
    make: Callable[[int], Twin | Record]
    """From the number of a truth."""
    group: str
    """The row of the table."""
    truths: int = 5
    budgets: tuple[int, ...] = BUDGETS
    settings: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    kind: str
    budget: int
    truth: int


def _with_prior(twin: Twin, count: int | None = None, factor: float = 1.0) -> Twin:
    assert twin.prior is not None
    return replace(twin, prior=factor * twin.prior[:count])


def _overweighted(seed: int) -> Twin:
    twin = tracer(seed)
    weights = 30 * twin.observations["weight"]
    return replace(twin, observations=twin.observations.assign(weight=weights))


def _handicapped(make: Callable[[int], Twin], budget: int = 100, **settings: Any) -> Kind:
    """A job that is likely to end poorly, for the verdict to catch."""
    return Kind(make, "handicapped", 1, (budget,), settings)


_FIELDS = quick_problems.KINDS
KINDS: dict[str, Kind] = {
    "sound": Kind(pumping, "sound"),
    "flawed": Kind(flawed, "flawed"),
    "dirty": Kind(dirty, "dirty"),
    "transport": Kind(tracer, "transport"),
    "facies": Kind(quick_problems.facies, "facies"),
    "pilot_points": Kind(quick_problems.pilot_points, "pilot_points"),
    **{name: Kind(make, "records", 2) for name, make in record_cases.KINDS.items()},
    **{name: Kind(make, "known", 1) for name, make in small_problems.KINDS.items()},
    **{
        name: Kind(_FIELDS[name], "set-ups", 2, (150,))
        for name in ("balanced", "zones", "key_site")
    },
    **{
        name: Kind(_FIELDS[name], "set-ups", 2, (60,))
        for name in ("independent", "reused", "group_weights", "dry_wells")
    },
    "small_prior": _handicapped(lambda n: _with_prior(pumping(n), 30), complete_prior=False),
    "narrow_prior": _handicapped(lambda n: _with_prior(pumping(n), factor=1 / 3)),
    "starved_transport": _handicapped(tracer, 20),
    "starved_two_solutions": _handicapped(small_problems.two_solutions, 20),
    "starved_ridge": _handicapped(small_problems.ridge, 20),
    "five_realizations": _handicapped(pumping, reals=5),
    "flawed_as_stated": _handicapped(flawed, weights_as_stated=True),
    "dirty_as_stated": _handicapped(dirty, weights_as_stated=True),
    "overweighted_as_stated": _handicapped(_overweighted, weights_as_stated=True),
}


def checksum(job: Job) -> float:
    """Of the problem's data. A stored result with another is of another problem."""
    table = KINDS[job.kind].make(job.truth).observations
    return float(np.sum(table["obsval"].abs() * table["weight"]))


def _networks(are_trained: bool) -> AbstractContextManager[object]:
    """Untrained ones keep the random weights that their hidden layers start with."""
    if are_trained:
        return nullcontext()
    return mock.patch(
        "pestpp_surrogate.surrogate.networks.adam._descend", lambda layers, *_: layers
    )


def measure(job: Job, settings: dict[str, Any]) -> dict[str, Any]:
    """Only the public interface is used, so that any release can be measured. Two settings are the
    scoreboard's own: `trained=false`, and a `jacobian` that is `exact` or `wrong`."""
    kind = KINDS[job.kind]
    problem = kind.make(job.truth)
    facts = {**vars(job), "checksum": checksum(job), "can fit": problem.can_fit}
    settings = dict(settings)
    with tempfile.TemporaryDirectory() as folder, _networks(settings.pop("trained", True)):
        start = time.process_time()
        try:
            result = problem.run(Path(folder), budget=job.budget, **(kind.settings | settings))
        except SurrogateError as error:
            return facts | {"stopped": str(error).splitlines()[0]}
        seconds = time.process_time() - start
    failing = result.checks.index[result.checks["verdict"] == "FAIL"]
    return facts | {
        **problem.score(result),
        "runs": result.runs["spent"],
        "delivered": len(result.parameters._df),
        "real": len(result.observations._df),
        "seconds": seconds,
        "failing checks": " ".join(failing),
        **{f"check {name}": value for name, value in result.checks["value"].items()},
    }
