"""Carries the runs of an earlier form of the model into a job, as far as they still hold."""

import logging
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..case.case import Case
from ..errors import SurrogateError, noted
from ..runs.manager import RunManager
from .model_runs import LeftOut, outputs_of

log = logging.getLogger(__name__)

_MOST_TRIES = 3
_AGREEMENT = 0.1
"""Of an output's noise, or of its sd in the old posterior. A smaller difference is the solver's."""


@dataclass(frozen=True)
class CarriedRun:
    label: str
    row: Floats
    outputs: Floats
    """NaN for those that the old model lacks, or gives otherwise."""
    is_old: bool
    is_start: bool
    """Whether its realization goes on from here."""


def carried_runs(
    case: Case, manager: RunManager, most: int, allowed: int, left_out: LeftOut
) -> tuple[list[CarriedRun], list[str]]:
    """The old runs, then our repeats of them; and the notes.

    One realization of the old posterior is run again, with new parameters from their prior. If
    that leaves any datum without old runs, up to `most` are.
    """
    old = case.old_job
    assert old is not None
    rows, before = old.completed_rows(case.prior), manager.launched
    # New bounds may hold a repeat, but an old run's outputs belong to the values that it had.
    as_run = np.where(old.is_shared, old.rows, rows)
    is_held = ~np.isclose(rows, as_run, atol=0)[:, case.prior.space.columns]
    # The new parameters of `base` are at their starting values, where they may have no effect.
    order = sorted(
        old.posterior.tolist(),
        key=lambda at: (is_held[at].any(), old.labels[at] == "base", old.labels[at]),
    )
    repeats: dict[int, Floats] = {}

    def repeat(chosen: list[int]) -> None:
        labels, left = [old.labels[at] for at in chosen], allowed - (manager.launched - before)
        found = outputs_of(manager.run(labels, rows[chosen], 0, left), 0, left_out)[0]
        repeats.update({at: row for at, row in zip(chosen, found, strict=True) if row is not None})

    tried = 0
    while not repeats and tried < min(_MOST_TRIES, len(order)):
        repeat(order[tried : (tried := tried + 1)])
    if not repeats:
        raise SurrogateError(
            f"no realization of {old.path} ran in this model. The log gives the reasons; the "
            "budget must allow for at least one run."
        )
    ((at, outputs),) = repeats.items()
    weights, names = case.weighting.weights, case.control.observations.names
    spread = case.flags.removed(old.outputs[old.posterior])
    spread = np.ma.masked_invalid(spread).std(axis=0).filled(0.0)
    tolerance = _AGREEMENT * np.fmax(spread * (weights == 0), case.data(weights).error_sd)
    agrees = np.abs(outputs - old.outputs[at]) <= tolerance + 1e-6 * np.abs(outputs)
    if not agrees[weights > 0].all():
        repeat(order[tried:most])
    is_shared = ~np.isnan(old.outputs[at])
    notes = [
        f"A repeated run shows that {agrees.sum():,} of the {is_shared.sum():,} outputs that both "
        f"models have still agree. The {len(rows):,} old runs train those, outside the budget.",
        *noted(
            "Outputs that differ, and are learned from new runs alone", names[is_shared & ~agrees]
        ),
    ]
    log.info("%s", "\n".join(notes))
    carried = [
        CarriedRun(label, as_run[at], np.where(agrees, old.outputs[at], np.nan), True, at in order)
        for at, label in enumerate(old.labels)
        if at not in repeats and agrees[weights > 0].any()
    ]
    return carried + [
        CarriedRun(old.labels[at], rows[at], row, False, True) for at, row in repeats.items()
    ], notes
