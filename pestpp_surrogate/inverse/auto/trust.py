"""The trust ratio: the surrogate's real error over the one that it expected. As in a trust-region
method (Conn and others, 2000), it damps the next steps."""

from dataclasses import replace

import numpy as np

from ..interface import Outcome, Round, Situation, State
from ..problem import Problem
from .budget import Outlook

DAMPING_GROWTH = 4.0
"""The factor on the damping after a step that failed. It halves the next."""
MOST_FIRST_RATIO = 100.0
"""The ratio of a first step from another tool's run. Outside the narrow span of a smoother's runs,
errors were up to 30 times those expected."""
_LEAST_DAMPING = 0.3
"""One iteration with a small error by chance must not make the next steps too long."""


def damping_of(now: Situation, outlook: Outlook) -> float:
    """Until a step of ours has run, it is one, or more if the surrogate rests on another tool's
    runs."""
    is_foreign = not all(run.is_prior for run in now.history.runs)
    return now.state.damping or float(np.clip(outlook.error * is_foreign, 1.0, MOST_FIRST_RATIO))


def with_trust_ratio(problem: Problem, state: State, made: Round, outcome: Outcome) -> State:
    """From the runs of a round. Above one only its root counts, since the next surrogate learns
    from these very runs, and expects more error there by itself."""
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
        error=float(np.median(errors)) / proposal.model_error.directions(problem),
    )
