"""The trust ratio: the surrogate's real error over the one that it expected. As in a trust-region
method (Conn and others, 2000), it damps the next steps."""

from dataclasses import replace

import numpy as np

from ..interface import Outcome, Round, State
from ..problem import Problem
from .step import Stepper

DAMPING_GROWTH = 4.0
"""The factor on the damping after a step that failed. It halves the next."""
MOST_FIRST_RATIO = 100.0
"""The ratio of a first step from another tool's run. Outside the narrow span of a smoother's runs,
errors were up to 30 times those expected."""
_LEAST_DAMPING = 0.3
"""One iteration with a small error by chance must not make the next steps too long."""
_PROBES = 5
"""New draws at which the kernel is asked for its error."""


def new_draw_ratio(stepper: Stepper) -> float:
    """The error that the kernel expects of a new draw, over the held-out error. Corrected runs, and
    those of a smoother, predict each other far better than they do a new draw. It is the trust
    ratio until a step has been run."""
    problem = stepper.problem
    data = stepper.terms(stepper.error.plain_draw(problem))
    draws = problem.prior.latent(problem.prior_values(problem.in_order_of_use(10**6, _PROBES)))
    held_out = np.vdot(data.matrix.T @ data.matrix, stepper.surrogate.error_covariance)
    expected = np.median(stepper.expected_error(draws, data))
    return float(np.clip(expected / max(float(held_out), 1e-300), 1.0, MOST_FIRST_RATIO))


def with_trust_ratio(problem: Problem, state: State, made: Round, outcome: Outcome) -> State:
    """From the runs of a round. Above one only
    its root counts, since the next surrogate learns from these very runs, and expects more error
    there by itself."""
    if not outcome.usable:
        return replace(state, damping=DAMPING_GROWTH * (state.damping or 1.0))
    proposal, data, runs = made.proposal, problem.data, list(outcome.usable.values())
    rows = np.flatnonzero(np.isin(proposal.realizations, list(outcome.usable)))
    likelihood = proposal.model_error.added_to(data.plain_likelihood)
    real, predicted = outcome.history.outputs(runs, data.weighted), proposal.predicted[rows]
    if transforms := proposal.transforms:
        likelihood = likelihood.transformed(transforms, proposal.model_error.centre(data))
        real, predicted = transforms.forward(real), transforms.forward(predicted)
    errors = np.sum(likelihood.whiten(np.nan_to_num(real - predicted)) ** 2, axis=1)
    # An error far below the noise says nothing either way.
    ratio = float(np.median((errors + 0.01) / (proposal.expected_error[rows] + 0.01)))
    return replace(
        state,
        damping=max(min(ratio, np.sqrt(ratio)), _LEAST_DAMPING),
        error=float(np.median(errors)) / problem.directions,
    )
