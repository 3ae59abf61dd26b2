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
from ..runs.screening import nonsense

log = logging.getLogger(__name__)


class LeftOut:
    """The runs and realizations that are not used, for the record file."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def add(
        self, iteration: int, labels: Sequence[str], reason: str, announce: bool = True
    ) -> None:
        self.lines += [f"iteration {iteration}, {label}: {reason}" for label in labels]
        if labels and announce:
            log.warning("Left out: iteration %d, %s: %s.", iteration, some(labels), reason)


def launch(
    manager: RunManager,
    left_out: LeftOut,
    labels: list[str],
    rows: Floats,
    iteration: int,
    allowed: int,
    in_budget: bool = True,
) -> tuple[list[Floats | None], Mask]:
    """Each row's outputs, or None, and whether it has been launched."""
    found = manager.run(labels, rows, iteration, allowed, in_budget)
    for run in found:
        if run and run.failure:
            left_out.add(iteration, [run.label], run.failure, announce=False)
    return [run.outputs if run else None for run in found], np.array(
        [bool(run) for run in found], bool
    )


def screen(
    case: Case,
    weights: Floats,
    reference: Floats,
    labels: list[str],
    outputs: list[Floats | None],
    iteration: int,
    left_out: LeftOut,
) -> dict[int, Floats]:
    """The usable runs by position, with NaN for nonsense in their unweighted outputs. `reference`
    holds the outputs of iteration 0, against which nonsense is judged."""
    ended = [position for position, found in enumerate(outputs) if found is not None]
    if not ended:
        return {}
    values, observations = np.array([outputs[at] for at in ended]), case.control.observations
    noise_sd = np.nan_to_num(case.data(weights).error_sd)
    wrong = nonsense(values, reference, observations["obsval"], noise_sd)
    usable = {}
    for position, row, marks in zip(ended, values, wrong, strict=True):
        if (spoilt := np.flatnonzero(marks & (noise_sd > 0))).size:
            shown = some((f"{observations.names[c]} = {row[c]:g}" for c in spoilt), 3)
            left_out.add(iteration, [labels[position]], f"nonsense output, {shown}")
        else:
            usable[position] = np.where(marks, np.nan, row) if marks.any() else outputs[position]
    if ignored := list(observations.names[wrong.any(axis=0) & (noise_sd == 0)]):
        log.warning(
            "Nonsense in zero-weight outputs is kept from the surrogate: %s.", some(ignored)
        )
    return usable  # type: ignore[return-value]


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
        outputs, launched = launch(
            self._manager, left_out, labels, rows, iteration, allowed, in_budget
        )
        usable = screen(case, self._weights, self._reference, labels, outputs, iteration, left_out)
        runs = [
            replace(Run.of(int(realizations[at]), iteration, values[at], real), cleaned=usable[at])
            for at, real in enumerate(outputs)
            if real is not None and at in usable
        ]
        return runs, realizations[launched]
