"""Normal-score transforms, for parameters whose prior values are plainly not Gaussian.

    value = mean + sd * Q(score),    score ~ N(0, 1)

Q is the quantile function of the standardized values, pooled over a group and smoothed. The prior
is Gaussian in the scores, so that posterior realizations keep a uniform law's edges, or the two
peaks of sand and clay.
"""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import scipy.stats

from ..arrays import Floats, Ints, evenly
from .moments import pooled_moments

SCORES = np.linspace(-6, 6, 601)
"""Where Q is tabulated; it is continued along a straight line beyond."""
_FEWEST_REALIZATIONS = 30
"""With fewer, the shape of a law is mostly chance."""
_FEWEST_POOLED = 12
"""A smaller group may well hold parameters of several laws, so each is taken alone."""
_SIGNIFICANCE = 0.002
"""Of the test of normality. A set-up has tens of groups, and a sound one should be left alone."""
_LEAST_DEPARTURE = 0.1
"""Rms distance from the normal quantiles, in sd. A uniform law has 0.21."""
_LEAST_SLOPE = 0.02
"""Of Q, so that it can be inverted, and a parameter at the edge of its law can still move."""
_SMOOTHING = 0.1
"""Of Q, in scores. It leaves 8% of the values between two peaks, and a slope to descend."""


@dataclass(frozen=True)
class Marginal:
    columns: Ints
    mean: Floats
    sd: Floats
    quantiles: Floats
    """Q at `SCORES`."""

    def values(self, scores: Floats) -> Floats:
        return self.mean + self.sd * _continued(scores, SCORES, self.quantiles)

    def scores(self, values: Floats) -> Floats:
        return _continued((values - self.mean) / self.sd, self.quantiles, SCORES)

    def slopes(self, scores: Floats, width: float) -> Floats:
        """d value / d score, averaged over `width` to either side."""
        return (self.values(scores + width) - self.values(scores - width)) / (2 * width)


def fit_marginals(samples: Floats, groups: Ints, lower: Floats, upper: Floats) -> list[Marginal]:
    """One for each group, or parameter of a small group, that needs it. Groups below zero are left
    out. Values that were clipped at a bound count as the tail of a Gaussian."""
    if len(samples) < _FEWEST_REALIZATIONS:
        return []
    mean, sd = pooled_moments(samples, groups.clip(0))
    found = []
    for group in np.unique(groups[(groups >= 0) & (sd > 0)]):
        inside = np.flatnonzero((groups == group) & (sd > 0))
        for columns in [inside] if len(inside) >= _FEWEST_POOLED else inside[:, None]:
            some = evenly(columns, 2000)
            margin = 1e-4 * sd[some]
            values = samples[:, some]
            is_clipped = (values <= lower[some] + margin) | (values >= upper[some] - margin)
            standard = (values - mean[some]) / sd[some]
            if _is_not_gaussian(standard, is_clipped):
                found.append(Marginal(columns, mean[columns], sd[columns], _quantiles(standard)))
    return found


def _is_not_gaussian(standard: Floats, is_clipped: np.ndarray) -> bool:
    """Shapiro-Wilk tests of some columns, joined by Brown's method, and a departure that
    matters."""
    count = len(standard)
    normal = scipy.stats.norm.ppf((np.arange(count) + 0.625) / (count + 0.25))
    some = evenly(np.arange(standard.shape[1]), 40)
    evidence, departures = [], []
    for column in some:
        order = np.argsort(standard[:, column])
        values, clipped = standard[order, column], is_clipped[order, column]
        if clipped.mean() < 0.5:
            line = np.polyval(np.polyfit(normal[~clipped], values[~clipped], 1), normal)
            values = np.where(clipped, line, values)
        values = (values - values.mean()) / max(values.std(), 1e-300)
        evidence.append(-np.log(max(scipy.stats.shapiro(evenly(values, 5000)).pvalue, 1e-300)))
        departures.append(values - normal)
    correlation = np.atleast_2d(np.corrcoef(standard[:, some].T))
    independent = len(some) ** 2 / np.sum(correlation**2)
    chance = scipy.stats.chi2.sf(2 * independent * np.mean(evidence), 2 * independent)
    departure = np.sqrt(np.mean(np.mean(departures, axis=0) ** 2))
    return bool(chance < _SIGNIFICANCE and departure > _LEAST_DEPARTURE)


def _quantiles(standard: Floats) -> Floats:
    values = np.sort(standard, axis=None)
    scores = scipy.stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))
    # The tails go on at the slope of the outermost half sd that the values reach.
    reach = min(scores[-1], 3.5)
    inner = SCORES[np.abs(SCORES) <= reach]
    table = np.interp(inner, scores, values)
    knots = np.r_[inner[0] - 10, inner, inner[-1] + 10]
    ends = 20 * (table[[0, -1]] - np.interp([inner[0] + 0.5, inner[-1] - 0.5], inner, table))
    table = np.interp(SCORES, knots, np.r_[table[0] + ends[0], table, table[-1] + ends[1]])
    spacing = SCORES[1] - SCORES[0]
    width = max(_SMOOTHING, 1.5 / np.sqrt(len(values))) / spacing
    table = scipy.ndimage.gaussian_filter1d(table, width, mode="nearest")
    rises = np.diff(table).clip(_LEAST_SLOPE * spacing)
    table, middle = np.r_[0.0, np.cumsum(rises)], table[len(table) // 2]
    return table + middle - table[len(table) // 2]


def _continued(points: Floats, knots: Floats, table: Floats) -> Floats:
    low, high = ((table[b] - table[a]) / (knots[b] - knots[a]) for a, b in ((0, 1), (-2, -1)))
    beyond = low * (points - knots[0]).clip(max=0) + high * (points - knots[-1]).clip(0)
    return np.interp(points, knots, table) + beyond
