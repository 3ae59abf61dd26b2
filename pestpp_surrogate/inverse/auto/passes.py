"""A pass over the final realizations: which they are, and from where each one steps."""

import logging
from dataclasses import replace

import numpy as np

from ...arrays import Ints, Mask, in_parts
from ...surrogate.blend import Surrogate
from ..history import History
from ..method import Candidates, Position, Progress
from ..model_error import ModelError
from ..plan import Plan
from ..problem import Draws, Problem
from .losses import NEAR_THE_NOISE, all_positions, are_outliers, latent_at, plain_misfit
from .revision import are_passes_scarce
from .step import Steps, corrections, first_steps

log = logging.getLogger(__name__)
_MOST_AT_ONCE = 500
"""Realizations that are stepped together. Each holds its own coefficients for every run."""
_UNTESTED = 100.0
"""The caution of a step among another tool's runs, until a step of ours has tested the slopes. It
holds the step within the span of the runs: out of it, errors were up to 30 times those expected."""


def final_realizations(
    problem: Problem,
    history: History,
    progress: Progress,
    plan: Plan,
    candidates: Candidates,
    error: ModelError,
) -> tuple[Ints, Ints]:
    """Those to be run, and the extras. They are the first of the prior, unless exploring has shown
    that the passes are too few to fit those. Then they are the ones that have come furthest."""
    chosen = np.array(progress.chosen, int)
    if not progress.chosen and progress.errors and are_passes_scarce(plan, progress):
        positions = all_positions(history, progress)
        misfit = plain_misfit(problem, error, history, (p.run for p in positions.values()))
        log.info("Passes are scarce, so the realizations that fit best so far are corrected.")
        chosen = np.array(list(positions))
        chosen = chosen[np.lexsort((misfit, chosen != problem.base))][: plan.realizations]
    numbers = np.r_[chosen, candidates.final[~np.isin(candidates.final, chosen)]]
    final, extras = np.split(numbers[: len(candidates.final)], [plan.realizations])
    # A pass that cannot run all begins with those that lack a run, or are stuck.
    is_served = [n in progress.positions and n not in progress.stuck for n in final.tolist()]
    is_last = len(plan.steps) == 1
    return final[np.argsort(is_served, kind="stable")], extras if is_last else extras[:0]


def pass_steps(
    problem: Problem,
    surrogate: Surrogate,
    draws: Draws,
    final: int,
    history: History,
    progress: Progress,
    rng: np.random.Generator,
) -> Steps:
    """A realization that has moved is corrected. Any other, and any that is stuck, starts from its
    prior draw, or from its own run if that promises a lower loss. Of the first `final`, one that
    still promises far worse than the rest may start from the run of a good one."""
    numbers, positions = draws.realizations, all_positions(history, progress)
    is_stuck = np.isin(numbers, list(progress.stuck))
    is_settling = np.isin(numbers, [*progress.positions, *progress.explored]) & ~is_stuck
    has_run = np.isin(numbers, list(positions))
    # Once exploring has taught the surrogate the posterior, a prior run is too far to step from.
    is_far = np.isin(numbers, [n for n, p in positions.items() if history[p.run].is_prior])
    is_far &= bool(progress.errors) and not np.isin(numbers, list(progress.explored)).any()
    is_untested = history[-1].iteration == 0 and not all(run.is_prior for run in history.runs)
    steps = Steps.empty(len(draws), problem.prior.terms, len(problem.data.weighted))

    def correct(rows: Ints, starts: list[Position]) -> None:
        caution = progress.caution * np.array([position.caution for position in starts])
        runs = [history[position.run] for position in starts]
        if is_untested:
            caution *= _UNTESTED
        start = latent_at(problem, history, starts)
        steps.improve(rows, corrections(problem, surrogate, draws.take(rows), start, runs, caution))

    good = [positions[number] for number in numbers[is_settling][:20]]

    def start_anew(rows: Ints) -> None:
        guide = latent_at(problem, history, good) if good else None
        found = first_steps(problem, surrogate, draws.take(rows), progress.widening, rng, guide)
        steps.improve(
            rows, _distrusted(found, len(problem.data.weighted)) if is_untested else found
        )

    for rows in _in_batches(~is_settling):
        start_anew(rows)
    for rows in _in_batches(is_settling | (has_run & ~is_far & ~is_stuck)):
        correct(rows, [positions[number] for number in numbers[rows]])

    loss = steps.expected_loss[:final]
    best = [positions[numbers[row]] for row in np.argsort(loss) if is_settling[row]]
    rows = np.flatnonzero(are_outliers(loss, float(np.median(loss))))[: len(best)]
    if len(rows):
        correct(rows, best[: len(rows)])
    return steps


def _distrusted(steps: Steps, observations: int) -> Steps:
    """First steps leave the span of a smoother's runs. Where the surrogate itself expects to err
    far beyond the noise out there, it extrapolates, and the real error is greater again."""
    factor = np.clip(steps.expected_error / (NEAR_THE_NOISE * observations), 1.0, _UNTESTED)
    added = (factor - 1) * steps.expected_error
    return replace(
        steps,
        expected_error=steps.expected_error + added,
        expected_loss=steps.expected_loss + added,
    )


def _in_batches(chosen: Mask) -> list[Ints]:
    rows = np.flatnonzero(chosen)
    return [rows[part] for part in in_parts(len(rows), _MOST_AT_ONCE)]
