"""Measures of how far a surrogate and a posterior can be trusted. They need no truth and no run."""

import numpy as np

from ..arrays import Floats, in_parts
from ..prior.expansion import principal_axes
from ..surrogate.blend import Blend
from ..surrogate.training import FEWEST_RUNS, Runs, Validation

_LEADING = 5
"""Directions along which the range of the runs is taken. Along many, any new point is outside."""


def share_outside(values: Floats, runs: Runs) -> float:
    """Of the rows of `values`, the share beyond the runs by more than one of their sd, along any of
    the directions that the outputs follow most."""
    spread = runs.outputs.std(axis=0)
    scaled = (runs.outputs - runs.outputs.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
    leading = scaled @ principal_axes(scaled)[1][:_LEADING].T
    new, old = np.zeros((len(values), leading.shape[1])), np.zeros(leading.shape)
    for part in in_parts(values.shape[1], 10_000):
        trained = runs.values[:, part].astype(float)
        followed = trained.T @ leading / trained.var(axis=0).clip(1e-300)[:, None]
        followed[np.ptp(trained, axis=0) == 0] = 0.0
        new, old = new + values[:, part] @ followed, old + trained @ followed
    margin = old.std(axis=0)
    is_outside = (new < old.min(axis=0) - margin) | (new > old.max(axis=0) + margin)
    return float(is_outside.any(axis=1).mean())


def unexplained_share(surrogate: Blend, other: Validation | None = None) -> float:
    """The held-out error variance of the weighted outputs, over their variance among the prior
    runs. Each output counts by how far it rises above its noise, up to a
    limit. The errors are the surrogate's, or those of an `other` on the same runs."""
    runs, columns = surrogate.runs, surrogate.weighted
    earliest = runs.outputs[runs.is_prior] if runs.is_prior.sum() >= FEWEST_RUNS else runs.outputs
    variance = earliest[:, columns].var(axis=0)
    total = variance + surrogate.noise_sd[columns] ** 2
    squares = surrogate.error_sd[columns] ** 2
    if other is not None:
        squares = np.mean(other.errors**2, axis=0) * surrogate.noise_sd[columns] ** 2
    return float(np.sum(squares / total) / np.sum(variance / total))
