"""The real model's loss at the places where realizations stand, and the one test for outliers."""

from collections.abc import Iterable

import numpy as np

from ...arrays import Floats, Mask, in_parts
from ..error.model_error import ModelError
from ..history import History
from ..interface import Position, State
from ..problem import Draws, Problem

_OUTLIER_RATIO, _OUTLIER_MARGIN = 5.0, 30.0
"""At a true minimum the loss is about twice a chi-square, which all but never goes so far."""


def are_outliers(loss: Floats, peers: Floats) -> Mask:
    return loss > _OUTLIER_RATIO * np.median(peers) + _OUTLIER_MARGIN


def real_loss(
    problem: Problem, draws: Draws, history: History, positions: dict[int, Position]
) -> Floats:
    """Eq. 24, doubled, with the real model's output in place of the surrogate's. It is infinite for
    a realization with no position."""
    loss = np.full(len(draws), np.inf)
    placed = np.flatnonzero(np.isin(draws.realizations, list(positions)))
    for rows in (placed[part] for part in in_parts(len(placed))):
        own = draws.take(rows)
        at = [positions[number] for number in own.realizations]
        values = np.array([history[position.run].values for position in at])
        outputs = history.outputs((position.run for position in at), problem.data.weighted)
        loss[rows] = problem.misfit(own, values, outputs)
        loss[rows] += problem.squared_distance(own, latent_at(problem, history, at))
    return loss


def latent_at(problem: Problem, history: History, positions: list[Position]) -> Floats:
    runs = (history[position.run] for position in positions)
    values = [run.values if run.unbounded is None else run.unbounded for run in runs]
    return problem.prior.latent(np.array(values))


def all_positions(history: History, state: State) -> dict[int, Position]:
    """One that has not been in a pass stands at its latest run: its prior run, a better one from
    elsewhere, or an exploring one."""
    latest = {run.realization: Position(at) for at, run in enumerate(history.runs)}
    return latest | state.positions


def plain_misfit(
    problem: Problem, error: ModelError, history: History, runs: Iterable[int]
) -> Floats:
    """To the observed values themselves, with no draw of the noise."""
    likelihood = error.added_to(problem.data.plain_likelihood)
    return likelihood.misfit(history.outputs(runs, problem.data.weighted))
