"""The paper's methods: one ensemble of networks, trained on prior runs, and one minimization.

`paper` is rI-KL-DNN (eq. 24), `gaussian` the Gaussian-error form (eq. 15), and `de` the deep
ensemble (eq. 28), whose realizations are not perturbed. `base` solves eq. 4 with theta*.
"""

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import Floats, Ints
from ..prior.expansion import Expansion, principal_axes
from ..surrogate.blend import Blend, train
from ..surrogate.networks.rkl_dnn import (
    PaperChoices,
    PaperSurrogate,
    fine_tuned,
    fit_paper,
    log_probability,
    runs_to_hold_out,
)
from ..surrogate.training import FEWEST_RUNS, Runs, Validation
from ..surrogate.transforms import Transforms
from .diagnostics import share_outside
from .error.model_error import ModelError
from .history import History
from .interface import Decision, Outcome, Proposal, Round, Selection, Situation, State
from .minimize import Loss, Minima, minimize
from .plan import FINAL, MOST, PRIOR, USUAL, Plan, Resources, Step
from .problem import Draws, Problem

log = logging.getLogger(__name__)
_GAUSSIAN_MEMBERS = 20
"""Networks that give `gaussian` its variance; they serve nothing else."""
_MOST_HELD_BACK = 20
"""Runs that show the real fit, and are lost to training: a twentieth of the budget, up to this."""
_GUIDE_RUNS_PER_RUN, _MOST_GUIDE_RUNS, _MOST_GUIDE_VALUES = 50, 5000, 30_000_000
"""On which networks are trained first. The paper has 5,000 runs; the last bounds their memory."""


@dataclass(frozen=True)
class Paper:
    settings: PaperChoices
    randomized: bool = True
    """Whether the networks and the realizations are perturbed."""
    gaussian_error: bool = False
    """Whether the ensemble's variance joins the noise, in place of a network per realization."""
    adapts: bool = False
    iterates: bool = False

    def describe(self) -> str:
        return "trained on prior runs alone"

    def plan(self, resources: Resources) -> Plan:
        count = resources.realizations or int(np.clip(resources.usual, USUAL, MOST))
        held_back = min(count, _MOST_HELD_BACK, resources.total // 20, resources.available)
        return Plan(count, [Step(PRIOR, resources.available - held_back), Step(FINAL, held_back)])

    def continues(self, state: State, resources: Resources) -> bool:
        return False

    def propose(self, now: Situation, rng: np.random.Generator) -> tuple[Plan, Proposal]:
        problem, history, resources = now.problem, now.history, now.resources
        plan = self.plan(resources).after_first()
        final = problem.first_realizations(plan.realizations, now.state.retired)
        prior, data = problem.prior, problem.data
        assert isinstance(prior.covariance, Expansion)
        runs = history.training_runs(np.arange(len(data.sd))).filled()
        transforms = Transforms.stated(data.log, data.root, runs.outputs)
        noise_sd = transforms.forward_sd(data.observed, data.error_sd)
        runs = replace(runs, outputs=transforms.forward(runs.outputs))
        count = _GAUSSIAN_MEMBERS if self.gaussian_error else len(final)
        log.info("Training %d networks on %d runs.", count, len(runs))
        fit = partial(
            fit_paper,
            prior.covariance,
            noise_sd=noise_sd,
            members=count,
            randomized=self.randomized,
            settings=self.settings,
            rng=rng,
        )
        held_out, latent = runs_to_hold_out(len(runs), rng), prior.latent(runs.values)
        surrogate, scored = fit(runs, latent, held_out=held_out), np.isfinite(noise_sd)
        if made := _runs_of_the_guide(problem, runs.take(~held_out), transforms, rng):
            log.info(
                "Training them again on %d runs of the guide, then on the real ones.", len(made)
            )
            other = fit(made, prior.latent(made.values))
            other = fine_tuned(
                other, latent, runs.outputs, held_out, scored, randomized=self.randomized, rng=rng
            )
            surrogate = max(surrogate, other, key=lambda s: log_probability(s.validation, scored))
            log.info(
                "These predict unseen runs %s.",
                "better" if surrogate is other else "no better, and are not used",
            )
        log.info(
            "Surrogate: %d parameter terms, %d output terms; sigma_eta^2 %g, sigma_theta^2 %g.",
            *(len(surrogate.inputs.terms), len(surrogate.basis.blocks[0].sd)),
            *(surrogate.error_variance, surrogate.weight_variance),
        )
        draws = problem.draws(final, self.randomized)
        likelihood = draws.likelihood.transformed(
            transforms.take(data.weighted), data.observed[data.weighted]
        )
        # A stream of its own, so that the draws do not depend on how long the training took.
        noise = np.random.default_rng([problem.seed, 4, 1, 1])
        latent, found = self._sample(
            problem, surrogate, replace(draws, likelihood=likelihood), noise
        )

        bounded = prior.values(latent)
        mean, sd = surrogate.predict(prior.latent(bounded))
        scaled = (
            v[:, data.weighted] / noise_sd[data.weighted]
            for v in vars(surrogate.validation).values()
        )
        return plan, Proposal(
            realizations=draws.realizations,
            values=bounded,
            converged=found.converged,
            predicted=transforms.backward(mean),
            predicted_sd=transforms.backward_sd(mean, sd),
            validation=Validation(*scaled),
            outside=share_outside(bounded, replace(runs, outputs=runs.outputs[:, data.weighted])),
        )

    def judge(self, problem: Problem, state: State, made: Round, outcome: Outcome) -> Decision:
        """The paper keeps every sample; only those whose run failed are left out."""
        numbers = made.proposal.realizations
        runs = np.array([outcome.usable.get(number, -1) for number in numbers.tolist()])
        kept = np.flatnonzero((runs >= 0) | ~np.isin(numbers, list(outcome.launched)))
        kept = kept[np.argsort(numbers[kept])]
        return Decision(state, Selection(numbers[kept], runs[kept]))

    def resample(
        self,
        problem: Problem,
        history: History,
        surrogate: Blend,
        error: ModelError,
        realizations: Ints,
    ) -> None:
        return None

    def predictions(self, proposal: Proposal, realizations: Ints) -> Floats | None:
        position = {number: at for at, number in enumerate(proposal.realizations.tolist())}
        return proposal.predicted[[position[number] for number in realizations.tolist()]]

    def _sample(
        self, problem: Problem, surrogate: PaperSurrogate, draws: Draws, rng: np.random.Generator
    ) -> tuple[Floats, Minima]:
        prior, weighted, likelihood = problem.prior, problem.data.weighted, draws.likelihood
        is_base = draws.realizations == problem.base
        members = np.where(is_base, 0, 1 + np.arange(len(draws)) % (len(surrogate.networks) - 1))
        if self.gaussian_error:
            variance = np.mean(surrogate.predict(draws.anchors)[1][:, weighted] ** 2, axis=0)
            normal = rng.standard_normal(likelihood.lower.shape) * ~is_base[:, None]
            likelihood, members = likelihood.with_independent_error(variance, normal), 0 * members

        # The loss responds only to the terms that the networks read, and to the direct parameters.
        # In every other direction a realization keeps its prior value.
        direct, direct_terms = problem.direct_terms(draws)
        loadings, inputs = prior.covariance.loadings(direct), surrogate.inputs
        read = np.zeros((len(inputs.terms), prior.terms))
        read[np.arange(len(read)), inputs.terms] = 1.0
        rows = np.vstack([read, loadings]) * ~prior.frozen
        size, axes = principal_axes(rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300))
        axes = axes[size > 1e-4 * size[0]]
        input_by_move, direct_by_move = inputs(axes), axes @ loadings.T
        start, direct_start = (
            inputs(draws.anchors),
            prior.covariance.mean[direct] + draws.anchors @ loadings.T,
        )

        def model(rows: Ints, moves: Floats) -> tuple[Floats, Floats]:
            networks = surrogate.networks.take(members[rows])
            eta, slopes = networks.linearize(start[rows] + moves @ input_by_move)
            shared = np.tile(direct_by_move.T, (len(rows), 1, 1))
            x = np.c_[eta, direct_start[rows] + moves @ direct_by_move]
            return x, np.concatenate([slopes @ input_by_move.T, shared], axis=1)

        terms = likelihood.reduce(surrogate.basis, weighted).joined(direct_terms)
        found = minimize(Loss(model, terms, np.zeros((len(draws), len(axes)))))
        return draws.anchors + found.moves @ axes, found


def _runs_of_the_guide(
    problem: Problem, runs: Runs, transforms: Transforms, rng: np.random.Generator
) -> Runs | None:
    """Of new prior draws, with what a kernel learns of the rest from these real `runs`. Outputs are
    transformed. None if no guide helps."""
    if problem.guidance is None or len(runs) < FEWEST_RUNS:
        return None
    known, prior = problem.data.outputs(np.arange(len(problem.data.sd))), problem.prior
    native = replace(runs, outputs=transforms.backward(runs.outputs))
    guided = train(problem.geometry, native, known, ("kernel",), rng, guidance=problem.guidance)
    if guided.guide is None:
        return None
    widest = max(len(prior.groups), runs.outputs.shape[1])
    count = min(_GUIDE_RUNS_PER_RUN * len(runs), _MOST_GUIDE_RUNS, _MOST_GUIDE_VALUES // widest)
    values = prior.drawn_values(rng, count)
    outputs = transforms.forward(guided.predict(values)[0])
    return Runs(values, outputs, np.arange(count), *np.ones((2, count), bool))
