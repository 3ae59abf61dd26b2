"""Revises the plan of `auto` by what the real runs show: explore more, or correct more."""

import logging
from dataclasses import replace

import numpy as np

from ...surrogate.blend import Surrogate
from ..diagnostics import unexplained_share
from ..method import Progress
from ..plan import EXPLORE, FINAL, Plan, Step
from .budget import FEWEST_EXPLORING, USUAL_PASSES

log = logging.getLogger(__name__)
_FEWEST_TRIES = 2
"""Exploring iterations before the plan is judged. The first always errs widely."""
_BLIND, _POOR = 0.75, 0.15
"""Shares of the outputs' prior variance that the surrogate misses. Beyond the first, new draws
teach it nothing. Under the second, or once they have cut the misfit to that share, they are worth
more than a closer fit, until `_LEAST_EXPLORED` is met."""
_LEAST_EXPLORED, _FEWEST_EXPLORED = 2, 60
"""Exploring runs for each final realization, and in all. With fewer, corrections overfit and the
spread shrinks."""
_NEGLIGIBLE_ERROR = 0.3
"""In units of the noise. It adds under a fifth to phi, which is not worth a pass."""
_PASS_GAIN = 5.0
"""The factor by which a correction cuts the excess misfit; so also the surrogate's error, as a
misfit per observation, that one correction can bring down to the noise."""


def revised_plan(plan: Plan, surrogate: Surrogate, progress: Progress, explored: int) -> Plan:
    """Gives up exploring where corrections would do more, and corrections where exploring would, or
    where none is needed. Once the passes have begun, the plan stands."""
    is_pass_next = plan.steps[0].kind == FINAL
    if is_pass_next and progress.positions:
        return plan
    unexplained = unexplained_share(surrogate)
    wanted = max(_LEAST_EXPLORED * plan.realizations, _FEWEST_EXPLORED)
    should_explore = min(unexplained, progress.remaining) < _POOR and explored < wanted

    if is_pass_next:
        if np.mean(surrogate.validation().errors ** 2) < _NEGLIGIBLE_ERROR**2:
            return _with_extras_run(plan)
        is_moderate = _corrections_needed(min(progress.errors, default=np.inf)) <= USUAL_PASSES
        return _with_a_pass_explored(plan) if should_explore and is_moderate else plan

    is_blind = unexplained >= _BLIND and not surrogate.runs.are_concentrated
    if not is_blind and (should_explore or len(progress.errors) < _FEWEST_TRIES):
        return plan
    revised = with_enough_passes(plan, np.inf if is_blind else progress.errors[-1])
    if revised != plan:
        log.info(
            "New draws are predicted poorly, so more runs go to corrections: %s.",
            revised.describe(),
        )
    return revised


def are_passes_scarce(plan: Plan, progress: Progress) -> bool:
    """Whether no pass can be spared for a first step. With just one, a first step does as well.
    Choosing the best narrows the spread, so it needs a plan that was cut short, or many to choose
    from and to train on. The extras count here, since they are chosen among those too."""
    passes = len(plan.steps)
    is_trained = len(progress.explored) >= _LEAST_EXPLORED * (plan.realizations + plan.extras)
    was_cut_short = passes > USUAL_PASSES
    return 1 < passes <= _corrections_needed(progress.errors[-1]) and (was_cut_short or is_trained)


def with_enough_passes(plan: Plan, error: float) -> Plan:
    """Ends the exploring if going on would leave too few passes to correct the surrogate's `error`,
    which is a misfit per observation; infinite if new draws teach it nothing."""
    count, step = plan.realizations, plan.steps[0]
    if step.kind != EXPLORE or plan.steps[-1].runs < count:
        return plan
    needed = _corrections_needed(error)
    if plan.runs - step.runs >= needed * count:
        return plan
    passes, rest = divmod(plan.runs, count)
    steps = [Step(FINAL, count)] * passes
    if rest >= FEWEST_EXPLORING / 2 and passes > needed:
        return replace(plan, steps=[Step(EXPLORE, rest), *steps])
    return replace(plan, steps=steps + [Step(FINAL, rest)] * (rest > 0))


def _corrections_needed(error: float) -> float:
    """To bring the `error` of a first step down to the noise."""
    return float(np.ceil(np.log(max(error, 1.0)) / np.log(_PASS_GAIN)))


def _with_a_pass_explored(plan: Plan) -> Plan:
    """The runs of the first pass go to new draws, if a whole pass is left."""
    first, *later = plan.steps
    if not later or later[0].runs < first.runs:
        return plan
    return replace(plan, steps=[Step(EXPLORE, first.runs), *later])


def _with_extras_run(plan: Plan) -> Plan:
    """For a surrogate that needs no correction: the runs of later passes go to the extras."""
    count = min(plan.realizations + plan.extras, plan.runs)
    if count <= plan.realizations:
        return plan
    steps = [Step(FINAL, count)] + [Step(FINAL, plan.runs - count)] * (plan.runs > count)
    return Plan(count, steps, plan.realizations + plan.extras - count)
