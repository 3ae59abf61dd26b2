"""Says what error of the model was learned, which data were not believed, and what that means for
the forecasts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import some
from ..inverse.model_error import ModelError
from ..inverse.problem import Data
from ..pest.observations import Observations
from .layout import short_name

BLUNDER, OFFSET = "blunder", "site offset"
_LEAST_CORRELATION = 0.7
"""An observation speaks for a forecast if it explains half of that forecast's variance in the
runs."""


@dataclass(frozen=True)
class ErrorReport:
    table: pd.DataFrame
    """One row per weighted observation, in the model's units."""

    @property
    def is_empty(self) -> bool:
        return not (self.table["total_sd"] > self.table["noise_sd"]).any()

    @property
    def is_model_wrong(self) -> bool:
        return bool((self.table["model_error_sd"] > 0).any())

    def sentences(self) -> list[str]:
        table, found = self.table, []
        by_group = np.sqrt(
            (table[["model_error_sd", "noise_sd"]] ** 2).groupby(table["group"], sort=False).mean()
        )
        by_group = by_group[by_group["model_error_sd"] > 0]
        if len(by_group):
            sizes = (
                f"{short_name(str(group))} {error:.3g} ({error / noise:.2g} times the noise)"
                for group, (error, noise) in by_group.iterrows()
            )
            found.append(
                "The data prove that the model cannot fit them to the noise. Its learned "
                f"error has an sd of: {some(sizes, 12)}."
            )
        if len(sites := table.loc[table["not_believed"] == OFFSET, "site"].unique()):
            found.append(f"The level of these sites was not believed: {some(sites, 20)}.")
        if len(names := table.index[table["not_believed"] == BLUNDER]):
            found.append(f"These observations were taken for blunders: {some(names, 20)}.")
        if found:
            found.append(
                "Phi keeps your weights. It was not driven lower, since that would have bent the "
                "parameters to fit these errors; the setting weights_as_stated does so."
            )
        return found


def error_report(
    error: ModelError, data: Data, observations: Observations, sites: np.ndarray, real: Floats
) -> ErrorReport:
    """`real` holds all outputs of the posterior's runs."""
    weighted = data.weighted
    noise_sd, variance = data.error_sd[weighted], np.ones(len(weighted))
    for rows, covariance in error.blocks:
        variance[rows] += covariance.diagonal()
    not_believed = np.full(len(weighted), "", object)
    not_believed[error.offsets] = OFFSET
    not_believed[error.blunders] = BLUNDER
    columns = {
        "group": observations.table["obgnme"].to_numpy()[weighted],
        "site": sites[weighted],
        "obsval": data.observed[weighted],
        "median_simulated": np.median(real[:, weighted], axis=0) if len(real) else np.nan,
        "noise_sd": noise_sd,
        "model_error_sd": error.sd * noise_sd if len(error.sd) else 0.0,
        "total_sd": np.sqrt(variance) * noise_sd,
        "not_believed": not_believed,
    }
    return ErrorReport(pd.DataFrame(columns, observations.names[weighted].rename("name")))


def forecast_error_sd(forecasts: Floats, data: Floats, error_sd: Floats) -> Floats:
    """From runs of the forecasts and of the weighted outputs. A forecast takes the error of the
    observation that it follows most closely, times the ratio of their spreads; NaN if none does."""
    forecast_sd, data_sd = forecasts.std(axis=0), data.std(axis=0).clip(1e-300)
    scaled = (forecasts - forecasts.mean(axis=0)) / forecast_sd.clip(1e-300)
    correlation = np.abs(scaled.T @ ((data - data.mean(axis=0)) / data_sd)) / len(data)
    nearest = correlation.argmax(axis=1)
    speaks = (correlation.max(axis=1) > _LEAST_CORRELATION) & (error_sd[nearest] > 0)
    return np.where(speaks, error_sd[nearest] * forecast_sd / data_sd[nearest], np.nan)
