"""Which realizations take part in an iteration, and which of them are run."""

from collections.abc import Set
from dataclasses import dataclass

import numpy as np

from ...arrays import Ints
from ..method import Situation
from ..plan import EXPLORE, Plan


@dataclass(frozen=True)
class Roster:
    realizations: Ints
    runs: int
    """How many of them, from the first, are run."""
    extras: int = 0
    """How many, at the end, are only conditioned."""
    explores: bool = False


def roster_of(now: Situation, plan: Plan, skipped: Set[int], corrects: bool) -> Roster:
    """The final realizations are the first of the prior that have not had to make way. Those that
    lack a good run come first. Unless the pass `corrects`, only they are run."""
    problem, standing, step = now.problem, now.standing, plan.steps[0]
    placed = np.array(list(standing.positions), int)
    wanted = max(plan.realizations + plan.extras - len(placed), 0)
    final = np.r_[placed, problem.first_realizations(wanted, {*skipped, *standing.positions})]
    if step.kind == EXPLORE:
        taken = {*skipped, *final.tolist(), *(run.realization for run in now.history.runs)}
        return Roster(problem.first_realizations(step.runs, taken), step.runs, explores=True)
    count = max(plan.realizations, len(placed)) if corrects or not len(placed) else len(final)
    is_served = np.isin(final[:count], list(standing.positions.keys() - standing.astray))
    runs = min(step.runs, len(is_served) if corrects else int(np.sum(~is_served)))
    # Where there are no corrections, any pass may turn out to be the last.
    extras = final[count:] if len(plan.steps) == 1 or not corrects else final[:0]
    return Roster(np.r_[final[np.argsort(is_served, kind="stable")], extras], runs, len(extras))
