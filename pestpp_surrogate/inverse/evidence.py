"""Measures how far a posterior can be trusted, with no truth and no further run."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, evenly, in_parts
from ..surrogate.blend import Blend
from ..surrogate.training import Validation
from .diagnostics import unexplained_share
from .error.residual_distribution import ResidualDistribution
from .interface import Delivery, Method, Resampled
from .linearization import Linearization, Residuals, linearize
from .problem import Data, Problem
from .rounds import Iteration
from .spread import lost_beside, lost_since_the_first_step, lost_to_the_fit

_FEWEST_TEST_RUNS = 10
"""Real runs of the posterior that are needed to judge the surrogate's error bars."""
_MOST_RESAMPLED, _MOST_MEASURED = 30, 100
"""Realizations that are conditioned once more, and whose spread is measured."""
_MOST_RESAMPLED_IF_GUIDED = 12
"""Each then takes seconds."""
_PROOF_OF_WIDTH = 5.0
"""The gain in log evidence that a wider prior must bring. Chance gives it once in a thousand."""


@dataclass(frozen=True)
class Evidence:
    """NaN stands for what could not be measured."""

    realizations: int
    never_moved: int
    never_run: int
    left_out: float
    """The share of the realizations with a run that were dropped for their fit."""
    surrogate_error: float
    """On new draws, as a share of the outputs' prior sd."""
    error_in_noise: float
    """The held-out error of the last iteration's surrogate, in units of the noise."""
    error_bars: float
    """The share of real outputs inside the surrogate's 95% bars."""
    outside: float
    unconverged: float
    learned: float
    """The share of the prior's variance at the data that they remove, by the user's weights."""
    prior_width: float
    """The factor on the prior's sd that the data call for."""
    shift: float
    """Of the posterior mean when the latest runs are learned too, in posterior sd."""
    collapse: float
    """The share of the variance that is lost beyond what the data can account for."""


def gather_evidence(
    problem: Problem, method: Method, last: Iteration, surrogate: Blend
) -> tuple[Evidence, Linearization]:
    """`surrogate` is of the weighted outputs, and trained on all runs. Its linearization is
    returned too."""
    delivery, proposal, data = last.delivery, last.round.proposal, problem.data
    assert delivery is not None
    error, count = proposal.model_error, len(data.weighted)
    problem = problem.drawn(occam_shift=proposal.occam_shift)
    most = _MOST_RESAMPLED_IF_GUIDED if surrogate.guide else _MOST_RESAMPLED
    some = evenly(np.arange(len(delivery.realizations)), most)
    history = last.outcome.history
    # Before the linearization, so that their large arrays do not exist together.
    again = method.resample(problem, history, surrogate, error, delivery.realizations[some])
    linear = linearize(problem.prior, surrogate, surrogate.weighted)
    counted = data.is_equality & ~np.isin(np.arange(count), error.absent)
    residuals = linear.in_noise(data.plain_likelihood, data.observed[data.weighted])
    allowed = (error.covariance or error.noise(count)).without(~counted)
    informed = ResidualDistribution.of(residuals.loadings, allowed)
    collapse = np.nan
    if again and not again.is_paired:
        collapse = lost_beside(delivery.values, again.values)
    elif counted.any():
        few = delivery.take(evenly(np.arange(len(delivery.realizations)), _MOST_MEASURED))
        distribution = ResidualDistribution.of(
            residuals.loadings[data.is_equality], allowed.take(data.is_equality)
        )
        draws = error.draws(problem, few.realizations)
        collapse = lost_to_the_fit(problem, draws, few.values, distribution, linear.axes)
        if again:
            collapse = max(
                collapse, lost_since_the_first_step(problem, delivery.values[some], again.values)
            )

    ran = {run.realization for run in history.runs if run.iteration > 0}
    dropped = len(ran.intersection(delivery.left_out.tolist()))
    own_validation = None if method.iterates else proposal.validation
    evidence = Evidence(
        realizations=len(delivery.realizations),
        never_moved=len(delivery.never_moved),
        never_run=int(np.sum(delivery.runs < 0)),
        left_out=dropped / max(dropped + int(np.sum(delivery.runs >= 0)), 1),
        surrogate_error=float(np.sqrt(unexplained_share(surrogate, own_validation))),
        error_in_noise=float(np.sqrt(np.mean(proposal.validation.errors**2))),
        error_bars=_error_bars(problem, last),
        outside=proposal.outside,
        unconverged=1 - float(proposal.converged.mean()),
        learned=_learned(data, informed) if counted.any() else np.nan,
        prior_width=_prior_width(residuals, residuals.distribution(allowed)),
        shift=_shift(problem, delivery, delivery.values[some], again) if again else np.nan,
        collapse=collapse,
    )
    return evidence, linear


def real_and_predicted(problem: Problem, last: Iteration) -> tuple[Floats, Floats, Floats]:
    """The weighted outputs of the last iteration's runs, and the mean and sd foreseen for them. A
    missing value stands where it was foreseen."""
    proposal, outcome, weighted = last.round.proposal, last.outcome, problem.data.weighted
    rows = np.flatnonzero(np.isin(proposal.realizations, list(outcome.usable)))
    real = outcome.history.outputs(
        map(outcome.usable.__getitem__, proposal.realizations[rows]), weighted
    )
    columns = np.arange(len(weighted)) if proposal.predicted.shape[1] == len(weighted) else weighted
    predicted, sd = proposal.predicted[rows][:, columns], proposal.predicted_sd[rows][:, columns]
    return np.where(np.isnan(real), predicted, real), predicted, sd


def _error_bars(problem: Problem, last: Iteration) -> float:
    real, predicted, sd = real_and_predicted(problem, last)
    noise_sd = problem.data.error_sd[problem.data.weighted]
    validation = last.round.proposal.validation
    if len(real) >= _FEWEST_TEST_RUNS:
        validation = Validation((real - predicted) / noise_sd, sd / noise_sd)
    # An error within the noise does no harm, whatever bar was claimed for it.
    return float(np.mean(np.abs(validation.errors) <= np.maximum(1.96 * validation.sd, 1.0)))


def _learned(data: Data, informed: ResidualDistribution) -> float:
    weights = np.broadcast_to(data.priority / data.overweight, len(data.sd))[data.weighted]
    variances = (weights * data.is_equality) ** 2 @ (informed.loadings @ informed.axes) ** 2
    return float(variances @ (informed.sizes / (1 + informed.sizes)) / max(variances.sum(), 1e-300))


def _prior_width(residuals: Residuals, distribution: ResidualDistribution) -> float:
    wider = distribution.widened(residuals.values)
    gain = wider.log_evidence(residuals.values) - distribution.log_evidence(residuals.values)
    return float(np.sqrt(wider.widening)) if gain > _PROOF_OF_WIDTH else 1.0


def _shift(problem: Problem, delivery: Delivery, values: Floats, again: Resampled) -> float:
    """What is left of the moves when their own scatter is taken out is the part that all share."""
    variance = np.concatenate(
        [delivery.values[:, part].var(axis=0, ddof=1) for part in in_parts(values.shape[1], 10_000)]
    )
    if again.is_paired:
        moves = again.values - values
        shared = moves.mean(axis=0) ** 2 - moves.var(axis=0, ddof=1) / len(moves)
    else:
        shared = (again.values.mean(axis=0) - delivery.values.mean(axis=0)) ** 2
        shared -= variance / len(delivery.values)
    varying = variance > 1e-20 * problem.prior.sd**2
    if not varying.any():
        return np.nan
    return float(np.sqrt(max(np.mean(shared[varying] / variance[varying]), 0.0)))
