"""`auto` in each iteration: train, learn the model's error, plan the runs that are left, sample."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints
from ...surrogate.blend import KINDS, Surrogate, train
from ...surrogate.networks.localized import FOLDS, INPUTS, WIDTH
from ...surrogate.training import Runs
from ..diagnostics import share_outside
from ..error.learning import learn_model_error
from ..error.model_error import ModelError
from ..failures import FailureMap, map_failures
from ..history import History
from ..limits import Limits
from ..linearization import linearize
from ..method import Outcome, Proposal, Resampled, Round, Situation, Standing, Verdict
from ..plan import EXPLORE, Plan, Resources
from ..problem import OwnBounds, Problem
from . import exact
from .acceptance import judge_exploration, judge_pass, with_trust
from .budget import MORE_TO_LEARN, NEGLIGIBLE_MISFIT, Sizes, falls_short, first_plan, plan_runs
from .losses import are_outliers, plain_misfit
from .outlook import outlook_of, pressure_of
from .passes import UNTESTED, pass_steps
from .roster import Roster, last_explored, roster_of
from .step import Stepper, Steps

log = logging.getLogger(__name__)
_RESAMPLED = 200
_MOST_TRIES = 3
"""At finding realizations that are not expected to fail."""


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

    def plan(self, resources: Resources) -> Plan:
        return first_plan(resources)

    def continues(self, standing: Standing, resources: Resources) -> bool:
        is_whole = len(standing.positions) - len(standing.astray) >= Sizes.of(resources).delivered
        return resources.available > 0 and not (standing.is_settled and is_whole)

    def propose(self, now: Situation, rng: np.random.Generator) -> tuple[Plan, Proposal]:
        now = replace(now, problem=_given_failures(now.problem, now.history))
        problem, standing, is_exact = now.problem, now.standing, exact.applies(now.problem)
        stepper = self.prepare(problem, _training_runs(problem, now.history), now.last, rng)
        outlook = outlook_of(now, stepper, can_correct=not is_exact)
        is_foreign = not all(run.is_prior for run in now.history.runs)
        untested = float(np.clip(outlook.error * is_foreign, 1.0, UNTESTED))
        stepper = replace(stepper, caution=standing.caution or untested)
        left, known = now.resources.available, len(now.history)
        plan = plan_runs(Sizes.of(now.resources), left, known, outlook)

        failures = map_failures(problem.geometry, now.history)
        pressure = (
            1.0 if is_exact or plan.steps[0].kind == EXPLORE else pressure_of(now, stepper, outlook)
        )
        if is_exact:
            roster = roster_of(now, plan, standing.retired, corrects=False)
            steps, bounds = exact.samples(stepper, failures, roster, standing), None
        else:
            is_first = plan.steps[0].kind != EXPLORE and not standing.positions
            # One place is kept for `base`.
            wanted = (plan.realizations - 1) * (is_first and falls_short(plan, outlook))
            adopted = last_explored(now, wanted)
            roster, steps, bounds = _minimized(now, plan, stepper, failures, pressure, adopted)
        plan = replace(plan, steps=[replace(plan.steps[0], runs=roster.runs), *plan.steps[1:]])
        proposal = _proposal(stepper, roster, steps, bounds, pressure)
        return plan, replace(proposal, has_learned=outlook.has_learned)

    def prepare(
        self, problem: Problem, runs: Runs, last: Proposal | None, rng: np.random.Generator
    ) -> Stepper:
        """Trains on `runs` of the weighted outputs, and learns the model's error."""
        data, tuning = problem.data, last.tuning if last else None
        error, known = last.model_error if last else ModelError(), data.outputs(data.weighted)
        if error.covariance is not None:
            known = replace(known, leeway=np.sqrt(error.covariance.variance))
        surrogate = train(
            problem.geometry, runs, known, self.kinds, rng, start=tuning, sparing=True
        )
        log.info("Trained on %d runs.", len(surrogate.runs))
        linear = linearize(problem.prior, surrogate, surrogate.weighted)
        absent = np.flatnonzero(runs.mostly_missing())
        if len(runs) >= MORE_TO_LEARN * error.runs or not np.array_equal(absent, error.absent):
            error = ModelError(absent=absent, sizes=error.sizes, runs=len(runs))
            error = learn_model_error(data, linear, error) if self.learns_error else error
        return Stepper(problem, surrogate, error, Limits.of(problem, linear, error), rng)

    def judge(self, problem: Problem, standing: Standing, made: Round, outcome: Outcome) -> Verdict:
        problem = replace(problem, is_centred=made.proposal.is_centred)
        is_exact = exact.applies(problem)
        if made.kind == EXPLORE:
            # Samples of an older surrogate cannot be corrected, only drawn anew.
            standing = replace(standing, positions={}) if is_exact else standing
            verdict = judge_exploration(problem, standing, made, outcome)
        else:
            verdict = (exact.confirm if is_exact else judge_pass)(problem, standing, made, outcome)
        standing = with_trust(problem, verdict.standing, made, outcome)
        is_settled = made.proposal.has_learned and standing.error < NEGLIGIBLE_MISFIT
        return replace(verdict, standing=replace(standing, is_settled=is_settled))

    def resample(
        self, problem: Problem, surrogate: Surrogate, error: ModelError, realizations: Ints
    ) -> Resampled:
        stepper = Stepper(problem, surrogate, error, None, np.random.default_rng([problem.seed, 6]))
        if exact.applies(problem):
            return Resampled(self.sample(stepper, np.arange(_RESAMPLED)), is_paired=False)
        return Resampled(self.sample(stepper, realizations), is_paired=True)

    def sample(self, stepper: Stepper, realizations: Ints) -> Floats:
        """Parameter values from the surrogate alone."""
        problem, bounds = stepper.problem, None
        if exact.applies(problem):
            steps = exact.samples(stepper, None, Roster(realizations, 0), Standing())
        else:
            draws = stepper.draws(realizations)
            steps, bounds = stepper.first_steps(draws), draws.bounds
        return problem.held(problem.prior.unbounded(steps.latent), bounds)

    def predictions(self, proposal: Proposal, realizations: Ints) -> Floats | None:
        return None


def _given_failures(problem: Problem, history: History) -> Problem:
    """Centring the draws that are left would push them back to where the others failed."""
    return problem.centred(False) if len(history.failed) > 1 else problem


def _minimized(
    now: Situation,
    plan: Plan,
    stepper: Stepper,
    failures: FailureMap | None,
    pressure: float,
    adopted: list[int],
) -> tuple[Roster, Steps, OwnBounds | None]:
    """A new realization that would end where the model fails makes way for the next."""
    standing, skipped = now.standing, set(now.standing.retired)
    for _ in range(_MOST_TRIES):
        roster = roster_of(now, plan, skipped, not standing.is_settled, adopted)
        draws = stepper.draws(roster.realizations, roster.extras, standing.excess).pressed(pressure)
        if plan.steps[0].kind == EXPLORE:
            steps = stepper.first_steps(draws)
        else:
            steps = pass_steps(now, stepper, draws, len(draws) - roster.extras)
        prospect = failures.prospect(now.problem.prior.values(steps.latent)) if failures else 1.0
        doomed = {*roster.realizations[np.flatnonzero(prospect < 0.5)].tolist()}
        if not (doomed := doomed - {*standing.positions, *adopted, now.problem.base}):
            break
        skipped |= doomed
    return roster, steps, draws.bounds


def _proposal(
    stepper: Stepper, roster: Roster, steps: Steps, bounds: OwnBounds | None, pressure: float
) -> Proposal:
    problem, surrogate = stepper.problem, stepper.surrogate
    unheld = problem.prior.unbounded(steps.latent)
    values = problem.held(unheld.copy(), bounds)
    return Proposal(
        realizations=roster.realizations,
        values=values,
        converged=steps.converged,
        predicted=steps.predicted,
        predicted_sd=surrogate.predict(values)[1],
        validation=surrogate.validation(),
        outside=share_outside(values, surrogate.runs),
        expected_error=steps.expected_error / pressure,
        expected_loss=steps.expected_loss,
        is_correction=steps.is_correction,
        model_error=stepper.error,
        tuning=surrogate.tuning,
        transforms=surrogate.transforms,
        extras=roster.extras,
        unheld=None if np.array_equal(unheld, values) else unheld,
        pressure=pressure,
        is_centred=problem.is_centred,
    )


def _training_runs(problem: Problem, history: History) -> Runs:
    """Without those that miss the data far worse than the prior does, and than the rest of their
    own iteration. They would set the surrogate's scales, and say nothing of the posterior."""
    runs = history.training_runs(problem.data.weighted)
    misfit = plain_misfit(problem, ModelError(), history, range(len(history)))
    iterations = np.array([run.iteration for run in history.runs])
    is_odd = are_outliers(misfit, misfit[runs.is_prior] if runs.is_prior.any() else misfit)
    for rows in (iterations == number for number in np.unique(iterations)):
        is_odd[rows] &= are_outliers(misfit[rows], misfit[rows])
    return runs.take(~is_odd)
