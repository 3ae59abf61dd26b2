"""Runs realizations through the store, screens their output, and lists what is left out."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..case.case import Case
from ..errors import some
from ..inverse.history import Run
from ..pest.weighting import bad_realizations
from ..runs.manager import RunManager
from ..stored.runs import StoredRun

log = logging.getLogger(__name__)
ALL_MISSING = "every weighted output is dry or missing"


class LeftOut:
    """The runs and realizations that are not used, for the record file."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def add(
        self, iteration: int, labels: Sequence[str], reason: str, announce: bool = True
    ) -> None:
        self.lines += [f"iteration {iteration}, {label}: {reason}" for label in labels]
        if labels and announce:
            log.warning("Left out of iteration %d (%s): %s.", iteration, reason, some(labels))


def outputs_of(
    found: list[StoredRun | None], iteration: int, left_out: LeftOut
) -> tuple[list[Floats | None], Mask]:
    """Each run's outputs, or None, and whether it has been launched. Failures are listed."""
    for run in found:
        if run and run.failure:
            left_out.add(iteration, [run.label], run.failure, announce=False)
    is_launched = np.array([bool(run) for run in found], bool)
    return [run.outputs if run else None for run in found], is_launched


def screen(case: Case, weights: Floats, reference: Floats, runs: Sequence[Run]) -> list[Run | None]:
    """The runs with NaN for each flag; None for those that give no weighted output at all.
    `reference` holds the outputs of iteration 0, which show what is usual."""
    if not runs:
        return []
    screened: list[Run | None] = []
    for run, row in zip(
        runs, case.flags.removed(np.array([r.outputs for r in runs]), reference), strict=True
    ):
        if (is_missing := np.isnan(row)).any():
            # What another tool's run lacks was not missing in the model.
            own = np.where(run.is_reused & np.isnan(run.outputs), 0.0, row)
            run = replace(
                run, cleaned=row.copy(), sides=case.flags.sides(run.outputs[None], own[None])
            )
        screened.append(None if weights.any() and is_missing[weights > 0].all() else run)
    return screened


def ruled_out(
    case: Case,
    weights: Floats,
    realizations: Ints,
    outputs: Floats,
    iteration: int,
    left_out: LeftOut,
) -> Mask:
    """By `ies_bad_phi`, `ies_bad_phi_sigma` and `drop_violations`; never `base`."""
    control = case.control
    targets = case.noise.targets(control.observations, realizations)
    bad = bad_realizations(control.observations, weights, outputs, targets, control.options)
    bad &= realizations != case.prior.base
    left_out.add(iteration, case.prior.labels_of(realizations[bad]), "bad phi or a violation")
    return bad


class StoreRunner:
    """The `Runner` of the iterations after the prior."""

    def __init__(
        self, case: Case, manager: RunManager, weights: Floats, reference: Floats, left_out: LeftOut
    ) -> None:
        self._case, self._manager, self._left_out = case, manager, left_out
        self._weights, self._reference = weights, reference

    @property
    def budget(self) -> int:
        return self._manager.rules.budget

    @property
    def left(self) -> int:
        return self._manager.left

    def run(
        self, iteration: int, realizations: Ints, values: Floats, may_launch: bool
    ) -> tuple[list[Run], Ints]:
        return self._run(iteration, realizations, values, self.left if may_launch else 0, True)

    def verify(self, iteration: int, realizations: Ints, values: Floats, allowed: int) -> list[Run]:
        """Outside the budget."""
        return self._run(iteration, realizations, values, allowed, False)[0]

    def rules_out(self, iteration: int, realizations: Ints, outputs: Floats) -> Mask:
        return ruled_out(
            self._case, self._weights, realizations, outputs, iteration, self._left_out
        )

    def _run(
        self, iteration: int, realizations: Ints, values: Floats, allowed: int, in_budget: bool
    ) -> tuple[list[Run], Ints]:
        case, left_out = self._case, self._left_out
        labels, rows = case.prior.labels_of(realizations), case.prior.space.native(values)
        found = self._manager.run(labels, rows, iteration, allowed, in_budget)
        outputs, launched = outputs_of(found, iteration, left_out)
        ended = {at: real for at, real in enumerate(outputs) if real is not None}
        runs = [Run.of(int(realizations[at]), iteration, values[at], ended[at]) for at in ended]
        screened = screen(case, self._weights, self._reference, runs)
        unusable = [labels[at] for at, run in zip(ended, screened, strict=True) if run is None]
        left_out.add(iteration, unusable, ALL_MISSING)
        return [run for run in screened if run], realizations[launched]
