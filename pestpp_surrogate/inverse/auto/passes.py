"""With many parameters: which realizations step in an iteration, and from where."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...arrays import Ints, Mask, in_parts
from ..failures import FailureMap, map_failures
from ..interface import Situation
from ..plan import EXPLORE, Plan
from ..problem import Draws
from .budget import PASS_GAIN, Outlook, falls_short
from .edges import edge_for
from .losses import all_positions, latent_at, plain_misfit
from .outlook import misfit_weight_of
from .roster import Choice, Roster, last_explored, roster_of
from .step import Stepper, Steps
from .trust import MOST_FIRST_RATIO

_MOST_AT_ONCE = 500
"""Realizations that are stepped together. Each holds its own coefficients for every run."""
_MOST_EDGES = 4
"""Each costs another minimization."""


def minimized(now: Situation, plan: Plan, outlook: Outlook, stepper: Stepper) -> Choice:
    failures = map_failures(now.problem.geometry, now.history)
    state, explores = now.state, plan.steps[0].kind == EXPLORE
    misfit_weight = 1.0 if explores else misfit_weight_of(now, stepper, outlook)
    adopts = not explores and (bool(state.positions) or falls_short(len(plan.steps), outlook))
    # One place is kept for `base`.
    room = max(plan.realizations - max(len(state.positions), 1), 0)
    adopted = last_explored(now)[: room * adopts]

    def draws_of(realizations: Ints, extras: int = 0) -> Draws:
        return stepper.draws(realizations, extras).with_misfit_weight(misfit_weight)

    def would_fail(realizations: Ints) -> Mask:
        assert failures is not None
        latent = stepper.first_steps(draws_of(realizations)).latent
        return failures.would_fail(now.problem.prior.values(latent))

    roster = _viable_roster(now, plan, adopted, would_fail if failures else None)
    draws = draws_of(roster.realizations, roster.extras)
    steps = kept_out(
        failures,
        stepper,
        draws,
        lambda by: by.first_steps(draws) if explores else pass_steps(now, by, draws),
    )
    return Choice(roster, steps, draws.bounds, misfit_weight)


def kept_out(
    failures: FailureMap | None, stepper: Stepper, draws: Draws, step: Callable[[Stepper], Steps]
) -> Steps:
    """If any step would end where the model fails, all are taken again within that edge."""
    steps, ended = step(stepper), stepper.surrogate.runs.values
    while failures and len(stepper.edges) < _MOST_EDGES:
        edge = edge_for(stepper.problem, failures, ended, draws.realizations, steps.latent)
        if edge is None:
            break
        steps = step(stepper := replace(stepper, edges=(*stepper.edges, edge)))
    return steps


def _viable_roster(
    now: Situation, plan: Plan, adopted: list[int], would_fail: Callable[[Ints], Mask] | None
) -> Roster:
    """A new realization that would end where the model fails makes way for the next. Those that
    made way in earlier iterations are first in line again, so the search may have to pass over
    many. It ends where most of the prior seems to fail."""
    state = now.state
    judged, failing = (
        {*state.positions, *state.retired, *adopted, now.problem.base},
        set[int](),
    )
    while True:
        skipped = {*state.retired, *failing}
        roster = roster_of(now, plan, skipped, not state.is_settled, adopted)
        new = sorted({*roster.realizations.tolist()} - judged)
        most = 2 * max(len(now.history), len(roster.realizations))
        if not (would_fail and new) or len(failing) > most:
            return roster
        ahead = now.problem.first_realizations(len(failing), {*judged, *range(new[-1] + 1)})
        numbers = np.r_[new, ahead]
        for rows in _in_batches(np.ones(len(numbers), bool)):
            failing.update(numbers[rows][would_fail(numbers[rows])].tolist())
        judged.update(numbers.tolist())


def pass_steps(now: Situation, stepper: Stepper, draws: Draws) -> Steps:
    """A realization that has moved is corrected. Any other, and any that fits poorly, starts from
    its prior draw, or from its own run if that is clearly better. One that an earlier job left is
    corrected, unless a fresh start is clearly better."""
    problem, history, state, numbers = now.problem, now.history, now.state, draws.realizations
    positions = all_positions(history, state)
    is_settling = np.isin(numbers, list(state.positions.keys() - state.poorly_fitting))
    steps = Steps.empty(len(draws), problem.prior.terms, len(problem.data.weighted))

    for rows in _in_batches(~is_settling):
        steps.improve(rows, stepper.first_steps(draws.take(rows)))
    # A prior run is worth stepping from only where the surrogate misses much of its distance.
    is_start = np.isin(numbers, list(positions))
    runs = (positions[number].run for number in numbers[is_start])
    misfit = plain_misfit(problem, stepper.error, history, runs)
    is_start[is_start] = steps.expected_error[is_start] > misfit / PASS_GAIN**2
    for rows in _in_batches(is_start | np.isin(numbers, list(state.positions))):
        starts = [positions[number] for number in numbers[rows]]
        own = [history[start.run] for start in starts]
        damping = np.array([start.damping for start in starts])
        if state.damping is None:
            damping[[not run.is_prior for run in own]] = MOST_FIRST_RATIO / stepper.damping
        latent = latent_at(problem, history, starts)
        steps.improve(rows, stepper.corrections(draws.take(rows), latent, own, damping))
    inherited = [number for number, at in state.positions.items() if not history[at.run].iteration]
    for rows in _in_batches(is_settling & np.isin(numbers, inherited)):
        steps.improve(rows, stepper.first_steps(draws.take(rows)))
    return steps


def _in_batches(chosen: Mask) -> list[Ints]:
    rows = np.flatnonzero(chosen)
    return [rows[part] for part in in_parts(len(rows), _MOST_AT_ONCE)]
