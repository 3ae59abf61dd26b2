"""`auto` in each iteration: train, learn the model's error, revise the plan, and step."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints
from ...surrogate.blend import KINDS, Surrogate, train
from ...surrogate.kernel.tuning import Tuning
from ...surrogate.networks.localized import FOLDS, INPUTS, WIDTH
from ...surrogate.training import FEWEST_RUNS, Runs
from ..diagnostics import share_outside
from ..history import History
from ..method import Candidates, Outcome, Progress, Proposal, Round, Verdict
from ..model_error import ModelError
from ..plan import EXPLORE, Plan, Resources
from ..problem import Problem
from .acceptance import judge_exploration, judge_pass
from .budget import plan_budget
from .losses import are_outliers, draws_with_error, plain_misfit
from .passes import final_realizations, pass_steps
from .prediction import model_error_of
from .revision import revised_plan
from .step import first_steps

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Auto:
    kinds: tuple[str, ...] = tuple(KINDS)
    learns_error: bool = True
    adapts: bool = True
    iterates: bool = True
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
        surrogate, error = self.train(problem, _training_runs(problem, history), error, tuning, rng)
        explored = sum(run.iteration > 0 for run in history.runs)
        plan, extras = revised_plan(plan, surrogate, progress, explored), candidates.final[:0]
        if plan.steps[0].kind == EXPLORE:
            draws = draws_with_error(problem, candidates.unused[: plan.steps[0].runs], error)
            steps = first_steps(problem, surrogate, draws, progress.widening, rng)
        else:
            final, extras = final_realizations(problem, history, progress, plan, candidates, error)
            numbers = np.r_[final, extras]
            draws = draws_with_error(problem, numbers, error, len(extras), progress.excess)
            steps = pass_steps(problem, surrogate, draws, len(final), history, progress, rng)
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


def _training_runs(problem: Problem, history: History) -> Runs:
    """Without those that miss the data far worse than the prior does, such as one in which a well
    fell dry. They would set the surrogate's scales, and say nothing of the posterior. The better
    half of any iteration stays, since a bad one has its lesson too."""
    runs = history.training_runs(problem.data.weighted)
    is_prior = [run.is_prior for run in history.runs]
    if sum(is_prior) < 2 * FEWEST_RUNS:
        return runs
    misfit = plain_misfit(problem, ModelError(), history, range(len(history)))
    iterations = np.array([run.iteration for run in history.runs])
    is_kept = ~are_outliers(misfit, float(np.median(misfit[is_prior])))
    for rows in (iterations == number for number in np.unique(iterations)):
        is_kept[rows] |= misfit[rows] <= np.median(misfit[rows])
    return runs.take(is_kept)
