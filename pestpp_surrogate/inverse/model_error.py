"""Learns the model's own error from the data, where they prove that it has one.

With the surrogate linearized, the residual r of the data from the prior's prediction is Gaussian:

    r ~ N(0,  G G' + E + R + Q + O)

G G' is what the prior can explain, E the surrogate's error and R the noise. Q is the model's error
(error_shapes.py), and O holds a variance for each blunder and each site with an offset. Their sizes
maximize this marginal likelihood. Everything is in units of the noise.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.stats

from ..arrays import Floats, Ints
from ..cores import in_parallel
from ..surrogate.kernel.function import inverse_and_log_determinant
from .error_shapes import ErrorShapes
from .problem import Layout

_PROOF = 30.0
"""The gain in log evidence that Q must bring. Sound models gain up to about 6 by chance, and flawed
ones hundreds. In between the user's weights stand, and `real fit` reports the misfit."""
_PROOF_PER_DIRECTION = 2.0
"""More, for each direction in which the surrogate errs by more than the noise: tr(E (E + R)^-1).
That error has heavy tails, so a sound but very nonlinear model gains about one in each."""
_WIDENING_SD = 0.5
"""Of the prior of the log of a factor on the prior's variance. Twice the stated sd then costs 4 in
log evidence, and ten times costs 42: with that much freedom, parameters could imitate most
flaws."""
_TAILS = 9.0
"""The factor on E when outliers are sought. Far from the runs the surrogate errs by several times
its usual size, and data that were dropped for that would never draw the runs towards them."""
_FALSE_ALARM = 0.005
"""The chance that sound data have any observation, or any site, disbelieved."""
_BLOCK, _SMALL_BLOCK, _MANY = 600, 200, 6000
"""Observations are taken in blocks, since the work is cubic; in small ones if there are many."""


@dataclass(frozen=True)
class ModelError:
    """Positions are among the weighted observations."""

    blocks: list[tuple[Ints, Floats]] = field(default_factory=list)
    """Q + O."""
    sd: Floats = field(default_factory=lambda: np.zeros(0))
    """The root of the diagonal of Q, or nothing."""
    blunders: Ints = field(default_factory=lambda: np.zeros(0, int))
    offsets: Ints = field(default_factory=lambda: np.zeros(0, int))
    """All observations of the sites that have one."""

    @property
    def correlated(self) -> Ints:
        """The observations whose errors are not independent."""
        return np.union1d(np.flatnonzero(self.sd), self.offsets)


@dataclass(frozen=True)
class Prediction:
    """What the prior and the surrogate predict of the data, in units of the noise."""

    residual: Floats
    """r."""
    loadings: Floats
    """G."""
    error_loadings: Floats
    error_variance: Floats
    """E is the square of the one plus the diagonal of the other."""
    simulated: Floats
    """At the recent runs."""

    def covariances(self, rows: Ints) -> tuple[Floats, Floats]:
        """G G' and E."""
        loadings, errors = self.loadings[rows], self.error_loadings[rows]
        return loadings @ loadings.T, errors @ errors.T + np.diag(self.error_variance[rows])


def blocks_of(layout: Layout, rows: Ints) -> list[Ints]:
    order = rows[np.lexsort((layout.times[rows], layout.series[rows], layout.families[rows]))]
    size = _BLOCK if len(rows) <= _MANY else _SMALL_BLOCK
    return (
        [np.sort(part) for part in np.array_split(order, -(-len(rows) // size))]
        if len(rows)
        else []
    )


def learn_model_error(
    prediction: Prediction, layout: Layout, noise: list[tuple[Ints, Floats]]
) -> ModelError:
    """`noise` holds each block of observations with its R."""
    counts = (len(layout.series), len(np.unique(layout.series)))
    levels = [float(scipy.stats.norm.isf(_FALSE_ALARM / 2 / count)) for count in counts]
    found = in_parallel(lambda block: _learn_block(prediction, layout, *block, levels), noise)
    blocks: list[tuple[Ints, Floats]] = []
    blunders, offsets = [np.zeros(0, int)], [np.zeros(0, int)]
    sd = np.zeros(len(prediction.residual))
    for (rows, _), (learned, outliers) in zip(noise, found, strict=True):
        if learned.any() or outliers.covariance.any():
            blocks.append((rows, learned + outliers.covariance))
            sd[rows] = np.sqrt(learned.diagonal())
            blunders.append(rows[outliers.blunders])
            offsets.append(rows[outliers.offsets])
    return ModelError(blocks, sd, np.concatenate(blunders), np.concatenate(offsets))


def _learn_block(
    prediction: Prediction, layout: Layout, rows: Ints, noise: Floats, levels: list[float]
) -> tuple[Floats, "_Outliers"]:
    """Q and O. Outliers are sought first, or Q would be sized to cover them, and
    once more under Q, which may explain them."""
    explained, error = prediction.covariances(rows)
    # The surrogate errs more where the data lie further out, so E widens with the prior.
    residual, explained = prediction.residual[rows], explained + error
    shapes = ErrorShapes.of(layout.take(rows), prediction.simulated[rows])

    def outliers_under(rest: Floats) -> _Outliers:
        rest = rest + (_TAILS - 1) * error
        found = _outliers(residual, explained + rest, shapes.series, levels)
        factor = prior_widening(residual, explained, rest + found.covariance).factor
        return (
            found
            if factor == 1
            else _outliers(residual, factor * explained + rest, shapes.series, levels)
        )

    outliers = outliers_under(noise)
    null = prior_widening(residual, explained, noise + outliers.covariance)
    if not shapes.are_suspect(residual, null.factor * explained + noise + outliers.covariance):
        return np.zeros_like(noise), outliers
    unknowns, cost = shapes.fit(residual, explained + noise + outliers.covariance, None)
    doubtful = np.trace(np.linalg.solve(error + noise, error))
    if null.cost - cost < _PROOF + _PROOF_PER_DIRECTION * doubtful:
        return np.zeros_like(noise), outliers
    again = outliers_under(noise + shapes.covariance(unknowns))
    if not np.array_equal(again.covariance, outliers.covariance):
        unknowns = shapes.fit(residual, explained + noise + again.covariance, unknowns)[0]
    return shapes.covariance(unknowns), again


@dataclass(frozen=True)
class Widening:
    factor: float
    cost: float
    """Minus the log evidence."""
    gain: float
    """In log evidence, over a factor of one."""


def prior_widening(residual: Floats, explained: Floats, rest: Floats) -> Widening:
    """The factor of one or more on G G' that suits the data best. Data that a wider prior would
    explain are no proof against the model, so this is what Q must beat."""
    # E can exceed the noise by more than the rounding of a factorization allows.
    sizes, axes = scipy.linalg.eigh(explained, rest + np.diag(1e-12 * rest.diagonal()))
    squares, factors = (residual @ axes) ** 2, np.geomspace(1, 1e4, 41)
    variance = 1 + factors[:, None] * sizes.clip(0)
    cost = np.sum(squares / variance + np.log(variance), axis=1) / 2
    cost += (np.log(factors) / _WIDENING_SD) ** 2 / 2
    whole = float(cost.min() + np.linalg.slogdet(rest)[1] / 2)
    return Widening(float(factors[cost.argmin()]), whole, float(cost[0] - cost.min()))


@dataclass(frozen=True)
class _Outliers:
    covariance: Floats
    blunders: Ints
    offsets: Ints


def _outliers(residual: Floats, covariance: Floats, series: Ints, levels: list[float]) -> _Outliers:
    """Adds variance to one observation or site at a time (Tipping and Faul, 2003).

    For a pattern u, s = u' S^-1 u and q = u' S^-1 r; z = q / sqrt(s) is how far the data lie along
    it from what all else predicts, and the best variance is (z^2 - 1) / s. An outlier must stand
    out from its peers as well, or a misfit that all share would be blamed on a few.
    """
    count = len(residual)
    numbers, sizes = np.unique(series, return_counts=True)
    sites = (series == numbers[sizes > 2, None]).astype(float)
    precision, added = inverse_and_log_determinant(covariance)[0], np.zeros((count, count))
    chosen: list[int] = []
    while len(chosen) < count // 5:
        solved = precision @ residual
        spread = np.r_[precision.diagonal(), np.sum(sites @ precision * sites, axis=1)].clip(1e-300)
        z = np.r_[solved, sites @ solved] / np.sqrt(spread)
        excess = np.zeros(len(z))
        for span, level in zip((slice(count), slice(count, None)), levels, strict=True):
            peers = np.abs(z[span])
            typical = max(float(np.median(peers)) / 0.6745, 1.0) if len(peers) > 3 else np.inf
            excess[span] = peers / (level * typical)
        excess[chosen] = 0.0
        if excess.max() < 1:
            break
        best = int(np.argmax(np.abs(z) * (excess >= 1)))
        chosen.append(best)
        pattern = np.eye(1, count, best)[0] if best < count else sites[best - count]
        variance = (z[best] ** 2 - 1) / spread[best]
        added += variance * np.outer(pattern, pattern)
        along = precision @ pattern
        precision -= np.outer(along, along) / (1 / variance + spread[best])
    found = np.array(chosen, int)
    at_sites = sites[found[found >= count] - count].any(axis=0)
    return _Outliers(added, np.sort(found[found < count]), np.flatnonzero(at_sites))
