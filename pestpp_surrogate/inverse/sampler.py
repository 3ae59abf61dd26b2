"""Samples a posterior of few dimensions by sequential Monte Carlo (Del Moral and others, 2006).

The likelihood is tempered, so separate solutions keep their right weights. The chains
of emcee do not weigh those, and the libraries that do either bring PyTorch or Numba along, or draw
from NumPy's global state.
"""

from collections.abc import Callable

import numpy as np
import scipy.optimize
import scipy.spatial

from ..arrays import Floats, Ints

Misfit = Callable[[Floats], Floats]
"""Minus twice the log likelihood of each row; infinite where that is zero."""
_MOVES, _LAST_MOVES = 4, 32
"""Of each particle after each rise of the likelihood, and at the end."""


def sample_posterior(
    misfit: Misfit, size: int, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """`count` rows, for a standard normal prior of this `size`; and their misfits."""
    rows, exponent = rng.standard_normal((count, size)), 0.0
    now = misfit(rows)
    while exponent < 1:
        misfit_above_best = now - now.min()
        step = _tempering_step(misfit_above_best[np.isfinite(misfit_above_best)], 1 - exponent)
        exponent = exponent + step if step < 1 - exponent else 1.0
        weights = np.cumsum(np.exp(-step * misfit_above_best / 2))
        chosen = np.searchsorted(weights, (np.arange(count) + rng.random()) / count * weights[-1])
        rows, now = rows[chosen], now[chosen]
        for move in range(_MOVES if exponent < 1 else _LAST_MOVES):
            tried, log_ratio = (_differential if move % 2 else _elliptical)(rows, rng)
            then = misfit(tried)
            log_ratio += (exponent * (now - then) + np.sum(rows**2 - tried**2, axis=1)) / 2
            kept = np.log(rng.random(count)) < log_ratio
            rows[kept], now[kept] = tried[kept], then[kept]
    return rows, now


def spread_evenly(rows: Floats, count: int, rng: np.random.Generator) -> Ints:
    """One row from each of `count` compact cells of equal weight. Each is a fair sample, and
    together they show the whole far better than as many independent ones."""
    order = scipy.spatial.KDTree(rows / rows.std(axis=0).clip(1e-300), leafsize=1).indices
    return order[((np.arange(count) + rng.random(count)) * len(rows) / count).astype(int)]


def _tempering_step(misfit_above_best: Floats, most: float) -> float:
    """The tempering step that halves the effective sample size."""

    def surplus(log_step: float) -> float:
        weights = np.exp(-np.exp(log_step) * misfit_above_best / 2)
        return float(weights.sum() ** 2 / (weights @ weights) - len(misfit_above_best) / 2)

    if surplus(np.log(most)) >= 0:
        return most
    return float(np.exp(scipy.optimize.brentq(surplus, -700.0, np.log(most), xtol=0.02)))


def _differential(rows: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Along the difference of two particles (ter Braak, 2006). A whole one can jump to another
    solution, and a short one follows a ridge."""
    scale = np.minimum(np.exp(rng.uniform(-3.0, 0.7, (len(rows), 1))), 1.0)
    return rows + scale * (rng.permutation(rows) - rng.permutation(rows)), np.zeros(len(rows))


def _elliptical(rows: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """A move that leaves the particles' own Gaussian as it is, with the log odds that undo that."""
    mean = rows.mean(axis=0)
    variance, axes = np.linalg.eigh(np.atleast_2d(np.cov(rows.T)))
    sd = np.sqrt(variance.clip(1e-24))
    standard, angle = (rows - mean) @ axes / sd, rng.uniform(0, np.pi / 2, (len(rows), 1))
    moved = np.cos(angle) * standard + np.sin(angle) * rng.standard_normal(rows.shape)
    return mean + moved * sd @ axes.T, np.sum(moved**2 - standard**2, axis=1) / 2
