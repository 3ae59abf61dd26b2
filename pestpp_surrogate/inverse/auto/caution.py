"""Sets the length of the next steps by how well the surrogate foresaw the last.

Each factor follows the ratio of the real to the expected error, but only by its root where that is
above one: the next surrogate learns from these very runs, and expects more error there by itself.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints
from ..method import Outcome, Progress, Proposal
from ..problem import Draws, Problem

RETREAT = 4.0
"""The factor on the expected error after a step that failed. It halves the step, or more."""
_LEAST_CAUTION, _MOST_CAUTION = 0.3, 1e4
"""One lucky pass must not make the next reckless, nor a bad one freeze all."""
_SETTLED_ERROR = 0.02
"""In units of the noise. If the surrogate errs less, another pass could change nothing."""


def next_widening(
    problem: Problem, proposal: Proposal, draws: Draws, outcome: Outcome, is_rejected: bool
) -> float:
    """The factor on E in the next first steps."""
    rows, errors = _real_errors(problem, proposal, draws, outcome)
    ratio = _error_ratio(errors, proposal, rows)
    widening = float(np.clip(np.sqrt(ratio), 1.0, RETREAT))
    return RETREAT * widening if is_rejected and ratio > RETREAT else widening


def with_next_caution(
    problem: Problem, progress: Progress, proposal: Proposal, draws: Draws, outcome: Outcome
) -> Progress:
    """With the factor on D in the next corrections, and whether any is still needed."""
    if not outcome.usable:
        return replace(progress, is_settled=False)
    rows, errors = _real_errors(problem, proposal, draws, outcome)
    caution, corrected = progress.caution, np.isin(rows, np.flatnonzero(proposal.is_correction))
    if corrected.any():
        ratio = _error_ratio(errors[corrected], proposal, rows[corrected])
        caution = float(np.clip(min(ratio, np.sqrt(ratio)), _LEAST_CAUTION, _MOST_CAUTION))
    worst = max(errors.mean() / len(problem.data.weighted), np.mean(proposal.validation.errors**2))
    is_settled = len(outcome.launched) == len(draws) - proposal.extras and worst < _SETTLED_ERROR**2
    return replace(progress, caution=caution, is_settled=bool(is_settled))


def _real_errors(
    problem: Problem, proposal: Proposal, draws: Draws, outcome: Outcome
) -> tuple[Ints, Floats]:
    """The rows of the proposal that were run, and the misfit between what the model gave and what
    the surrogate foresaw, on the scale on which the surrogate expected its error."""
    rows = np.flatnonzero(np.isin(proposal.realizations, list(outcome.usable)))
    runs = [outcome.history[outcome.usable[number]] for number in proposal.realizations[rows]]
    data, likelihood, predicted = problem.data, draws.likelihood, proposal.predicted[rows]
    outputs = np.array([run.outputs[data.weighted] for run in runs])
    if transforms := proposal.transforms:
        likelihood = likelihood.transformed(transforms, data.observed[data.weighted])
        outputs, predicted = transforms.forward(outputs), transforms.forward(predicted)
    return rows, np.sum(likelihood.whiten(outputs - predicted) ** 2, axis=1)


def _error_ratio(errors: Floats, proposal: Proposal, rows: Ints) -> float:
    """Of real to expected error. An error far below the noise says nothing either way."""
    if proposal.by_misfit:
        return 1.0
    return float(np.median((errors + 0.01) / (proposal.expected_error[rows] + 0.01)))
