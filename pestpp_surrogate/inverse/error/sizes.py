"""Estimates the variance of each shape of error by marginal likelihood: variance components, by
Fisher scoring with Monte Carlo traces (Searle and others, 1992).

With C their covariance, a = C^-1 r, and v Z Z' a shape's part of C, the slope of the log likelihood
by ln v is (v |Z' a|^2 - its mean under C) / 2. That mean, and the Fisher information, come from
residuals that are drawn from C. So each size is moved until the real residuals show as much of its
shape as the drawn ones do.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ...arrays import Floats, Ints
from ..layout import Layout
from ..linearization import Residuals
from .residual_distribution import ErrorCovariance
from .shapes import COUNT, Shapes

_DRAWS, _MOST_STEPS = 64, 8
_SETTLED = 1.0
"""A gain in log likelihood that is not worth another step."""
_SHAPE_SD, _SITE_SD = 2.0, 1.0
"""Of the priors of ln v. The shapes of a family scatter about a common size, so one that the data
cannot show is taken to be as large as those that they do. Sites differ by less."""
_LEAST = np.log(1e-4)
"""In units of the noise."""


@dataclass(frozen=True)
class ShapeSizes:
    shapes: Floats
    """ln v for each family and shape; the last column is for independent error."""
    sites: Floats
    """The ln of each site's factor on its own shapes."""

    def covariance(self, shapes: Shapes) -> ErrorCovariance:
        """Q."""
        sites = np.r_[self.sites, 0.0]
        sd = np.exp((self.shapes[shapes.family, shapes.shape] + sites[shapes.site]) / 2)
        white = np.exp(self.shapes[shapes.layout.families, -1] + sites[shapes.layout.series])
        return ErrorCovariance(
            white, shapes.patterns @ scipy.sparse.diags_array(sd), shapes.site < 0
        )


def _first_sizes(misses: Floats, shapes: Shapes, whole: Layout) -> ShapeSizes:
    """From what a fit leaves of the residuals, for every family and site of the `whole`."""
    families, count = shapes.layout.families, whole.families.max() + 1
    squares = np.bincount(families, misses**2, count) / np.bincount(families, None, count).clip(1)
    logs = np.log(0.02 + squares / 10)[:, None] + np.zeros(COUNT + 1)
    return ShapeSizes(logs, np.zeros(whole.series.max() + 1))


def fit_sizes(
    residuals: Residuals,
    shapes: Shapes,
    noise: ErrorCovariance,
    whole: Layout,
    sizes: ShapeSizes | None = None,
) -> ShapeSizes:
    """For every family and site of the `whole` layout, of which the residuals may be a sample.
    Fisher scoring starts from these `sizes`, if there are any."""
    if sizes is None:
        sound = residuals.distribution(noise).widened(residuals.values)
        misses = sound.solve(residuals.values[:, None])[:, 0]
        # Outliers, whose noise is far above the median, must not set the start.
        sizes = _first_sizes(misses * noise.white.clip(max=np.median(noise.white)), shapes, whole)
    layout, table = shapes.layout, sizes.shapes.shape
    by_shape: Any = np.ravel_multi_index(
        (np.r_[shapes.family, layout.families], np.r_[shapes.shape, COUNT + 0 * layout.families]),
        table,
    )
    is_used = np.isin(np.arange(sizes.shapes.size), by_shape).reshape(table)
    by_site = np.r_[shapes.site, layout.series]
    for _ in range(_MOST_STEPS):
        learned = sizes.covariance(shapes)
        distribution = residuals.distribution(noise + learned)
        solved = distribution.solve(
            np.c_[residuals.values, distribution.draw(_DRAWS, np.random.default_rng(0))]
        )
        scores = np.vstack([learned.patterns.T @ solved, np.sqrt(learned.white)[:, None] * solved])
        scores *= scores / 2
        of_shapes = _summed(scores, by_shape, is_used.size).reshape(*table, -1)
        logs, gain = sizes.shapes.copy(), 0.0
        for family in np.flatnonzero(is_used.any(axis=1)):
            used = is_used[family]
            moved, expected = _scoring_step(logs[family, used], of_shapes[family, used])
            logs[family, used], gain = moved, gain + expected
        if gain < _SETTLED:
            break
        of_sites = _summed(scores, by_site, len(sizes.sites))
        sizes = ShapeSizes(logs, _site_step(sizes.sites, of_sites, layout.series))
    return sizes


def _site_step(logs: Floats, scores: Floats, sites: Ints) -> Floats:
    """Half a step, since the shapes move at the same time. The mean over the data stays zero."""
    slope = scores[:, 0] - scores[:, 1:].mean(axis=1) - logs / _SITE_SD**2
    moved = logs + (slope / (scores[:, 1:].var(axis=1) + 1 / _SITE_SD**2)).clip(-1, 1) / 2
    moved[np.unique(sites)] -= moved[sites].mean()
    return moved


def _scoring_step(logs: Floats, scores: Floats) -> tuple[Floats, float]:
    """One family's next ln v, and the expected gain. The first column of `scores` is
    the real one."""
    prior = (np.eye(len(logs)) - 1 / len(logs)) / _SHAPE_SD**2
    slope = scores[:, 0] - scores[:, 1:].mean(axis=1) - prior @ logs
    information = np.atleast_2d(np.cov(scores[:, 1:]))
    # A shape that shows far more than expected is much more curved than its information says.
    information += np.diag((scores[:, 0] - scores[:, 1:].mean(axis=1)).clip(0) / 2 + 0.05)
    move = np.linalg.solve(information + prior, slope).clip(-1.5, 1.5)
    moved = (logs + move).clip(_LEAST)
    return moved, float(slope @ (moved - logs) / 2)


def _summed(rows: Floats, groups: Ints, count: int) -> Floats:
    """Rows of group -1 are left out."""
    at = np.flatnonzero(groups >= 0)
    return scipy.sparse.csr_array((np.ones(len(at)), (groups[at], at)), (count, len(rows))) @ rows
