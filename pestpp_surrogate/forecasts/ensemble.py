"""The forecast ensemble: real runs, each many times over with a draw of the model's error."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..inverse.error.model_error import ModelError
from ..inverse.problem import Data
from ..pest.observations import Observations
from .error import Measured, learn_forecast_error
from .physical_limits import physical_limits
from .related_data import related_data
from .table import ForecastEnsemble, series_of

_ROWS = 200
"""The fewest whose own percentiles give a 95% band."""
_MOST_VALUES = 10_000_000
"""Of the ensemble: 100 MB as text. Beyond it there are fewer repeats, down to one."""
FEWEST_REAL = 10
"""Real runs that give a better forecast than the surrogate's predictions for all realizations."""


@dataclass(frozen=True)
class Simulated:
    """Outputs as (realizations, outputs), with NaN for missing values."""

    labels: list[str]
    outputs: Floats
    is_real: bool = True


@dataclass(frozen=True)
class Wanted:
    """The outputs that get a forecast."""

    columns: Ints
    names: pd.Index
    groups: np.ndarray
    bounds: Floats
    """(2, columns), with NaN where the user states none."""

    series: pd.DataFrame

    @classmethod
    def of(cls, observations: Observations, understood: pd.DataFrame, columns: Ints) -> "Wanted":
        bounds = np.array([observations["lower_bound"], observations["upper_bound"]])
        return cls(
            columns,
            observations.names,
            observations.table["obgnme"].to_numpy(),
            bounds,
            series_of(understood),
        )


@dataclass(frozen=True)
class WithError:
    rows: Floats
    """(repeats * runs, columns)."""
    sd: Floats
    """Of the model's error: (outputs,)."""
    is_supported: Mask
    """(columns,): whether data of its kind tell its error."""
    signs: Floats | None
    """As in `PhysicalLimits`; None if nothing was added."""


def forecast_ensemble(
    posterior: Simulated,
    others: Floats,
    wanted: Wanted,
    data: Data,
    error: ModelError,
    seed: int,
    least_repeats: int = 1,
) -> tuple[ForecastEnsemble, Floats]:
    """Also the sd of the model's error: (outputs,)."""
    runs, rng = posterior.outputs, np.random.default_rng([seed, 9])
    found = with_model_error(
        runs,
        others,
        wanted.columns,
        data,
        error,
        rng,
        bounds=wanted.bounds,
        least_repeats=least_repeats,
    )
    repeats = range(len(found.rows) // len(runs))
    ensemble = ForecastEnsemble(
        labels=[f"{label}_e{repeat}" for repeat in repeats for label in posterior.labels],
        names=wanted.names,
        rows=found.rows,
        runs=runs[:, wanted.columns],
        is_real=posterior.is_real,
        has_error=found.signs is not None,
        unsupported=sorted({*wanted.groups[~found.is_supported]}),
        signs=0.0 if found.signs is None else found.signs,
        bounds=wanted.bounds,
        series=wanted.series,
    )
    return ensemble, found.sd


def with_model_error(
    runs: Floats,
    others: Floats,
    columns: Ints,
    data: Data,
    error: ModelError,
    rng: np.random.Generator,
    *,
    bounds: Floats | float = np.nan,
    least_repeats: int = 1,
) -> WithError:
    """Repeats these `columns` of the posterior's `runs`, each time with new draws of the error.

    `others` are runs that vary more than those do; they show which outputs move together, and which
    keep their sign. Both are (runs, outputs). `bounds` are the user's: (2, columns).
    """
    weighted, most = data.weighted, _MOST_VALUES // max(runs[:, columns].size, 1)
    repeats = max(min(-(-_ROWS // len(runs)), most), least_repeats)
    related = related_data(data.layout, others, np.isfinite(data.sd))
    plain, is_supported = np.tile(runs[:, columns], (repeats, 1)), related.has_error[columns]
    # Outputs of one site and time get the very same error, so their difference is that of the runs.
    sources, source_of = np.unique(related.same_as[columns], return_inverse=True)
    counted = data.is_equality & ~np.isin(np.arange(len(weighted)), error.absent)
    at, errors = weighted[counted], np.zeros((len(plain), len(sources)))
    sd: Floats = np.zeros(len(data.sd))
    if error.share:
        noise = error.noise(len(weighted)).take(counted)
        priority = np.broadcast_to(data.priority, len(sd))[at]
        measured = Measured(at, data.observed[at], data.error_sd[at], noise, priority)
        learned = learn_forecast_error(runs, measured, related, error.share)
        filled, sd = (
            np.tile(np.where(np.isnan(runs), learned.simulated, runs), (repeats, 1)),
            learned.sd,
        )
        errors = (learned.added_to(filled, sources, rng) - filled[:, sources]) * related.has_error[
            sources
        ]
    # One variance for all is in the data's units, which other kinds of output need not share.
    applies = related.has_error[sources] | (np.ptp(data.model_error_variance) > 0)
    if (stated := np.sqrt(data.model_error_variance[sources]) * applies).any():
        errors += stated * rng.standard_normal(errors.shape)
    if not errors.any():
        return WithError(plain, sd, is_supported, None)
    observed, every = np.full(len(sd), np.nan), np.full((2, len(sd)), np.nan)
    observed[at], every[:, columns] = data.observed[at], bounds
    limits = physical_limits(related.layout, every, runs, others, observed, data.error_sd).take(
        columns
    )
    rows = limits.applied(plain + errors[:, source_of], plain, rng.random(len(plain)))
    return WithError(rows, sd, is_supported, limits.signs)
