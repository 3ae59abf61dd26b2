"""`auto` in each iteration: train, learn the model's error, revise the plan, and step."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints, Mask, in_parts
from ...surrogate.blend import KINDS, Surrogate, train
from ...surrogate.kernel.tuning import Tuning
from ...surrogate.networks.localized import FOLDS, INPUTS, WIDTH
from ...surrogate.training import Runs
from ..diagnostics import share_outside, unexplained_share
from ..history import History
from ..method import Candidates, Outcome, Position, Progress, Proposal, Round, Verdict
from ..model_error import ModelError
from ..plan import EXPLORE, FINAL, Plan, Resources
from ..problem import Draws, Problem
from .acceptance import (
    draws_with_error,
    earlier_positions,
    judge_exploration,
    judge_pass,
    latent_at,
)
from .budget import plan_budget, with_enough_passes, with_extras_run
from .prediction import model_error_of
from .step import Steps, corrections, first_steps

log = logging.getLogger(__name__)
_FEWEST_TRIES = 2
"""Exploring iterations before the plan is judged. The first always errs widely."""
_MOST_AT_ONCE = 500
"""Realizations that are stepped together. Each holds its own coefficients for every run."""
_UNTESTED = 100.0
"""The caution of a step from another tool's run, until a step of ours has tested the slopes. It
holds the step within the span of the runs: out of it, errors were up to 30 times those expected."""
_BLIND, _POOR = 0.75, 0.15
"""Shares of the outputs' prior variance that the surrogate misses. Beyond the first, new draws
teach it nothing. Under the second they are worth more than a closer fit, until `_LEAST_EXPLORED` is
met."""
_NEGLIGIBLE_ERROR = 0.3
"""In units of the noise. It adds under a fifth to phi, which is not worth a pass."""
_LEAST_EXPLORED = 2
"""Exploring runs for each final realization. With fewer, corrections overfit and the spread
shrinks."""


@dataclass(frozen=True)
class Auto:
    kinds: tuple[str, ...] = tuple(KINDS)
    learns_error: bool = True
    adapts: bool = True
    continues: bool = True
    randomized: bool = True

    def describe(self, terms: int) -> str:
        networks = f"networks of {min(terms, INPUTS)} inputs and 2 x {WIDTH} units"
        if self.kinds == ("networks",):
            return f"for each patch of outputs, {networks}, one per realization"
        described = {"networks": f"{FOLDS} {networks}", "kernel": "a kernel with a unit per run"}
        return "for each patch of outputs, " + " and ".join(described.get(k, k) for k in self.kinds)

    def plan(self, resources: Resources, first: bool) -> Plan:
        return plan_budget(resources, first)

    def propose(
        self,
        problem: Problem,
        history: History,
        progress: Progress,
        plan: Plan,
        candidates: Candidates,
        last: Proposal | None,
        rng: np.random.Generator,
    ) -> tuple[Plan, Proposal]:
        error, tuning = (last.model_error, last.tuning) if last else (ModelError(), None)
        surrogate, error = self.train(
            problem, history.training_runs(problem.data.weighted), error, tuning, rng
        )
        explored = sum(run.iteration > 0 for run in history.runs)
        plan, extras = _revised(plan, surrogate, progress, explored), candidates.final[:0]
        if plan.steps[0].kind == EXPLORE:
            draws = draws_with_error(problem, candidates.unused[: plan.steps[0].runs], error)
            steps = first_steps(problem, surrogate, draws, progress.widening, rng)
        else:
            final, extras = np.split(candidates.final, [plan.realizations])
            extras = extras if len(plan.steps) == 1 else extras[:0]
            numbers = np.r_[_neediest_first(final, progress), extras]
            draws = draws_with_error(problem, numbers, error, len(extras))
            steps = _final_steps(problem, surrogate, draws, history, progress, rng)
        values = problem.prior.unbounded(steps.latent)
        bounded = problem.prior.bounded(values.copy())
        proposal = Proposal(
            draws.realizations,
            values,
            steps.converged,
            steps.predicted,
            surrogate.predict(bounded)[1],
            surrogate.validation(),
            share_outside(bounded, surrogate.runs),
            steps.expected_error,
            steps.is_correction,
            error,
            surrogate.tuning,
            surrogate.transforms,
            len(extras),
        )
        return plan, proposal

    def train(
        self,
        problem: Problem,
        runs: Runs,
        error: ModelError,
        tuning: Tuning | None,
        rng: np.random.Generator,
    ) -> tuple[Surrogate, ModelError]:
        """`error` and `tuning` are those of the last iteration. A transform would bend a correlated
        error out of its shape, so outputs that turn out to have one are learned again as they
        are."""
        weighted = problem.data.weighted
        known = problem.data.outputs(weighted)

        def fit(error: ModelError) -> tuple[Surrogate, ModelError]:
            free = known.free & ~np.isin(np.arange(len(weighted)), error.correlated)
            found = train(
                problem.geometry, runs, replace(known, free=free), self.kinds, rng, tuning
            )
            return found, model_error_of(problem, found) if self.learns_error else ModelError()

        surrogate, error = fit(error)
        if surrogate.transforms.bent[error.correlated].any():
            surrogate, error = fit(error)
        log.info(
            "Trained on %d runs: %d patches, %d output terms.",
            len(surrogate.runs),
            len(surrogate.patches),
            surrogate.basis.terms,
        )
        return surrogate, error

    def judge(self, problem: Problem, progress: Progress, made: Round, outcome: Outcome) -> Verdict:
        judge = judge_exploration if made.kind == EXPLORE else judge_pass
        return judge(problem, progress, made, outcome)

    def predictions(self, proposal: Proposal, realizations: Ints) -> Floats | None:
        return None


def _revised(plan: Plan, surrogate: Surrogate, progress: Progress, explored: int) -> Plan:
    """Gives up exploring where corrections would do more, and corrections where none is needed."""
    if plan.steps[0].kind == FINAL:
        is_exact = np.mean(surrogate.validation().errors ** 2) < _NEGLIGIBLE_ERROR**2
        return with_extras_run(plan) if is_exact and not progress.positions else plan
    unexplained, error = unexplained_share(surrogate), np.inf
    if surrogate.runs.are_concentrated or unexplained < _BLIND:
        is_owed = unexplained < _POOR and explored < _LEAST_EXPLORED * plan.realizations
        if is_owed or len(progress.errors) < _FEWEST_TRIES:
            return plan
        error = progress.errors[-1]
    revised = with_enough_passes(plan, error)
    if revised != plan:
        log.info(
            "New draws are predicted poorly, so more runs go to corrections: %s.",
            revised.describe(),
        )
    return revised


def _neediest_first(realizations: Ints, progress: Progress) -> Ints:
    """A pass that cannot run all begins with those that lack a run, or are stuck."""
    is_served = [n in progress.positions and n not in progress.stuck for n in realizations.tolist()]
    return realizations[np.argsort(is_served, kind="stable")]


def _final_steps(
    problem: Problem,
    surrogate: Surrogate,
    draws: Draws,
    history: History,
    progress: Progress,
    rng: np.random.Generator,
) -> Steps:
    """A realization that has moved is corrected. Any other, and any that is stuck, starts from its
    prior draw, or from its own run if that promises a lower loss."""
    numbers = draws.realizations.tolist()
    positions = earlier_positions(history) | progress.positions
    is_settling = np.array([n in progress.positions and n not in progress.stuck for n in numbers])
    # Once exploring has taught the surrogate the posterior, a prior run is too far to step from.
    is_near = np.array(
        [
            n in positions and not (progress.errors and history[positions[n].run].is_prior)
            for n in numbers
        ]
    )
    steps = Steps.empty(len(draws), problem.prior.terms, len(problem.data.weighted))
    for rows in _in_batches(~is_settling):
        good = [positions[n] for n, settling in zip(numbers, is_settling, strict=True) if settling]
        guide = latent_at(problem, history, good[:20]) if good else None
        steps.improve(
            rows, first_steps(problem, surrogate, draws.take(rows), progress.widening, rng, guide)
        )
    for rows in _in_batches(is_settling | (is_near & ~np.isin(numbers, list(progress.stuck)))):
        own: list[Position] = [positions[numbers[row]] for row in rows]
        caution = progress.caution * np.array([position.caution for position in own])
        runs = [history[position.run] for position in own]
        if history[-1].iteration == 0:
            caution *= np.where([run.is_prior for run in runs], 1.0, _UNTESTED)
        start = latent_at(problem, history, own)
        steps.improve(rows, corrections(problem, surrogate, draws.take(rows), start, runs, caution))
    return steps


def _in_batches(chosen: Mask) -> list[Ints]:
    rows = np.flatnonzero(chosen)
    return [rows[part] for part in in_parts(len(rows), _MOST_AT_ONCE)]
