"""Scores a way of fitting by how well it predicts data that it has not seen: whole sites, and the
end of each record. The linearized surrogate makes each refit a few products of matrices."""

from dataclasses import dataclass

import numpy as np
import scipy.special

from ...arrays import Floats, Mask
from ..layout import Layout
from ..linearization import Residuals
from .covariance import ErrorCovariance

_FOLDS = 4
_CLEARLY = 0.1
"""The share by which scores differ by chance."""
_DRAWS = 100
"""Of residuals that the error model would give; their misses set the band."""


@dataclass(frozen=True)
class Folds:
    sites: list[Mask]
    """The sets of sites that are left out in turn. A single site is cut into quarters instead."""
    ends: Mask
    """The last quarter of each record."""


@dataclass(frozen=True)
class Misses:
    """Of data that were left out, in units of the noise; NaN for the others."""

    plain: Floats
    """By the model alone."""
    corrected: Floats
    """With the error that the other data show."""
    sd: Floats
    """That was expected of the corrected miss."""


def folds_of(layout: Layout) -> Folds:
    sites = np.unique(layout.series, return_inverse=True)[1]
    counts, rank = np.bincount(sites), np.empty(len(sites), int)
    starts = np.repeat(np.cumsum(counts) - counts, counts)
    rank[np.lexsort((layout.times, sites))] = np.arange(len(sites)) - starts
    quarter = _FOLDS * rank // counts[sites]
    fold = sites % _FOLDS if len(counts) > 1 else quarter
    ends = (quarter == _FOLDS - 1) & np.isfinite(layout.times)
    return Folds([fold == number for number in np.unique(fold)], ends)


def back_test(
    residuals: Residuals,
    fitted_with: ErrorCovariance,
    believed: ErrorCovariance,
    folds: list[Mask],
    draws: int = _DRAWS,
) -> Misses:
    """The parameters are `fitted_with` one covariance, while the errors are `believed` to have
    another."""
    columns = residuals.values[:, None]
    if draws:
        columns = np.c_[columns, residuals.law(believed).draw(draws, np.random.default_rng(0))]
    found = Misses(*np.full((3, len(columns)), np.nan))
    for fold in filter(np.any, folds):
        plain = columns - residuals.law(fitted_with.without(fold)).explained(columns)
        corrected = (plain - believed.patterns @ believed.without(fold).amplitudes(plain))[fold]
        found.plain[fold], found.corrected[fold] = plain[fold, 0], corrected[:, 0]
        found.sd[fold] = np.sqrt(np.sum(corrected[:, 1:] ** 2, axis=1) / max(draws, 1))
    return found


def score(
    residuals: Residuals, layout: Layout, fitted_with: ErrorCovariance, believed: ErrorCovariance
) -> float:
    """The mean miss of what was left out. Users rely on the model's runs and on the forecasts with
    its error alike, so the misses of both count."""
    folds = folds_of(layout)
    kinds = [folds.sites, [folds.ends]] if folds.ends.any() else [folds.sites]
    found = (back_test(residuals, fitted_with, believed, kind, draws=0) for kind in kinds)
    return sum(float(np.nanmean(np.abs([one.plain, one.corrected]))) for one in found)


def preference(score: float, *, over: float) -> float:
    """For the way with this score, from 0 to 1."""
    return float(scipy.special.ndtr(np.log(over / score) / _CLEARLY))
