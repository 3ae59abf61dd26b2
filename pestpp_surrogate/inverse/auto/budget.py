"""One rule gives each batch of runs to what is expected to help most.

New draws teach the surrogate, so they decide how good the statistics are. A pass over the final
realizations teaches it little, but cuts their excess misfit several times. Once neither would
change anything, runs go to the realizations that have none, and then the job ends.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints
from ..plan import EXPLORE, FINAL, MOST, PRIOR, USUAL, Plan, Resources, Step

_FEWEST = 20
"""Runs that give a spread, or train a first surrogate."""
_BUDGET_PARTS = 6
"""A pass, and the prior, each take this part of the budget; an exploring iteration half as much."""
PASS_GAIN = 5.0
"""The factor by which a correction cuts the excess misfit."""
_RUNS_WORTH = 180
"""The least weight of the surrogate's error. Corrections after fewer runs narrow the spread, so a
small budget ends with a looser fit."""
MORE_TO_LEARN = 1.3
"""The factor by which the runs must grow for the model's error to be learned anew, or for
exploring to be taken up again once the passes have begun."""
_LEAST_EXPLAINED = 0.1
"""New draws that nothing predicts still widen the span in which corrections are safe."""
NEGLIGIBLE_MISFIT = 0.3
"""For each direction that the data inform. It is not worth a pass."""
_NEGLIGIBLE_WIDENING = {True: 0.3, False: 0.01}
"""Of the posterior's sd by the surrogate's error, with corrections to follow and without."""


@dataclass(frozen=True)
class Sizes:
    """They follow from the whole budget. None falls as it grows, but for rounding to a batch."""

    delivered: int
    run: int
    """Of those, how many each pass runs."""
    prior: int
    batch: int
    """Of an exploring iteration."""

    @classmethod
    def of(cls, resources: Resources) -> "Sizes":
        total, asked, most = resources.total, resources.realizations, resources.supplied or 10**9
        unit = min(resources.batch or 1, max(total // (_BUDGET_PARTS - 1), 1))

        def in_batches(runs: int) -> int:
            return min(unit * max(round(runs / unit), 1), most)

        share = max(total // _BUDGET_PARTS, min(_FEWEST, total // 4), 2)
        usual = max(resources.usual, _FEWEST) if resources.is_stated else USUAL
        # Beyond 100 realizations, runs sharpen the surrogate more than they do the statistics.
        run = in_batches(max(min(share, max(usual, 100)), min(total // 8, MOST)))
        run = min(asked, max(run, in_batches(total // 4))) if asked else run
        prior = in_batches(
            max(min(share, usual, 100), min(total // 2, _FEWEST * 3 // 5), min(total, 6))
        )
        if resources.supplied:
            return cls(run, run, run, 0)
        batch = in_batches(max(share // 2, _FEWEST // 2))
        return cls(asked or max(run, USUAL), run, prior, batch)

    def for_pass(self, standing: int, resources: Resources, outlook: "Outlook") -> "Sizes":
        """Samples need no corrections, so more of them are run. Minimized realizations do, so none
        joins those that are `standing` unless it can have one."""
        if not outlook.can_correct:
            return replace(self, run=max(self.run, min(self.delivered, resources.total // 4)))
        if outlook.is_guided and self.batch and not resources.realizations:
            # Training needs fewer runs, which leaves enough for a spread.
            run = max(self.run, min(_FEWEST, resources.total // 3))
            # Each takes seconds to fit, so none is added that cannot be run.
            most = max(run, standing, resources.available * outlook.has_learned)
            self = replace(
                self, run=run, delivered=min(self.delivered, most + standing * outlook.may_end)
            )
        if standing >= self.run / 2 and resources.available < 2 * self.run:
            return replace(self, run=min(standing, self.run))
        return self


@dataclass(frozen=True)
class Outlook:
    """What the surrogate and the last runs promise. Errors are misfits per direction."""

    error: float = 1.0
    """That is left in the realizations after their next pass."""
    unused: float = 1.0
    """The share by which a perfect surrogate might shrink the posterior's sd."""
    unexplained: float = 0.0
    """The share of a new draw's variance that the surrogate misses."""
    informed: float = 0.0
    """How many directions the data inform. The runs must teach the surrogate each of them."""
    can_correct: bool = True
    has_explored: bool = False
    """Prior runs alone say little of the surrogate's error at the posterior."""
    is_correcting: bool = False
    """Whether the passes of corrections have begun."""
    is_guided: bool = False
    """Whether a guide gives the slopes of most data. Corrections then keep the spread."""

    @property
    def has_learned(self) -> bool:
        return self.unused < _NEGLIGIBLE_WIDENING[self.can_correct and self.has_explored]

    @property
    def may_end(self) -> bool:
        """Whether the next pass leaves nothing for another to correct."""
        return self.unused < _NEGLIGIBLE_WIDENING[self.is_correcting]

    def excess_after(self, passes: Ints | int) -> Floats:
        """A first step misses twice over: by the surrogate's error, and by its own draw of that."""
        return 2 * self.error * PASS_GAIN ** (1 - np.asarray(passes))


def falls_short(passes: int, outlook: Outlook) -> bool:
    """Whether passes that begin with a first step would end more than a pass from the noise."""
    return bool(outlook.excess_after(passes) > PASS_GAIN)


def first_plan(resources: Resources) -> Plan:
    sizes = Sizes.of(resources)
    prior = int(np.clip(sizes.prior - resources.known, 0, resources.available))
    later = plan_runs(sizes, resources.available - prior, resources.known + prior, Outlook())
    return Plan(later.realizations, [Step(PRIOR, prior), *later.steps], later.extras)


def plan_runs(sizes: Sizes, left: int, known: int, outlook: Outlook) -> Plan:
    """Of the runs that are `left`, as many passes as are worth their runs, and new draws first."""
    run = sizes.run
    if outlook.has_learned:
        run = min(sizes.delivered, max(left, run))
        return Plan(run, [Step(FINAL, min(run, left))], sizes.delivered - run)
    count = _passes(run, left, known, outlook) if sizes.batch else max(left // run, 1)
    spare = max(left - int(count * run), 0)
    if outlook.is_correcting and known + spare < MORE_TO_LEARN * known:
        spare = 0
    batches = round(spare / sizes.batch) if sizes.batch else 0
    steps = [Step(EXPLORE, sizes.batch)] * (batches - 1)
    steps += [Step(EXPLORE, spare - sizes.batch * len(steps))] * (batches > 0)
    whole, rest = divmod(left - spare * (batches > 0), run)
    steps += [Step(FINAL, run)] * whole + [Step(FINAL, rest)] * (rest > 0 or not whole)
    return Plan(run, steps, sizes.delivered - run)


def _passes(run: int, left: int, known: int, outlook: Outlook) -> float:
    """The number that leaves the least sum of two costs: the log of the misfit that remains, and
    the surrogate's error, which falls as one over the runs that it has learned from."""
    if not outlook.can_correct:
        # Half a pass is kept for the samples that the real model refuses.
        return 1.5 if left > 2 * run else 1.0
    total, most = known + left, max(left // run, 1)
    keeps_spread = outlook.is_guided or total >= _BUDGET_PARTS * run
    tolerated = NEGLIGIBLE_MISFIT / 3 if keeps_spread else PASS_GAIN**2
    needs_correction = bool(outlook.excess_after(1) > tolerated)
    passes = np.arange(min(1 + needs_correction, most), most + 1)
    misfit = np.log1p(outlook.excess_after(passes) / NEGLIGIBLE_MISFIT) / 2
    worth = max(_RUNS_WORTH * (not outlook.is_guided), total + outlook.informed) * np.sqrt(
        max(1 - outlook.unexplained, _LEAST_EXPLAINED)
    )
    return float(passes[np.argmin(misfit + worth / np.maximum(total - passes * run, known))])
