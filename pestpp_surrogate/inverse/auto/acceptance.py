"""Decides from the real runs which steps are kept."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..history import History
from ..interface import Decision, Outcome, Position, Round, Selection, State
from ..problem import Problem
from .losses import all_positions, are_outliers, plain_misfit, real_loss
from .trust import DAMPING_GROWTH

_AS_WELL, _FEWEST_TESTS, _MOST_FAILED = 1.25, 5, 0.05
"""Realizations with no run are untested, unless so many runs of their kind of step had at most this
multiple of the delivered runs' misfit, and at most this share of all runs failed."""


def judge_exploration(problem: Problem, state: State, made: Round, outcome: Outcome) -> Decision:
    """Exploring realizations are shown only if they fit better than any before. Either way their
    runs train the surrogate."""
    history, error = outcome.history, made.proposal.model_error
    numbers, runs = np.array(list(outcome.usable.items()), int).reshape(-1, 2).T
    before = state.best or [at for at, run in enumerate(history.runs) if run.iteration == 0]
    misfit, shown = (plain_misfit(problem, error, history, some) for some in (runs, before))
    state = replace(
        state, retired=state.retired | outcome.launched, first_steps=tuple(runs.tolist())
    )
    if len(runs) < 2 or np.median(misfit) > np.median(shown):
        return Decision(state, None)
    kept = ~are_outliers(misfit, misfit)
    return Decision(replace(state, best=tuple(runs.tolist())), Selection(numbers[kept], runs[kept]))


def judge_pass(problem: Problem, state: State, made: Round, outcome: Outcome) -> Decision:
    """A realization moves only if its real loss falls. One that was not run moves on trust, unless
    it has a run of this model to stay at. One whose first run failed makes way for another."""
    proposal, history, numbers = made.proposal, outcome.history, made.proposal.realizations
    draws = proposal.model_error.draws(problem, numbers, proposal.extras)
    draws = draws.with_misfit_weight(proposal.misfit_weight)
    old, positions = all_positions(history, state), dict(state.positions)
    tried = {number: Position(run) for number, run in outcome.usable.items()}
    before, after = (real_loss(problem, draws, history, some) for some in (old, tried))
    is_better = (after < before) | (
        np.isin(numbers, list(tried)) & ~np.isin(numbers, list(_own(history, old)))
    )
    for number, moves in zip(numbers.tolist(), is_better, strict=True):
        if moves:
            positions[number] = tried[number]
        elif number in tried or (number in outcome.launched and number in positions):
            positions[number] = replace(old[number], damping=DAMPING_GROWTH * old[number].damping)

    has_run = np.isin(numbers, list(own := _own(history, positions)))
    is_lost = ~has_run & np.isin(numbers, list(outcome.launched))
    loss = np.where(has_run, np.where(is_better, after, before), proposal.expected_loss)
    # Realizations with no run behind them are delivered only as far as they promise to do as well.
    supported = has_run | proposal.is_correction
    fits_poorly = ~is_lost & are_outliers(loss, loss[supported] if supported.any() else loss)
    # One that was corrected from an earlier pass says nothing of those that have had none.
    has_passed = _own(history, state.positions).keys() - set(numbers[~proposal.is_correction])
    stepped = {
        kind: [
            run
            for number, run in outcome.usable.items()
            if proposal.is_correction[numbers == number] == kind and number not in has_passed
        ]
        for kind in (False, True)
    }
    lost = set(numbers[is_lost].tolist())
    state = replace(
        state,
        positions={number: at for number, at in positions.items() if number not in lost},
        poorly_fitting=frozenset(numbers[fits_poorly & has_run].tolist()),
        retired=state.retired | lost,
        first_steps=tuple(stepped[False])
        if len(stepped[False]) >= _FEWEST_TESTS
        else state.first_steps,
    )
    chosen = Selection.of(numbers[~is_lost & ~fits_poorly], own)
    delivered = chosen.runs[chosen.runs >= 0].tolist()
    is_untested = np.zeros(len(numbers), bool)
    for kind, runs in ((False, state.first_steps or stepped[False]), (True, stepped[True])):
        if delivered and (
            many_have_failed(outcome) or not _fit_as_well(problem, made, history, runs, delivered)
        ):
            is_untested |= proposal.is_correction == kind
    untested = np.intersect1d(numbers[is_untested & ~has_run], chosen.realizations)
    return Decision(state, replace(chosen, left_out=numbers[fits_poorly], untested=untested))


def many_have_failed(outcome: Outcome) -> bool:
    """So many runs that realizations with no run may fail too."""
    return len(outcome.history.failed) > _MOST_FAILED * len(outcome.history)


def _own(history: History, positions: dict[int, Position]) -> dict[int, Position]:
    """Those at a run of this very model."""
    return {number: at for number, at in positions.items() if not history[at.run].is_carried}


def _fit_as_well(
    problem: Problem, made: Round, history: History, runs: Sequence[int], delivered: list[int]
) -> bool:
    error = made.proposal.model_error
    return len(runs) > 0 and bool(
        np.median(plain_misfit(problem, error, history, runs))
        <= _AS_WELL * np.median(plain_misfit(problem, error, history, delivered))
    )
