"""Says what error of the model was learned, which data are outliers, and how well data that were
left out are predicted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import some
from ..inverse.error.model_error import ModelError
from ..inverse.problem import Data
from ..pest.observations import Observations
from .field_maps import short_name

BLUNDER, OFFSET, ABSENT = "blunder", "site offset", "missing in most runs"
_MOST_KINDS, _FEW_SITES = 3, 3
_WORTH_SAYING = 0.5
"""In units of the noise. A smaller error of the model adds an eighth to the sd."""


@dataclass(frozen=True)
class LeftOutMisses:
    """Of each weighted observation when it was left out, in the model's units; else NaN."""

    plain: Floats
    """By the mean of the runs."""
    corrected: Floats
    """By the mean of the forecast ensemble."""
    is_inside: Floats
    """1 if it lay inside that ensemble's 95% band, and 0 if not."""


@dataclass(frozen=True)
class BackTest:
    sites: LeftOutMisses
    ends: LeftOutMisses


@dataclass(frozen=True)
class ErrorReport:
    table: pd.DataFrame
    """One row per weighted observation, in the model's units."""

    @property
    def is_empty(self) -> bool:
        table = self.table
        return not ((table["total_sd"] > table["noise_sd"]) | (table["not_believed"] != "")).any()

    @property
    def _by_kind(self) -> pd.DataFrame:
        squares = self.table[["model_error_sd", "noise_sd"]] ** 2
        found = np.sqrt(squares.groupby(self.table["kind"]).mean())
        ratios = (found["model_error_sd"] / found["noise_sd"]).sort_values(ascending=False)
        return found.loc[ratios.index[ratios > 0]]

    @property
    def is_model_wrong(self) -> bool:
        sizes = self._by_kind
        return bool((sizes["model_error_sd"] > _WORTH_SAYING * sizes["noise_sd"]).any())

    def sentences(self) -> list[str]:
        ratios, found = self.table["total_sd"] / self.table["noise_sd"], []
        table = self.table.loc[
            ratios.sort_index().sort_values(ascending=False, kind="stable").index
        ]
        if len(self._by_kind):
            sizes = (
                f"{short_name(str(kind))} {error:.3g} ({error / noise:.2g} times the noise)"
                for kind, (error, noise) in self._by_kind.iterrows()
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
    error: ModelError, data: Data, observations: Observations, understood: pd.DataFrame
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
        "site": understood["site"].to_numpy(object)[weighted],
        "obsval": data.observed[weighted],
        "median_simulated": np.nan,
        "noise_sd": noise_sd,
        "model_error_sd": error.sd * noise_sd,
        "total_sd": np.sqrt(variance + error.sd**2) * noise_sd,
        "not_believed": not_believed,
        "kind": understood["kind"].to_numpy(object)[weighted],
        "priority": np.broadcast_to(data.priority, len(data.sd))[weighted],
    }
    return ErrorReport(pd.DataFrame(columns, observations.names[weighted].rename("name")))


def with_runs(report: ErrorReport, real: Floats) -> ErrorReport:
    """`real` holds the weighted outputs of the posterior's runs."""
    medians = pd.DataFrame(real).median().to_numpy()
    return ErrorReport(report.table.assign(median_simulated=medians))


def backtest_table(tested: BackTest, errors: ErrorReport, by: str = "group") -> pd.DataFrame:
    """By what was left out and by group or kind, in the model's units, without outliers. Each datum
    counts by the square of its priority, as it does in phi."""
    table, parts = errors.table, {}
    for left_out, misses in (("whole sites", tested.sites), ("end of each record", tested.ends)):
        kept = np.isfinite(misses.corrected) & (table["not_believed"] == "").to_numpy()
        squares = {
            "rmse": misses.plain**2,
            "rmse with model error": misses.corrected**2,
            "inside the 95% band": misses.is_inside,
        }
        keys, weights = table[by][kept], table["priority"][kept] ** 2
        sums = pd.DataFrame(squares, table.index)[kept].mul(weights, axis=0).groupby(keys).sum()
        found = sums.div(weights.groupby(keys).sum(), axis=0)
        found.iloc[:, :2] = np.sqrt(found.iloc[:, :2])
        found = pd.concat([weights.groupby(keys).size().rename("values"), found], axis=1)
        parts[left_out] = found.sort_values("inside the 95% band", kind="stable")
    return pd.concat(parts, names=["left out", by])


def left_out_coverage(tested: BackTest, errors: ErrorReport) -> tuple[float, float]:
    """The share of the data inside the band that the other sites give them, by the user's weights;
    and the effective number of sites (Kish, 1965).

    A job without one of two or three sites is a far poorer job than the one that is judged, so
    there the ends of the records count instead, if they have times.
    """
    table = errors.table.assign(ends=tested.ends.is_inside)
    of_kind = table.groupby("kind")
    has_few = of_kind["site"].transform("nunique").between(2, _FEW_SITES)
    by_ends = has_few & (of_kind["ends"].transform("count") > 0)
    table["is_inside"] = table["ends"].where(by_ends, tested.sites.is_inside)
    table = table[(table["not_believed"] == "") & table["is_inside"].notna()]
    if table.empty:
        return np.nan, 1.0
    weights = table["priority"] ** 2
    by_site = weights.groupby([table["kind"], table["site"]]).sum()
    coverage = np.average(table["is_inside"], weights=weights)
    return float(coverage), float(by_site.sum() ** 2 / (by_site**2).sum())


def backtest_sentences(tested: BackTest, errors: ErrorReport, file: str) -> list[str]:
    """Of the few kinds with the most weight. A single site is left out in parts."""
    table, data = backtest_table(tested, errors, "kind"), errors.table
    shares = (data["priority"] ** 2).groupby(data["kind"]).sum()
    found = []
    for kind in shares[table.index.unique("kind")].nlargest(_MOST_KINDS).index:
        parts = []
        for left_out, row in table.xs(kind, level="kind").iterrows():
            plain, corrected = (f"{row[key]:.3g}" for key in ("rmse", "rmse with model error"))
            if left_out == "whole sites" and data["site"].nunique() == 1:
                left_out = "parts of the record"
            parts.append(
                f"{left_out}, it misses them by {plain} rms"
                + f", or {corrected} with its error" * (corrected != plain)
                + f", and {row['inside the 95% band']:.0%} lie inside the 95% band"
            )
        found.append(
            f"Back-test on {short_name(str(kind))}: when the model is fitted without "
            f"{'; without the '.join(parts)}."
        )
    return [" ".join([*found, f"{file} has every group."])] if found else []
