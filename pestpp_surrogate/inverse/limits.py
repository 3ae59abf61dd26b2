"""Gives each realization limits of its own, so that none pile up on a bound or an inequality.

A minimization that is stopped by a limit c ends on it, while the posterior only thins out there.
If F is the distribution of a quantity without the limit, and u is uniform, a limit L with

    F(L) = F(c) u / (1 - F(c) (1 - u))

makes min(value, L) follow F cut off at c. F comes from the linearized surrogate. A realization has
one u for all its limits, which is exact for one limit, and for several that move together.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ..arrays import Floats, Ints, Mask, in_parts
from .error.model_error import ModelError
from .error.residual_distribution import ErrorCovariance
from .linearization import Linearization
from .problem import Draws, OwnBounds, Problem

_UNINFORMED = 0.9
"""The share of its prior sd that a parameter keeps, if the data say next to nothing of it."""
_REACH = 3.5
"""A limit that lies more sds than this from the mean stays as it is."""


@dataclass(frozen=True)
class Limited:
    """Quantities, with the mean and sd that they would have without their limits."""

    columns: Ints
    mean: Floats
    sd: Floats

    def between(
        self, lower: Floats, upper: Floats, chance: Floats, is_random: Mask
    ) -> tuple[Floats, Floats]:
        low, high = self.inside(lower, -1, 1 - chance), self.inside(upper, 1, chance)
        low, high = np.minimum(low, high).clip(lower), np.maximum(low, high).clip(max=upper)
        return np.where(is_random[:, None], low, lower), np.where(is_random[:, None], high, upper)

    def inside(self, limits: Floats, side: int, chance: Floats) -> Floats:
        """One row for each `chance`. `side` is 1 for upper limits and -1 for lower ones."""
        distance = side * (limits - self.mean) / self.sd
        log_share = log_ndtr(distance.clip(-1e4, _REACH))
        log_share = log_share + np.log(chance) - np.log1p(-np.exp(log_share) * (1 - chance))
        shift = (distance.clip(-1e4, _REACH) - ndtri_exp(log_share)).clip(0) * self.sd
        return limits - side * np.where(distance < _REACH, shift, 0.0)


@dataclass(frozen=True)
class Limits:
    parameters: Limited
    outputs: Limited
    """Among the weighted ones."""
    is_uninformed: Mask
    """The parameters that keep their prior as it is drawn, with any share that lies on a bound."""

    @classmethod
    def of(cls, problem: Problem, linear: Linearization, error: ModelError) -> "Limits":
        prior, data = problem.prior, problem.data
        residuals = linear.in_noise(data.plain_likelihood, data.observed[data.weighted])
        errors = error.covariance or error.noise(len(data.weighted))
        errors += ErrorCovariance.independent(residuals.error_variance)
        both = np.c_[residuals.loadings, residuals.error_loadings]
        ignored = ~data.is_equality | np.isin(np.arange(len(both)), error.absent)
        solved = errors.without(ignored).solve(both)
        sizes, turn = np.linalg.eigh(both.T @ solved)
        kept = 1 / (1 + sizes.clip(0))
        terms = turn @ (kept * (turn.T @ (solved.T @ residuals.values)))

        rows = np.flatnonzero(~data.is_equality)
        by_term = np.c_[linear.loadings[rows], linear.error_loadings[rows]]
        sd = np.sqrt((by_term @ turn) ** 2 @ kept).clip(1e-300)
        outputs = Limited(rows, linear.prior_mean[rows] + by_term @ terms, sd)

        count, (mean, by_score) = len(linear.axes), prior.linearized()
        mean = mean + by_score * prior.covariance.anomalies(terms[None, :count] @ linear.axes)[0]
        removed, directions = np.linalg.eigh(turn[:count] * (1 - kept) @ turn[:count].T)
        informed = (directions * np.sqrt(removed.clip(0)))[:, removed > 0.01].T
        variance = prior.sd**2
        for part in in_parts(len(informed)):
            changes = prior.covariance.anomalies(
                informed[part].astype(linear.axes.dtype) @ linear.axes
            )
            variance -= by_score**2 * np.sum(changes**2, axis=0)
        sd = np.sqrt(variance.clip(1e-12 * prior.sd**2))
        is_near = np.minimum(prior.upper - mean, mean - prior.lower) < _REACH * sd
        is_uninformed = sd > _UNINFORMED * prior.sd
        is_near &= ~is_uninformed & (sd > 0) & (np.arange(len(sd)) < prior.adjustable)
        for marginal in prior.marginals:
            is_near[marginal.columns] = False  # Their marginal keeps them inside.
        return cls(
            Limited(np.flatnonzero(is_near), mean[is_near], sd[is_near]), outputs, is_uninformed
        )

    def applied(self, problem: Problem, draws: Draws) -> Draws:
        """`base` keeps the limits as they are stated. Each parameter has a u of its own."""
        own, prior, bounds, likelihood = self.parameters, problem.prior, None, draws.likelihood
        if len(own.columns):
            lower, upper = (
                np.tile(bound[own.columns], (len(draws), 1)) for bound in (prior.lower, prior.upper)
            )
            own_chances = chances(problem, draws.realizations, len(own.columns))
            bounds = OwnBounds(
                own.columns, *own.between(lower, upper, own_chances, draws.is_random)
            )
        if len(rows := self.outputs.columns):
            lower, upper = likelihood.lower.copy(), likelihood.upper.copy()
            own_chances = chances(problem, draws.realizations, 1)
            lower[:, rows], upper[:, rows] = self.outputs.between(
                lower[:, rows], upper[:, rows], own_chances, draws.is_random
            )
            likelihood = replace(likelihood, lower=lower, upper=upper)
        return replace(draws, likelihood=likelihood, bounds=bounds)


def chances(problem: Problem, realizations: Ints, count: int) -> Floats:
    rows = [np.random.default_rng([problem.seed, 10, n]).random(count) for n in realizations]
    return np.array(rows).reshape(len(realizations), count).clip(1e-6, 1 - 1e-6)
