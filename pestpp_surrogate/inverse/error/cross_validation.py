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
    ways: list[tuple[Residuals, ErrorCovariance]], error: ErrorCovariance, folds: list[Mask]
) -> tuple[Floats, Floats]:
    """The misses of the data that are left out, by the model alone and with its error: both (ways,
    data), with NaN for the other data.

    For each fold, fits the parameters to the other data in each way, that is, with each covariance
    of their errors. What the fit leaves of those data is then taken for this `error`, and corrects
    the fold.
    """
    plain, corrected = np.full((2, len(error.white), len(ways)), np.nan)
    for fold in filter(np.any, folds):
        left = np.hstack(
            [
                own.values[:, None]
                - own.distribution(allowed.without(fold)).explained(own.values[:, None])
                for own, allowed in ways
            ]
        )
        plain[fold] = left[fold]
        corrected[fold] = left[fold] - error.patterns[fold] @ error.without(fold).amplitudes(left)
    return plain.T, corrected.T
