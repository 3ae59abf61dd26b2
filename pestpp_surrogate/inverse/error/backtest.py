"""Scores a way of fitting by how well it predicts data that it has not seen: whole sites, and the
end of each record. The linearized surrogate makes each refit a few products of matrices."""

from dataclasses import dataclass

import numpy as np
import scipy.special

from ...arrays import Floats, Mask
from ..layout import Layout
from ..linearization import Residuals
from .residual_law import ErrorCovariance

_FOLDS = 4
_CLEARLY = 0.1
"""The share by which scores differ by chance."""
_ENOUGH = 600
"""Values left out, after which no further sites are needed to tell two ways apart."""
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


def back_test(residuals: Residuals, errors: ErrorCovariance, folds: list[Mask]) -> Misses:
    drawn = residuals.distribution(errors).draw(_DRAWS, np.random.default_rng(0))
    columns, found = np.c_[residuals.values, drawn], Misses(*np.full((3, len(drawn)), np.nan))
    for fold in filter(np.any, folds):
        plain = columns - residuals.distribution(errors.without(fold)).explained(columns)
        corrected = (plain - errors.patterns @ errors.without(fold).amplitudes(plain))[fold]
        found.plain[fold], found.corrected[fold] = plain[fold, 0], corrected[:, 0]
        found.sd[fold] = np.sqrt(np.mean(corrected[:, 1:] ** 2, axis=1))
    return found


def scores(
    ways: list[tuple[Residuals, ErrorCovariance]], layout: Layout, learned: ErrorCovariance
) -> Floats:
    """For each way to fit the parameters, the mean miss of what was left out. Users rely on the
    model's runs and on the forecasts with its `learned` error alike, so both misses count."""
    folds, total = folds_of(layout), np.zeros(len(ways))
    enough = np.cumsum([0, *map(np.sum, folds.sites[:-1])]) < _ENOUGH
    for kind in ([f for f, kept in zip(folds.sites, enough, strict=True) if kept], [folds.ends]):
        for fold in filter(np.any, kind):
            plain = np.hstack(
                [
                    own.values[:, None]
                    - own.distribution(way.without(fold)).explained(own.values[:, None])
                    for own, way in ways
                ]
            )
            corrected = plain - learned.patterns @ learned.without(fold).amplitudes(plain)
            total += np.sum(np.abs(plain[fold]) + np.abs(corrected[fold]), axis=0) / np.sum(kind)
    return total


def preference(score: float, *, over: float) -> float:
    """For the way with this score, from 0 to 1."""
    return float(scipy.special.ndtr(np.log(over / score) / _CLEARLY))
