"""Says what error of the model was learned, which data are outliers, and how well data that were
left out are predicted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import some
from ..inverse.error.model_error import ModelError
from ..inverse.evidence import BackTest
from ..inverse.problem import Data
from ..pest.observations import Observations
from .field_maps import short_name

BLUNDER, OFFSET, ABSENT = "blunder", "site offset", "missing in most runs"
_WORTH_SAYING = 0.5
"""In units of the noise. A smaller error of the model adds an eighth to the sd."""


@dataclass(frozen=True)
class ErrorReport:
    table: pd.DataFrame
    """One row per weighted observation, in the model's units."""

    @property
    def is_empty(self) -> bool:
        table = self.table
        return not ((table["total_sd"] > table["noise_sd"]) | (table["not_believed"] != "")).any()

    @property
    def _by_group(self) -> pd.DataFrame:
        squares = self.table[["model_error_sd", "noise_sd"]] ** 2
        found = np.sqrt(squares.groupby(self.table["group"], sort=False).mean())
        return found[found["model_error_sd"] > 0]

    @property
    def is_model_wrong(self) -> bool:
        sizes = self._by_group
        return bool((sizes["model_error_sd"] > _WORTH_SAYING * sizes["noise_sd"]).any())

    def sentences(self) -> list[str]:
        table, found = self.table, []
        if len(self._by_group):
            sizes = (
                f"{short_name(str(group))} {error:.3g} ({error / noise:.2g} times the noise)"
                for group, (error, noise) in self._by_group.iterrows()
            )
            found.append(
                "The data show that the model cannot fit them to the noise. Its error has an sd "
                f"of: {some(sizes, 12)}."
            )
        if len(sites := table.loc[table["not_believed"] == OFFSET, "site"].unique()):
            found.append(
                "These sites lie far from the level that all other data predict, and only their "
                f"changes were fitted: {some(sites, 20)}."
            )
        if len(names := table.index[table["not_believed"] == BLUNDER]):
            found.append(
                f"These observations are outliers, and count for little: {some(names, 20)}."
            )
        if found:
            found.append(
                "Phi keeps your weights. It was not driven lower, since that would have bent the "
                "parameters to fit these errors; the setting weights_as_stated does so."
            )
        if len(names := table.index[table["not_believed"] == ABSENT]):
            found.insert(
                0,
                "These observations are dry or missing in most of the last runs, and were left out "
                f"of the fit: {some(names, 20)}. Phi keeps what the model wrote for them.",
            )
        return found


def error_report(
    error: ModelError, data: Data, observations: Observations, sites: np.ndarray
) -> ErrorReport:
    weighted = data.weighted
    noise_sd, not_believed = data.error_sd[weighted], np.full(len(weighted), "", object)
    variance: Floats | float = 1.0
    if error.outliers:
        not_believed[error.outliers.offsets] = OFFSET
        not_believed[error.outliers.blunders] = BLUNDER
        variance = error.outliers.covariance.variance
    not_believed[error.absent] = ABSENT
    columns = {
        "group": observations.table["obgnme"].to_numpy()[weighted],
        "site": sites[weighted],
        "obsval": data.observed[weighted],
        "median_simulated": np.nan,
        "noise_sd": noise_sd,
        "model_error_sd": error.sd * noise_sd,
        "total_sd": np.sqrt(variance + error.sd**2) * noise_sd,
        "not_believed": not_believed,
    }
    return ErrorReport(pd.DataFrame(columns, observations.names[weighted].rename("name")))


def with_runs(report: ErrorReport, real: Floats) -> ErrorReport:
    """`real` holds the weighted outputs of the posterior's runs."""
    medians = pd.DataFrame(real).median().to_numpy()
    return ErrorReport(report.table.assign(median_simulated=medians))


def backtest_table(tested: BackTest, errors: ErrorReport) -> pd.DataFrame:
    """By group and by what was left out, in the model's units, without outliers."""
    table, parts = errors.table, {}
    for left_out, misses in (("whole sites", tested.sites), ("end of each record", tested.ends)):
        kept = np.isfinite(misses.plain) & (table["not_believed"] == "").to_numpy()
        squares = {
            "rmse": (misses.plain * table["noise_sd"]) ** 2,
            "rmse with model error": (misses.corrected * table["noise_sd"]) ** 2,
            "inside the 95% band": 1.0 * (np.abs(misses.corrected) < 1.96 * misses.sd),
        }
        groups = pd.DataFrame(squares)[kept].groupby(table["group"][kept], sort=False)
        found = groups.mean()
        found.iloc[:, :2] = np.sqrt(found.iloc[:, :2])
        parts[left_out] = pd.concat([groups.size().rename("values"), found], axis=1)
    return pd.concat(parts, names=["left out", "group"])


def backtest_sentence(table: pd.DataFrame, sites: int, file: str) -> list[str]:
    """Of the group with the most values. A single site is left out in parts."""
    if table.empty:
        return []
    group = table["values"].groupby("group").sum().idxmax()
    parts = []
    for left_out, row in table.xs(group, level="group").iterrows():
        plain, corrected = (f"{row[key]:.3g}" for key in ("rmse", "rmse with model error"))
        if left_out == "whole sites" and sites == 1:
            left_out = "parts of the record"
        parts.append(
            f"{left_out}, it misses them by {plain} rms"
            + f", or {corrected} with its error" * (corrected != plain)
            + f", and {row['inside the 95% band']:.0%} lie inside the 95% band"
        )
    return [
        f"Back-test on {short_name(str(group))}: when the model is fitted without "
        f"{'; without the '.join(parts)}. {file} has every group."
    ]
