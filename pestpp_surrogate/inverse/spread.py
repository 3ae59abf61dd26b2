"""Measures whether an ensemble is narrower than its data can account for."""

import numpy as np
import scipy.stats

from ..arrays import Floats
from .error.residual_distribution import ResidualDistribution
from .problem import Draws, Problem


def lost_to_the_fit(
    problem: Problem, draws: Draws, values: Floats, distribution: ResidualDistribution, axes: Floats
) -> float:
    """The share of the variance that the linearized posterior has and the ensemble lacks: over all
    directions, or over those that the data inform, whichever is more. Steps within the span of few
    runs lose the one, and choosing realizations for their fit loses the other.

    The columns of the distribution's H stand for these latent `axes`. Along a direction with the
    eigenvalue l, minimizing leaves the variance (1 + n l) / (1 + l)^2, where n is the variance of
    the noise that was drawn, in units of the one that was allowed.
    """
    likelihood, data, terms = draws.likelihood, problem.data, problem.prior.terms
    drawn = likelihood.in_noise(np.where(data.is_equality, likelihood.lower, 0.0))
    noise = min(
        float(np.mean(drawn.var(axis=0)[data.is_equality] / distribution.errors.variance)), 1.0
    )
    latent = problem.prior.latent(values)
    latent -= latent.mean(axis=0)
    kept = (1 + noise * distribution.sizes) / (1 + distribution.sizes) ** 2
    others = max(terms - len(kept) - len(problem.measurements.columns), 0)
    size = min(float(draws.anchors.var(axis=0, ddof=1).sum()) / terms, 1.0)

    expected, count = size * (others + kept.sum()), len(values) - 1
    directions = (others + kept.sum()) ** 2 / (others + kept @ kept)
    lost = _beyond_chance(float(np.vdot(latent, latent)) / count / expected, count * directions)
    if (informed := distribution.sizes > 1).any():
        along = latent @ axes.T @ distribution.axes[:, informed]
        ratio = np.mean(np.sum(along**2, axis=0) / count / (size * kept[informed]))
        lost = max(lost, _beyond_chance(float(ratio), count * informed.sum()))
    return lost


def lost_since_the_first_step(problem: Problem, values: Floats, again: Floats) -> float:
    """The share of the variance that the realizations have when they step from their prior draws
    `again`, and lack as they are delivered. Both are (realizations, parameters). That step leaves
    alone what the data do not touch, while the linearized posterior believes every slope."""
    own, expected = (
        problem.prior.latent(rows).var(axis=0).sum(dtype=float) for rows in (values, again)
    )
    # Beside one prior variance, since a first step is too wide in the informed directions.
    return _beyond_chance(float((own + 1) / (expected + 1)), (len(values) - 1) * (expected + 1))


def lost_beside(values: Floats, fresh: Floats) -> float:
    """The largest share of a parameter's variance that `fresh` samples have and the `values` lack,
    as when a solution has been lost."""
    # Without the tails, where the surrogate's uncertainty puts samples that runs would reject.
    own, expected = (scipy.stats.iqr(rows, axis=0, rng=(10, 90)) for rows in (values, fresh))
    ratios = (own[expected > 0] / expected[expected > 0]) ** 2
    return _beyond_chance(float(ratios.min(initial=1.0)), len(values) / 3)


def _beyond_chance(ratio: float, freedom: float) -> float:
    """One less a ratio of variances, taken at two sd above its estimate."""
    return float(max(1 - ratio * np.exp(2 * np.sqrt(2 / max(freedom, 1.0))), 0.0))
