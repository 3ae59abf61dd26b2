"""Blocked cross-validation (Roberts and others, 2017): predicts whole sites, and the end of each
record, from the other data. The linearized surrogate makes each refit a few products of
matrices."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Mask
from ..layout import Layout
from ..linearization import Residuals
from .residual_distribution import ErrorCovariance

_FOLDS = 4


@dataclass(frozen=True)
class Folds:
    sites: list[Mask]
    """The sets of sites that are left out in turn. A single site is cut into quarters instead."""
    ends: Mask
    """The last quarter of each record."""


@dataclass(frozen=True)
class Misses:
    """Of data that were left out: (ways, data), with NaN for the others."""

    plain: Floats
    """By the model alone."""
    corrected: Floats
    """With the error that the other data show."""
    sd: Floats
    """That was expected of the corrected miss; NaN unless `draws` were asked for."""

    def of(self, way: int) -> "Misses":
        return Misses(self.plain[way], self.corrected[way], self.sd[way])


def folds_of(layout: Layout) -> Folds:
    sites = np.unique(layout.series, return_inverse=True)[1]
    counts, rank = np.bincount(sites), np.empty(len(sites), int)
    starts = np.repeat(np.cumsum(counts) - counts, counts)
    rank[np.lexsort((layout.times, sites))] = np.arange(len(sites)) - starts
    quarter = _FOLDS * rank // counts[sites]
    fold = sites % _FOLDS if len(counts) > 1 else quarter
    ends = (quarter == _FOLDS - 1) & np.isfinite(layout.times)
    return Folds([fold == number for number in np.unique(fold)], ends)


def cross_validate(
    ways: list[tuple[Residuals, ErrorCovariance]],
    error: ErrorCovariance,
    folds: list[Mask],
    draws: int = 0,
) -> Misses:
    """For each fold, fits the parameters to the other data in each way, that is, with each
    covariance of their errors. What the fit leaves of those data is then taken for this `error`,
    and corrects the fold. `draws` of residuals under each way go through the same steps."""
    rng, columns = np.random.default_rng(0), []
    for own, allowed in ways:
        drawn = own.distribution(allowed).draw(draws, rng) if draws else own.loadings[:, :0]
        columns.append(np.c_[own.values, drawn])
    plain, corrected = np.full((2, len(error.white), len(ways), 1 + draws), np.nan)
    for fold in filter(np.any, folds):
        left = np.hstack(
            [
                some - own.distribution(allowed.without(fold)).explained(some)
                for (own, allowed), some in zip(ways, columns, strict=True)
            ]
        )
        correction = error.patterns[fold] @ error.without(fold).amplitudes(left)
        plain[fold] = left[fold].reshape(-1, *plain.shape[1:])
        corrected[fold] = (left[fold] - correction).reshape(-1, *plain.shape[1:])
    variance = np.sum(corrected[..., 1:] ** 2, axis=2) / (draws or np.nan)
    return Misses(plain[..., 0].T, corrected[..., 0].T, np.sqrt(variance).T)
