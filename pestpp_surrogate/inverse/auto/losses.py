"""The real model's loss at the places where realizations stand."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints, Mask, in_parts
from ..history import History
from ..method import Position, Progress
from ..model_error import ModelError
from ..problem import Draws, Problem

_OUTLIER_RATIO, _OUTLIER_MARGIN = 5.0, 30.0
"""A realization is an outlier if its loss passes this multiple of the median, plus this margin. At
a true minimum the loss is about twice a chi-square, which all but never goes so far."""
NEAR_THE_NOISE = 4.0
"""A misfit per observation. An exact sample has between 1 and 2."""


def draws_with_error(
    problem: Problem, realizations: Ints, error: ModelError, extras: int = 0, excess: float = 1.0
) -> Draws:
    """The learned error joins the likelihood, and each realization gets a draw of it. While the
    misfit has a large `excess`, nothing is near its noise, and the user's balance of weights says
    what to fit first."""
    draws = problem.draws(realizations, extras=extras)
    likelihood = draws.likelihood
    if error.blocks:
        normal = problem.normal(5, draws, len(problem.data.weighted))
        likelihood = likelihood.with_correlated_error(error.blocks, normal)
    return replace(draws, likelihood=problem.data.emphasized(likelihood, excess / NEAR_THE_NOISE))


def real_loss(
    problem: Problem, draws: Draws, history: History, positions: list[Position]
) -> tuple[Floats, Floats]:
    """Both terms of eq. 24, doubled, with the real model's output in place of the surrogate's: the
    misfit to the realization's own noisy data, and the squared distance from its prior draw."""
    misfit, away = np.empty((2, len(positions)))
    for part in in_parts(len(positions)):
        own, runs = (
            draws.take(np.arange(len(draws))[part]),
            [history[p.run] for p in positions[part]],
        )
        outputs = np.array([run.outputs[problem.data.weighted] for run in runs])
        misfit[part] = problem.misfit(own, np.array([run.values for run in runs]), outputs)
        away[part] = problem.squared_distance(own, latent_at(problem, history, positions[part]))
    return misfit, away


def latent_at(problem: Problem, history: History, positions: list[Position]) -> Floats:
    values = [history[p.run].values if p.values is None else p.values for p in positions]
    return problem.prior.latent(np.array(values))


def all_positions(history: History, progress: Progress) -> dict[int, Position]:
    """Of every realization that has a run. One that has not moved stands at its best run of
    iteration 0: its prior run, or a better one from elsewhere."""
    first = {
        run.realization: Position(at) for at, run in enumerate(history.runs) if run.iteration == 0
    }
    return first | progress.explored | progress.positions


def are_outliers(loss: Floats, typical: float) -> Mask:
    return loss > _OUTLIER_RATIO * typical + _OUTLIER_MARGIN


def plain_misfit(
    problem: Problem, error: ModelError, history: History, runs: Iterable[int]
) -> Floats:
    """To the observed values themselves, with no draw of the noise."""
    data, none = problem.data, np.zeros((1, len(problem.data.weighted)))
    likelihood = data.likelihood(data.observed[None], none)
    likelihood = likelihood.with_correlated_error(error.blocks, none)
    return likelihood.misfit(np.array([history[run].outputs[data.weighted] for run in runs]))
