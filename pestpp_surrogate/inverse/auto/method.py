"""`auto` in each iteration: train, learn the model's error, plan the runs that are left, sample."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints
from ...surrogate.blend import KINDS, Blend, train
from ...surrogate.training import Runs
from ..diagnostics import share_outside
from ..error.learning import learn_model_error
from ..error.model_error import ModelError
from ..failures import map_failures
from ..history import History
from ..interface import Decision, Outcome, Proposal, Resampled, Round, Situation, State
from ..limits import Limits
from ..linearization import linearize
from ..plan import EXPLORE, Plan, Resources
from ..problem import Problem
from . import exact
from .acceptance import judge_exploration, judge_pass
from .budget import MORE_TO_LEARN, NEGLIGIBLE_MISFIT, Outlook, Sizes, first_plan, plan_runs
from .losses import are_outliers, plain_misfit
from .occam import occam_shift
from .outlook import outlook_of
from .passes import kept_out, minimized
from .roster import Choice, last_explored
from .step import Stepper
from .trust import damping_of, with_trust_ratio

log = logging.getLogger(__name__)
_RESAMPLED = 200


@dataclass(frozen=True)
class Auto:
    kinds: tuple[str, ...] = tuple(KINDS)
    learns_error: bool = True
    adapts: bool = True
    iterates: bool = True
    randomized: bool = True

    def describe(self) -> str:
        described = {"networks": "neural networks", "kernel": "a kernel regression"}
        return "a surrogate of " + " and ".join(described.get(kind, kind) for kind in self.kinds)

    def plan(self, resources: Resources) -> Plan:
        return first_plan(resources)

    def continues(self, state: State, resources: Resources) -> bool:
        is_whole = len(state.positions) - len(state.poorly_fitting) >= Sizes.of(resources).delivered
        return resources.available > 0 and (
            resources.spends_all or not (state.is_settled and is_whole)
        )

    def propose(self, now: Situation, rng: np.random.Generator) -> tuple[Plan, Proposal]:
        now = replace(now, problem=_given_failures(now.problem, now.history))
        problem, history, is_exact = now.problem, now.history, exact.applies(now.problem)
        missing = _missing_data(problem, history)
        stepper = self.prepare(problem, _training_runs(problem, history), now.last, rng, missing)
        now = replace(now, problem=stepper.problem)
        outlook = outlook_of(now, stepper, can_correct=not is_exact)
        standing = len(now.state.positions) and len(now.state.positions) + len(last_explored(now))
        sizes = Sizes.of(now.resources).for_pass(standing, now.resources, outlook)
        plan = plan_runs(sizes, now.resources.available, len(history), outlook)

        stepper = replace(stepper, damping=damping_of(now, outlook))
        choose = exact.sampled if is_exact else minimized
        choice = choose(now, plan, outlook, stepper)
        first = replace(plan.steps[0], runs=choice.roster.runs)
        return replace(plan, steps=[first, *plan.steps[1:]]), _proposal(stepper, choice, outlook)

    def prepare(
        self,
        problem: Problem,
        runs: Runs,
        last: Proposal | None,
        rng: np.random.Generator,
        missing: ModelError | None = None,
    ) -> Stepper:
        """Trains on `runs` of the weighted outputs, and learns the model's error."""
        data, tuning = problem.data, last.tuning if last else None
        error, known = last.model_error if last else ModelError(), data.outputs(data.weighted)
        missing = missing or ModelError()
        if error.covariance is not None:
            known = replace(known, allowed_misfit=np.sqrt(error.covariance.variance))
        surrogate = train(
            problem.geometry,
            runs,
            known,
            self.kinds,
            rng,
            start=tuning,
            sparing=True,
            guidance=problem.guidance and problem.guidance.take(data.weighted),
        )
        log.info("Trained on %d runs.", len(surrogate.runs))
        is_stale = len(runs) >= MORE_TO_LEARN * error.runs or error.sizes is None
        is_stale |= not np.array_equal(missing.absent, error.absent)
        is_newly_guided = bool(surrogate.guide) and (last is None or last.guide_centre is None)
        if last and surrogate.guide:
            surrogate = surrogate.guided_at(last.guide_centre)
            problem = problem.drawn(occam_shift=last.occam_shift)
        # A guide's best fit, the model's error and the Occam shift depend on each other.
        for _ in range(2 if is_newly_guided else is_stale):
            if surrogate.guide:
                surrogate = _guided_at_best_fit(Stepper(problem, surrogate, error, None, rng))
            linear = linearize(problem.prior, surrogate, surrogate.weighted)
            error = replace(missing, sizes=error.sizes, runs=len(runs))
            error = learn_model_error(data, linear, error) if self.learns_error else error
            if surrogate.guide:
                shift = occam_shift(Stepper(problem, surrogate, error, None, rng))
                problem = problem.drawn(occam_shift=shift)
        if not (is_newly_guided or is_stale):
            linear = linearize(problem.prior, surrogate, surrogate.weighted)
        error = replace(error, met_if_missing=missing.met_if_missing)
        return Stepper(problem, surrogate, error, Limits.of(problem, linear, error), rng)

    def judge(self, problem: Problem, state: State, made: Round, outcome: Outcome) -> Decision:
        problem = replace(
            problem, is_centred=made.proposal.is_centred, occam_shift=made.proposal.occam_shift
        )
        is_exact, state = exact.applies(problem), with_trust_ratio(problem, state, made, outcome)
        if made.kind == EXPLORE:
            # Samples of an older surrogate cannot be corrected, only drawn anew.
            state = replace(state, positions={}) if is_exact else state
            decision = judge_exploration(problem, state, made, outcome)
        else:
            decision = (exact.confirm if is_exact else judge_pass)(problem, state, made, outcome)
        is_settled = made.proposal.has_learned and state.error < NEGLIGIBLE_MISFIT
        return replace(decision, state=replace(decision.state, is_settled=is_settled))

    def resample(
        self,
        problem: Problem,
        history: History,
        surrogate: Blend,
        error: ModelError,
        realizations: Ints,
    ) -> Resampled:
        stepper = Stepper(problem, surrogate, error, None, np.random.default_rng([problem.seed, 6]))
        if exact.applies(problem):
            linear = linearize(problem.prior, surrogate, surrogate.weighted)
            stepper = replace(stepper, limits=Limits.of(problem, linear, error))
            latent = exact.samples(stepper, history, np.arange(_RESAMPLED), is_rough=True)
            return Resampled(problem.prior.values(latent), is_paired=False)
        draws, failures = stepper.draws(realizations), map_failures(problem.geometry, history)
        latent = kept_out(failures, stepper, draws, lambda by: by.first_steps(draws)).latent
        return Resampled(problem.prior.values(latent), is_paired=True)

    def sample(self, stepper: Stepper, realizations: Ints) -> Floats:
        """Parameter values from the surrogate alone."""
        problem, bounds = stepper.problem, None
        if exact.applies(problem):
            latent = exact.samples(stepper, History(), realizations)
        else:
            draws = stepper.draws(realizations)
            latent, bounds = stepper.first_steps(draws).latent, draws.bounds
        return problem.held(problem.prior.unbounded(latent), bounds)

    def predictions(self, proposal: Proposal, realizations: Ints) -> Floats | None:
        return None


def _guided_at_best_fit(stepper: Stepper) -> Blend:
    best = stepper.first_steps(stepper.error.plain_draw(stepper.problem)).latent
    return stepper.surrogate.guided_at(stepper.problem.prior.values(best)[0])


def _given_failures(problem: Problem, history: History) -> Problem:
    """Centring the draws that are left would push them back to where the others failed."""
    return problem.drawn(is_centred=False) if len(history.failed) > 1 else problem


def _proposal(stepper: Stepper, choice: Choice, outlook: Outlook) -> Proposal:
    roster, steps, misfit_weight = choice.roster, choice.steps, choice.misfit_weight
    problem, surrogate = stepper.problem, stepper.surrogate
    unbounded = problem.prior.unbounded(steps.latent)
    values = problem.held(unbounded.copy(), choice.bounds)
    return Proposal(
        realizations=roster.realizations,
        values=values,
        converged=steps.converged,
        predicted=steps.predicted,
        predicted_sd=surrogate.predict(values)[1],
        validation=surrogate.validation(),
        outside=share_outside(values, surrogate.runs),
        expected_error=steps.expected_error / misfit_weight,
        expected_loss=steps.expected_loss,
        is_correction=steps.is_correction,
        model_error=stepper.error,
        tuning=surrogate.tuning,
        transforms=surrogate.transforms,
        extras=roster.extras,
        unbounded=None if np.array_equal(unbounded, values) else unbounded,
        misfit_weight=misfit_weight,
        is_centred=problem.is_centred,
        redrawn=choice.redrawn,
        has_learned=outlook.may_end,
        occam_shift=problem.occam_shift,
        guide_centre=surrogate.guide.centre if surrogate.guide else None,
    )


def _missing_data(problem: Problem, history: History) -> ModelError:
    """With the data that are absent, and those that a missing value meets."""
    data = problem.data
    sides = history.missing_sides(len(data.sd))
    is_met = (np.where(sides > 0, data.upper, -data.lower) == np.inf) & (sides != 0)
    error = ModelError(met_if_missing=np.flatnonzero(is_met[data.weighted]))
    misfit = plain_misfit(problem, error, history, range(len(history)))
    return replace(error, absent=np.flatnonzero(history.mostly_missing(data.weighted, misfit)))


def _training_runs(problem: Problem, history: History) -> Runs:
    """Without those that miss the data far worse than the prior does, and than the rest of their
    own iteration. They would set the surrogate's scales, and say nothing of the posterior."""
    runs = history.training_runs(problem.data.weighted)
    # The root, since misfits have long tails that teach the surrogate much.
    misfit = np.sqrt(plain_misfit(problem, ModelError(), history, range(len(history))))
    iterations = np.array([run.iteration for run in history.runs])
    is_odd = are_outliers(misfit, misfit[runs.is_prior] if runs.is_prior.any() else misfit)
    for rows in (iterations == number for number in np.unique(iterations)):
        is_odd[rows] &= are_outliers(misfit[rows], misfit[rows])
    return runs.take(~is_odd) if is_odd.any() else runs
