"""Estimates the model's structural error from the data (Kennedy and O'Hagan, 2001).

With the surrogate linearized, the residual r of the data from the prior's prediction is Gaussian:

    r ~ N(0,  s (G G' + E) + R + O + Q)

G G' is what the prior can explain and E the surrogate's error; s lets data lie far out in the
prior. R is the noise, O the variance of any outliers (outliers.py), and Q the model's error
(shapes.py, sizes.py). Everything is in units of the noise.

There are two ways to allow for Q. *Tempering* keeps the user's weights, and with them the best
fit, and counts the data as fewer. *Weighing by Q* uses more of the data, but on real records it
may fit short fluctuations and miss the trend. Cross-validation chooses between them.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from ...arrays import Floats, Ints
from ..layout import Layout
from ..linearization import Linearization, Residuals
from ..problem import Data
from .cross_validation import cross_validate, folds_of
from .model_error import ModelError
from .outliers import Outliers, find_outliers
from .priorities import closer_where_missed, excused
from .residual_distribution import ErrorCovariance, ResidualDistribution
from .shapes import shapes_of
from .sizes import ShapeSizes, fit_sizes

_HALF_SHARE_GAIN = 20.0
"""The gain in log evidence at which half of Q is used. Sound models gain up to about 5 by
chance, and flawed ones from 30 to thousands. At 10, it is 2% of Q."""
_HEAVY_TAIL_FACTOR = 9.0
"""The most factor on E when the model is judged, and that on E and Q when outliers are sought.
Unlike noise they have heavy tails, and a flood that the model misses is no blunder."""
_COMPENSATED_ERROR_FACTOR = 3.0
"""The factor on Q in the likelihood. The residuals show only the part of the error for which the
parameters cannot compensate."""
_HIGHLY_PARAMETERIZED_RANK = 100.0
"""Informed directions with which parameters compensate for most error, as in a regional model."""
_PREFERENCE_POWER = 6
"""The power of the preference for Q. A small share of Q already frees the level of a long record,
and the fit would drift from that of the user's weights."""
_SCORE_SD = 0.1
"""The share by which the scores of two ways differ by chance."""
_ENOUGH_LEFT_OUT = 600
"""Values, after which no further sites are needed to tell two ways apart."""
_FAR_BETTER = 2.0
_DRAWS = 100


def learn_model_error(data: Data, linear: Linearization, start: ModelError) -> ModelError:
    """`linear` is of the weighted outputs. `start` holds the absent ones, and any earlier sizes."""
    likelihood, observed = data.plain_likelihood, data.observed[data.weighted]
    counted = data.is_equality & ~np.isin(np.arange(len(observed)), start.absent)
    if not counted.any():
        return start
    rows = data.weighted[counted]
    layout = data.layout.take(rows)
    priority, overweight = (
        np.broadcast_to(f, len(data.sd))[rows] for f in (data.priority, data.overweight)
    )
    # A site that is weighted far above its peers would otherwise look like an outlier.
    residuals = linear.in_noise(likelihood, observed).take(counted).scaled(1 / overweight)

    def misses_under(distribution: ResidualDistribution) -> Floats:
        misses = np.zeros(len(observed))
        misses[counted] = residuals.values - distribution.explained(residuals.values[:, None])[:, 0]
        misses[counted] *= overweight
        return likelihood.from_noise(misses[None])[0]

    def of_all(covariance: ErrorCovariance) -> ErrorCovariance:
        return covariance.beyond_noise_times(overweight**2).among(counted)

    # The shapes follow the best fit, not the present one, or a poor fit could explain itself.
    best_fit = observed - misses_under(residuals.distribution(Outliers.none(len(rows)).covariance))
    found = _fit(residuals, layout, priority, best_fit[counted], data.layout, start.sizes)
    noise, share = found.outliers.covariance, _share(found.gain, found.learned)
    learned, allowed = found.learned * share, noise
    if share:
        share, learned, allowed = _allowed(residuals, layout, priority, noise, learned, share)
        allowed = closer_where_missed(residuals, allowed, layout.series, priority / overweight)
    if not (share or len(found.outliers.rows)):
        return replace(start, sizes=found.sizes)
    covariance, positions = of_all(allowed), np.flatnonzero(counted)
    misses = misses_under(residuals.distribution(allowed).widened(residuals.values))
    fitted = observed - misses * (1 - 1 / covariance.variance)
    return replace(
        start,
        covariance=covariance,
        fitted=fitted.clip(*np.sort([observed, linear.simulated], axis=0)),
        share=share,
        sd=np.sqrt((learned * overweight**2).among(counted, 0.0).variance),
        sizes=found.sizes,
        outliers=Outliers(
            of_all(noise), positions[found.outliers.blunders], positions[found.outliers.offsets]
        ),
    )


@dataclass(frozen=True)
class _Found:
    outliers: Outliers
    sizes: ShapeSizes
    learned: ErrorCovariance
    """Q."""
    gain: float
    """In log evidence, over a sound model."""


def _fit(
    residuals: Residuals,
    layout: Layout,
    priority: Floats,
    simulated: Floats,
    whole: Layout,
    sizes: ShapeSizes | None,
) -> _Found:
    """Outliers are sought first, or Q would be sized to cover them, and once more under Q, which
    may explain them."""
    values, noise = residuals.values, Outliers.none(len(simulated)).covariance
    shapes, some = shapes_of(layout, simulated, np.ones(len(values), bool)), layout.sample(priority)
    sample, seen = residuals.take(some), shapes.at(some)
    # The surrogate may err more at the data than at its runs, but only along its own directions.
    # The more data there are beyond those, the more an error of the model must show there.
    beyond = max(1 - sample.distribution(noise.take(some)).loadings.shape[1] / len(some), 0.0)
    tails = 1 + (_HEAVY_TAIL_FACTOR - 1) * beyond**2

    def fit(outliers: Outliers, sizes: ShapeSizes | None) -> _Found:
        noise = outliers.covariance.take(some)
        sound = sample.distribution(noise, tails).widened(sample.values)
        sizes = fit_sizes(sample, seen, noise, whole, sizes)
        # A factor for each site would gain by chance, the more so the more sites there are.
        distribution = sample.distribution(
            noise + replace(sizes, sites=0 * sizes.sites).covariance(seen), tails
        )
        return _Found(outliers, sizes, sizes.covariance(shapes), _gain(sample, distribution, sound))

    distribution = residuals.distribution(noise, _HEAVY_TAIL_FACTOR)
    outliers = find_outliers(values, distribution, layout.series)
    if len(outliers.rows):
        # What is left may call for a wider prior, which may explain them too.
        widening = (
            residuals.distribution(outliers.covariance, _HEAVY_TAIL_FACTOR).widened(values).widening
        )
        outliers = find_outliers(values, replace(distribution, widening=widening), layout.series)
    found = fit(outliers, sizes)
    if len(outliers.rows):
        distribution = residuals.distribution(
            noise + found.learned * _HEAVY_TAIL_FACTOR, _HEAVY_TAIL_FACTOR
        )
        still = find_outliers(values, distribution, layout.series, among=outliers)
        if len(still.rows) < len(outliers.rows):
            return fit(still, found.sizes)
    return found


def _gain(residuals: Residuals, flawed: ResidualDistribution, sound: ResidualDistribution) -> float:
    """In log evidence, beyond any that the data of a sound model would show. What the surrogate
    lacks would otherwise pass for an error of the model."""
    held_out_truncation_error = residuals.held_out_truncation_error
    noisy = (
        held_out_truncation_error
        + sound.draw(held_out_truncation_error.shape[1], np.random.default_rng(0))
    ).T
    gains = [flawed.log_evidence(r) - sound.log_evidence(r) for r in (residuals.values, *noisy)]
    return gains[0] - max([0.0, *gains[1:]])


def _share(gain: float, learned: ErrorCovariance) -> float:
    share = 1 - 1 / (1 + (max(gain, 0.0) / _HALF_SHARE_GAIN) ** 6)
    # Less than this changes nothing that could be seen, and would only cost time.
    return share if share * learned.variance.max() > 0.1 else 0.0


def _allowed(
    residuals: Residuals,
    layout: Layout,
    priority: Floats,
    noise: ErrorCovariance,
    learned: ErrorCovariance,
    share: float,
) -> tuple[float, ErrorCovariance, ErrorCovariance]:
    """The share and the error that stand after cross-validation, and the covariance that the
    likelihood allows. Tempering stands unless Q is shown to predict better."""
    tempering = _tempering(residuals, layout.families, noise, learned)

    def between(structure: float) -> ErrorCovariance:
        inflation = tempering ** min(2 - 2 * structure, 1.0)
        error = ErrorCovariance.independent(inflation - 1)
        error += learned * (_COMPENSATED_ERROR_FACTOR * min(2 * structure, 1.0))
        return noise + excused(error, layout.families, priority)

    factor, gain = residuals.distribution(noise).noisier(residuals.values)
    plain = noise * factor
    widening = residuals.distribution(plain).widened(residuals.values).widening
    sample = residuals.take(some := layout.sample(priority))
    ways = [
        (sample, between(0.0).take(some)),
        (sample, between(1.0).take(some)),
        (sample.widened(widening), plain.take(some)),
    ]
    tempered, structured, wider_prior = _scores(
        ways, layout.take(some), priority[some], (noise + learned).take(some)
    )
    if _FAR_BETTER * wider_prior > min(tempered, structured):
        preference = float(scipy.special.ndtr(np.log(tempered / structured) / _SCORE_SD))
        return share, learned, between(round(preference**_PREFERENCE_POWER, 3))
    # The parameters alone predict far better, so it was the prior that was wrong.
    left = ErrorCovariance.independent(np.full(len(tempering), factor - 1))
    share = _share(gain, left)
    return share, left * share, noise + excused(left * share, layout.families, priority)


def _scores(
    ways: list[tuple[Residuals, ErrorCovariance]],
    layout: Layout,
    priority: Floats,
    learned: ErrorCovariance,
) -> Floats:
    """For each way to fit the parameters, the mean miss of what was left out, by the user's
    weights. Users rely on the model's runs and on the forecasts with the `learned` error alike, so
    both misses count."""
    folds, total = folds_of(layout), np.zeros(len(ways))
    needed = int(np.sum(np.cumsum([0, *map(np.sum, folds.sites[:-1])]) < _ENOUGH_LEFT_OUT))
    for some in (folds.sites[:needed], [folds.ends]):
        if np.any(some):
            plain, corrected = cross_validate(ways, learned, some)
            total += np.nanmean(priority * (np.abs(plain) + np.abs(corrected)), axis=1)
    return total


def _tempering(
    residuals: Residuals, families: Ints, noise: ErrorCovariance, learned: ErrorCovariance
) -> Floats:
    """For each family, the variance of the error along the residual that the user's own weights
    leave. For a long record that is about phi per datum, times the readings for which the residual
    keeps its sign. Parameters with many directions leave little of a flaw in the residual, so there
    the variance along those directions is added."""
    distribution, errors = (
        residuals.distribution(noise),
        learned.draw(_DRAWS, np.random.default_rng(0)),
    )
    left = distribution.solve(np.c_[residuals.values, errors])
    compensated = np.mean(errors * distribution.explained(errors), axis=1)
    leverage, directions = (
        distribution.leverage,
        ResidualDistribution.of(residuals.loadings, noise).leverage.sum(),
    )
    tempering, highly_parameterized = (
        np.ones(len(families)),
        min(directions / _HIGHLY_PARAMETERIZED_RANK, 1.0) ** 2,
    )
    for rows in (families == family for family in np.unique(families)):
        real, drawn = left[rows, 0], left[rows, 1:]
        tempering[rows] += np.mean((real @ drawn) ** 2) / max(real @ real, 1e-300)
        along = compensated[rows].sum() / max(leverage[rows].sum(), 1e-300)
        # An independent error is as large in the residual as anywhere, and hides nothing.
        tempering[rows] += (
            _COMPENSATED_ERROR_FACTOR
            * highly_parameterized
            * max(along - learned.variance[rows].mean(), 0.0)
        )
    return tempering
