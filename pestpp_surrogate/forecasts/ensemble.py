"""The forecast ensemble: real runs, each many times over with a draw of the model's error."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..inverse.error.model_error import ModelError
from ..inverse.problem import Data
from .error import Measured, keep_signs, learn_forecast_error
from .related_data import related_data
from .table import ForecastEnsemble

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


def forecast_ensemble(
    posterior: Simulated,
    others: Floats,
    wanted: Wanted,
    data: Data,
    error: ModelError,
    seed: int,
    least_repeats: int = 1,
) -> tuple[ForecastEnsemble, Floats]:
    """Also the sd of the model's error: (outputs,). `others` are runs that vary more than the
    posterior's do, (runs, outputs); they show which outputs move together, and which keep their
    sign. Each run appears `least_repeats` times or more."""
    runs, columns, weighted = posterior.outputs, wanted.columns, data.weighted
    most = _MOST_VALUES // max(runs[:, columns].size, 1)
    repeats = max(min(-(-_ROWS // len(runs)), most), least_repeats)
    related = related_data(data.layout, others, np.isfinite(data.sd))
    rng, plain = np.random.default_rng([seed, 9]), np.tile(runs[:, columns], (repeats, 1))
    rows = plain
    sd: Floats = np.zeros(len(data.sd))
    if error.share:
        counted = data.is_equality & ~np.isin(np.arange(len(weighted)), error.absent)
        at, noise = weighted[counted], error.noise(len(weighted)).take(counted)
        measured = Measured(at, data.observed[at], data.error_sd[at], noise)
        learned = learn_forecast_error(runs, measured, related, error.share)
        rows, sd = (
            np.vstack([learned.added_to(runs, columns, rng) for _ in range(repeats)]),
            learned.sd,
        )
    # One variance for all is in the data's units, which other kinds of output need not share.
    applies = (related.nearest[columns] < 0) | (np.ptp(data.model_error_variance) > 0)
    stated = np.sqrt(data.model_error_variance[columns]) * applies
    if stated.any():
        rows = rows + stated * rng.standard_normal(rows.shape)
    if rows is not plain:
        rows = keep_signs(rows, plain, one_sign(np.vstack([others[:, columns], runs[:, columns]])))
    ensemble = ForecastEnsemble(
        labels=[f"{label}_e{repeat}" for repeat in range(repeats) for label in posterior.labels],
        names=wanted.names,
        rows=rows,
        runs=runs[:, columns],
        is_real=posterior.is_real,
        has_error=rows is not plain,
        unsupported=list(dict.fromkeys(wanted.groups[related.nearest[columns] >= 0])),
    )
    return ensemble, sd


def one_sign(values: Floats) -> Floats:
    """By column of (rows, outputs): 1 if it is never negative, -1 if never positive, else 0."""
    return np.any(values > 0, axis=0).astype(float) - np.any(values < 0, axis=0)
