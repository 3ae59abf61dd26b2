"""Which realizations take part in an iteration, and which of them are run."""

from collections.abc import Sequence, Set
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Ints
from ..interface import Situation
from ..plan import EXPLORE, Plan
from ..problem import OwnBounds
from .step import Steps


@dataclass(frozen=True)
class Roster:
    realizations: Ints
    runs: int
    """How many of them, from the first, are run."""
    extras: int = 0
    """How many, at the end, are only conditioned."""
    explores: bool = False
    is_rough: bool = False
    """Whether the realizations will not be delivered."""


@dataclass(frozen=True)
class Choice:
    """The realizations of an iteration, and where each is to go."""

    roster: Roster
    steps: Steps
    bounds: OwnBounds | None = None
    misfit_weight: float = 1.0
    """The factor on the misfit."""
    redrawn: Ints = field(default_factory=lambda: np.zeros(0, int))


def last_explored(now: Situation) -> list[int]:
    """Realizations that have made their first step since any pass, the latest first. They are taken
    by their turn and not by their fit, which would narrow the spread."""
    positions = now.state.positions
    since = max((at.run + 1 for at in positions.values()), default=0)
    runs = (run for run in now.history.runs[since:] if run.iteration > 0)
    return [run.realization for run in runs if run.realization not in positions][::-1]


def roster_of(
    now: Situation, plan: Plan, skipped: Set[int], corrects: bool, adopted: Sequence[int] = ()
) -> Roster:
    """The final realizations are the `adopted`, and the first of the prior that have not had to
    make way. Those that lack a good run come first. Unless the pass `corrects`, only they are
    run."""
    problem, state, step = now.problem, now.state, plan.steps[0]
    placed = np.array([*state.positions, *adopted], int)
    wanted = max(plan.realizations + plan.extras - len(placed), 0)
    final = np.r_[placed, problem.first_realizations(wanted, {*skipped, *placed.tolist()})]
    if step.kind == EXPLORE:
        taken = {*skipped, *final.tolist(), *(run.realization for run in now.history.runs)}
        return Roster(
            problem.first_realizations(step.runs, taken), step.runs, explores=True, is_rough=True
        )
    count = max(plan.realizations, len(placed)) if corrects or not len(placed) else len(final)
    own = {number for number, at in state.positions.items() if not now.history[at.run].is_carried}
    is_served = np.isin(final[:count], list(own - state.poorly_fitting))
    runs = min(step.runs, len(is_served) if corrects else int(np.sum(~is_served)))
    # Where there are no corrections, any pass may turn out to be the last.
    extras = final[count:] if len(plan.steps) == 1 or not corrects else final[:0]
    return Roster(np.r_[final[np.argsort(is_served, kind="stable")], extras], runs, len(extras))
