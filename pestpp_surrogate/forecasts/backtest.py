"""Tests the forecast ensemble on data that are left out: whole sites, and the end of each record.

For each fold, all that the job learned from its data is learned again without them: the model's
error, the posterior, and the error that forecasts get. No run is made. The real runs are instead
moved as the linearized surrogate says that they would have been, had those data been unknown.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, Mask, evenly
from ..inverse.error.cross_validation import folds_of
from ..inverse.error.learning import learn_model_error
from ..inverse.error.model_error import ModelError
from ..inverse.linearization import Linearization
from ..inverse.problem import Data
from ..report.band import band
from ..report.error_report import BackTest, LeftOutMisses
from .ensemble import with_model_error

_MOST_RUNS = 50


@dataclass(frozen=True)
class Tested:
    """A finished job, with its weighted outputs alone."""

    data: Data
    linear: Linearization
    error: ModelError
    runs: Floats
    """Of the posterior: (runs, data), with NaN for missing values."""
    prior_runs: Floats
    seed: int


def back_test(job: Tested) -> BackTest:
    counted = job.data.is_equality & ~np.isin(np.arange(len(job.data.sd)), job.error.absent)
    folds = folds_of(job.data.layout)

    def misses(some: list[Mask]) -> LeftOutMisses:
        found = np.full((3, len(counted)), np.nan)
        for fold in (fold & counted for fold in some):
            if fold.any() and (counted & ~fold).any():
                found[:, fold] = _left_out(job, fold, counted)
        return LeftOutMisses(*found)

    return BackTest(misses(folds.sites), misses([folds.ends]))


def _left_out(job: Tested, fold: Mask, counted: Mask) -> Floats:
    """(3, data of the fold): the miss of the runs' mean, that of the ensemble's mean, and whether
    the datum lies inside the ensemble's 95% band, with the noise."""
    data, kept, rng = job.data.without(fold), ~fold, np.random.default_rng([job.seed, 11])
    error = ModelError(absent=np.flatnonzero(np.isin(np.flatnonzero(kept), job.error.absent)))
    # Fewer data do not show an error that all of them fail to show.
    if job.error.covariance is not None:
        error = learn_model_error(data, job.linear.take(kept), error)
    runs = job.runs[evenly(np.arange(len(job.runs)), _MOST_RUNS)]
    runs = runs + _moves(job, error, fold, counted, len(runs), rng)
    columns: Ints = np.flatnonzero(fold)
    rows = with_model_error(runs, job.prior_runs, columns, data, error, rng).rows
    low, high = band(rows + job.data.sd[fold] * rng.standard_normal(rows.shape), len(runs))
    observed = data.observed[fold]
    means = (
        np.ma.masked_invalid(some).mean(axis=0).filled(np.nan) for some in (runs[:, fold], rows)
    )
    return np.array([*(observed - mean for mean in means), (low <= observed) & (observed <= high)])


def _moves(
    job: Tested, error: ModelError, fold: Mask, counted: Mask, count: int, rng: np.random.Generator
) -> Floats:
    """(count, data): the change of the posterior's mean when the fold is left out and the `error`
    is that of the other data, plus draws of the variance that the fold had removed."""
    likelihood, size = job.data.plain_likelihood, len(fold)
    residuals = job.linear.in_noise(likelihood, job.data.observed)
    before = job.error.covariance or job.error.noise(size)
    both = (error.covariance or error.noise(int(np.sum(~fold)))).among(~fold, 0.0) + before * (
        1.0 * fold
    )
    with_all, with_fold, without = (
        residuals.distribution(errors.without(ignored))
        for errors, ignored in ((before, ~counted), (both, ~counted), (both, ~counted | fold))
    )
    drawn = residuals.distribution(both).draw(count, rng)
    spread = without.explained(drawn) - with_fold.explained(drawn)
    shift = without.explained(residuals.values[:, None]) - with_all.explained(
        residuals.values[:, None]
    )
    return likelihood.from_noise((shift + spread - spread.mean(axis=1, keepdims=True)).T)
