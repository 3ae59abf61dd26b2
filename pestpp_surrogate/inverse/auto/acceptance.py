"""Decides from the real runs which steps are kept."""

from dataclasses import replace

import numpy as np

from ...arrays import Mask
from ..interface import Decision, Outcome, Position, Proposal, Round, Selection, State
from ..problem import Problem
from .budget import Outlook, falls_short
from .losses import all_positions, are_outliers, plain_misfit, real_loss
from .trust import DAMPING_GROWTH


def judge_exploration(problem: Problem, state: State, made: Round, outcome: Outcome) -> Decision:
    """Exploring realizations are shown only if they fit better than any before. Either way their
    runs train the surrogate."""
    history, error = outcome.history, made.proposal.model_error
    numbers, runs = np.array(list(outcome.usable.items()), int).reshape(-1, 2).T
    before = state.best or [at for at, run in enumerate(history.runs) if run.iteration == 0]
    misfit, shown = (plain_misfit(problem, error, history, some) for some in (runs, before))
    state = replace(state, retired=state.retired | outcome.launched)
    if len(runs) < 2 or np.median(misfit) > np.median(shown):
        return Decision(state, None)
    kept = ~are_outliers(misfit, misfit)
    return Decision(replace(state, best=tuple(runs.tolist())), Selection(numbers[kept], runs[kept]))


def judge_pass(problem: Problem, state: State, made: Round, outcome: Outcome) -> Decision:
    """A realization moves only if its real loss falls. One that was not run moves on trust, unless
    it has a run of ours to stay at. One whose first run failed makes way for another."""
    proposal, history, numbers = made.proposal, outcome.history, made.proposal.realizations
    draws = proposal.model_error.draws(problem, numbers, proposal.extras)
    draws = draws.with_misfit_weight(proposal.misfit_weight)
    old, positions = all_positions(history, state), dict(state.positions)
    tried = {number: Position(run) for number, run in outcome.usable.items()}
    before, after = (real_loss(problem, draws, history, some) for some in (old, tried))
    is_better = after < before
    for number, moves in zip(numbers.tolist(), is_better, strict=True):
        if moves:
            positions[number] = tried[number]
        elif number in tried or (number in outcome.launched and number in positions):
            positions[number] = replace(old[number], damping=DAMPING_GROWTH * old[number].damping)

    has_run = np.isin(numbers, list(positions))
    is_lost = ~has_run & np.isin(numbers, list(outcome.launched))
    loss = np.where(has_run, np.minimum(before, after), proposal.expected_loss)
    # Realizations with no run behind them are delivered only as far as they promise to do as well.
    supported = has_run | proposal.is_correction
    fits_poorly = ~is_lost & are_outliers(loss, loss[supported] if supported.any() else loss)
    if has_run.any() and proposal.is_correction[has_run].mean() > 0.5:
        fits_poorly |= _far_from_the_noise(problem, proposal, ~has_run & ~is_lost)
    state = replace(
        state,
        positions=positions,
        poorly_fitting=frozenset(numbers[fits_poorly & has_run].tolist()),
        retired=state.retired | set(numbers[is_lost].tolist()),
    )
    chosen = Selection.of(numbers[~is_lost & ~fits_poorly], positions)
    return Decision(state, replace(chosen, left_out=numbers[fits_poorly]))


def _far_from_the_noise(problem: Problem, proposal: Proposal, untried: Mask) -> Mask:
    """Those of the `untried` whose kind of step, first or correction, needs another pass. Each kind
    is judged as a whole: the few that promise better owe it to chance."""
    is_far = np.zeros_like(untried)
    for rows in (untried & proposal.is_correction, untried & ~proposal.is_correction):
        if rows.any():
            error = float(np.median(proposal.expected_error[rows])) / problem.directions
            is_far[rows] = falls_short(1, Outlook(error=error))
    return is_far
