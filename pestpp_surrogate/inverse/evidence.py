"""Measures how far a posterior can be trusted, with no truth and no further run."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, in_parts
from ..surrogate.blend import Surrogate
from ..surrogate.kernel.function import inverse_and_log_determinant
from ..surrogate.training import Validation
from .auto.losses import draws_with_error
from .auto.prediction import noise_blocks, predict_data
from .auto.step import first_steps
from .diagnostics import unexplained_share
from .method import Delivery
from .model_error import ModelError, prior_widening
from .problem import Draws, Problem
from .rounds import Iteration

_FEWEST_TEST_RUNS = 10
"""Real runs of the posterior that are needed to judge the surrogate's error bars."""
_MOST_RESAMPLED = 30
"""Realizations that are conditioned once more; enough for the shift of their mean."""
_PROOF_OF_WIDTH = 5.0
"""The gain in log evidence that a wider prior must bring. Chance gives it once in a thousand."""


@dataclass(frozen=True)
class Evidence:
    """NaN stands for what could not be measured."""

    realizations: int
    never_moved: int
    never_run: int
    surrogate_error: float
    """On new draws, as a share of the outputs' prior sd."""
    error_in_noise: float
    """The held-out error of the last iteration's surrogate, in units of the noise."""
    error_bars: float
    """The share of real outputs inside the surrogate's 95% bars."""
    outside: float
    unconverged: float
    left_out_coverage: float
    """The share of data inside the 95% band that the other sites give them."""
    left_out_sets: int
    prior_width: float
    """The factor on the prior's sd that the data call for."""
    shift: float
    """Of the posterior mean when the latest runs are learned too, in posterior sd."""
    collapse: float
    """The share of the prior's variance that is lost beyond what the data can account for."""


def gather_evidence(
    problem: Problem, last: Iteration, surrogate: Surrogate, iterates: bool
) -> Evidence:
    """`surrogate` is trained on all runs. Unless the method `iterates`, it had one of its own."""
    delivery, proposal = last.delivery, last.round.proposal
    assert delivery is not None
    coverage, sets, width = _left_out(problem, surrogate, proposal.model_error)
    shift, collapse = np.nan, 0.0
    if iterates:
        draws, values = _some_delivered(problem, last)
        shift = _shift(problem, delivery, surrogate, draws, values)
        collapse = _collapse(problem, draws, values)
    return Evidence(
        len(delivery.realizations),
        len(delivery.never_moved),
        int(np.sum(delivery.runs < 0)),
        float(np.sqrt(unexplained_share(surrogate, None if iterates else proposal.validation))),
        float(np.sqrt(np.mean(proposal.validation.errors**2))),
        _error_bars(problem, last),
        proposal.outside,
        1 - float(proposal.converged.mean()),
        coverage,
        sets,
        width,
        shift,
        collapse,
    )


def real_and_predicted(problem: Problem, last: Iteration) -> tuple[Floats, Floats, Floats]:
    """The weighted outputs of the last iteration's runs, and the mean and sd foreseen for them."""
    proposal, outcome, weighted = last.round.proposal, last.outcome, problem.data.weighted
    rows = np.flatnonzero(np.isin(proposal.realizations, list(outcome.usable)))
    runs = [outcome.history[outcome.usable[number]] for number in proposal.realizations[rows]]
    real = np.array([run.outputs[weighted] for run in runs]).reshape(len(runs), len(weighted))
    columns = np.arange(len(weighted)) if proposal.predicted.shape[1] == len(weighted) else weighted
    return real, proposal.predicted[rows][:, columns], proposal.predicted_sd[rows][:, columns]


def _error_bars(problem: Problem, last: Iteration) -> float:
    real, predicted, sd = real_and_predicted(problem, last)
    noise_sd, validation = (
        problem.data.error_sd[problem.data.weighted],
        last.round.proposal.validation,
    )
    if len(real) >= _FEWEST_TEST_RUNS:
        validation = Validation((real - predicted) / noise_sd, sd / noise_sd)
    # An error within the noise does no harm, whatever bar was claimed for it.
    return float(np.mean(np.abs(validation.errors) <= np.maximum(1.96 * validation.sd, 1.0)))


def _left_out(
    problem: Problem, surrogate: Surrogate, error: ModelError
) -> tuple[float, int, float]:
    """Leaves out each site in turn, and conditions on the rest with the linearized surrogate. With
    P the inverse covariance of all residuals r, the site s is missed by (P_ss)^-1 (P r)_s, and
    (P_ss)^-1 is the covariance that was expected of that."""
    prediction, series = (
        predict_data(problem, surrogate),
        problem.data.layout.series[problem.data.weighted],
    )
    learned = {int(rows[0]): covariance for rows, covariance in error.blocks}
    inside, widths = [], [1.0]
    for rows, noise in noise_blocks(problem):
        explained, rest = prediction.covariances(rows)
        rest += noise + learned.get(int(rows[0]), 0.0)
        precision = inverse_and_log_determinant(explained + rest)[0]
        solved = precision @ prediction.residual[rows]
        for site in _sites(series[rows]):
            expected = np.linalg.inv(precision[np.ix_(site, site)])
            inside.append(np.mean((expected @ solved[site]) ** 2 < 1.96**2 * expected.diagonal()))
        widening = prior_widening(prediction.residual[rows], explained, rest)
        widths.append(np.sqrt(widening.factor) if widening.gain > _PROOF_OF_WIDTH else 1.0)
    return float(np.mean(inside)) if inside else np.nan, len(inside), max(widths)


def _sites(series: Ints) -> list[Ints]:
    """With a single site there is nothing else to condition on, so it is cut into quarters."""
    sites: list[Ints] = [np.flatnonzero(series == number) for number in np.unique(series)]
    return sites if len(sites) > 1 else [part for part in np.array_split(sites[0], 4) if len(part)]


def _some_delivered(problem: Problem, last: Iteration) -> tuple[Draws, Floats]:
    """Their draws, and their posterior values."""
    delivery, proposal = last.delivery, last.round.proposal
    assert delivery is not None
    draws = draws_with_error(problem, proposal.realizations, proposal.model_error, proposal.extras)
    rows = np.flatnonzero(np.isin(draws.realizations, delivery.realizations))[:_MOST_RESAMPLED]
    draws = draws.take(rows)
    return draws, delivery.values[np.searchsorted(delivery.realizations, draws.realizations)]


def _collapse(problem: Problem, draws: Draws, values: Floats) -> float:
    """Each datum can remove the variance of one latent direction at most. Steps within the span of
    few runs remove more, as a smoother's do. The paper's methods take no such steps."""
    before, after = (
        float(latent.var(axis=0, ddof=1).sum())
        for latent in (draws.anchors, problem.prior.latent(values))
    )
    data = len(problem.data.weighted) + len(problem.measurements.columns)
    return max(before - after - data, 0.0) / before


def _shift(
    problem: Problem, delivery: Delivery, surrogate: Surrogate, draws: Draws, values: Floats
) -> float:
    """Conditions some of the same draws anew. What is left after the scatter of their own moves is
    taken out is the part that all share."""
    rng = np.random.default_rng([problem.seed, 6])
    moves = problem.prior.values(first_steps(problem, surrogate, draws, 1.0, rng).latent)
    moves -= values
    variance = np.concatenate(
        [delivery.values[:, part].var(axis=0, ddof=1) for part in in_parts(moves.shape[1], 10_000)]
    )
    shared = moves.mean(axis=0) ** 2 - moves.var(axis=0, ddof=1) / len(moves)
    varying = variance > 1e-20 * problem.prior.sd**2
    return (
        float(np.sqrt(max(np.mean(shared[varying] / variance[varying]), 0.0)))
        if varying.any()
        else np.nan
    )
