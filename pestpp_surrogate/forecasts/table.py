"""The forecast ensemble, and its table of bands and chances."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..errors import some
from ..pest.places import time_texts
from ..report.band import band, moments
from ..settings import Limit

WITH_ERROR = " with model error"
STATISTICS = ("mean", "std", "2.5%", "97.5%")


@dataclass(frozen=True)
class ForecastEnsemble:
    """NaN stands for a missing value, such as a dry cell."""

    labels: list[str]
    names: pd.Index
    rows: Floats
    """Whole repeats of the runs, with the model's error: (repeats * runs, names)."""
    runs: Floats
    """(runs, names)"""
    is_real: bool
    """False if too few realizations were run, and the surrogate stands in for the model."""
    has_error: bool
    unsupported: list[str]
    """Groups with outputs of a kind that has no data."""
    signs: Floats | float = 0.0
    """(names,): 1 or -1 where zero bounds the output; else 0."""

    bounds: Floats | float = np.nan
    """(2, names), with NaN where the user states none."""
    missing_is_above: Mask | bool = False
    """(names,): whether a missing value lies above every limit, and not below."""
    series: pd.DataFrame | None = None
    """By name, from `series_of`."""

    @property
    def source(self) -> str:
        return "real runs" if self.is_real else "surrogate predictions"

    def outline(self) -> dict[str, Any]:
        """For the summary."""
        return {"runs": len(self.runs), "rows": len(self.rows), "unsupported": self.unsupported}

    def table(self, names: list[str], limits: Mapping[str, Limit]) -> pd.DataFrame:
        """One row for each of these forecasts. `limits` are by name."""
        columns, count = self.names.get_indexer(pd.Index(names)), len(self.runs)
        runs, rows = self.runs[:, columns], self.rows[:, columns]
        bounds = np.broadcast_to(self.bounds, (2, len(self.names)))[:, columns]
        found = {"count": np.sum(~np.isnan(runs), axis=0)}
        for suffix, values in (("", runs), (WITH_ERROR, rows)):
            # The band's tails reach beyond the values, but not past a bound that these keep.
            low = np.minimum(np.nan_to_num(bounds[0], nan=-np.inf), np.fmin.reduce(values))
            high = np.maximum(np.nan_to_num(bounds[1], nan=np.inf), np.fmax.reduce(values))
            ends = (end.clip(low, high) for end in band(values, count))
            statistics = zip(STATISTICS, (*moments(values, count), *ends), strict=True)
            found |= {key + suffix: value for key, value in statistics}
        found["missing"] = 1 - found["count"] / count
        for end, side in (("lowest", "below"), ("highest", "above")):
            limit = np.array([getattr(limits.get(name), end, None) for name in names], float)
            if np.isfinite(limit).any():
                is_past = self._is_past(columns, limit, end)
                chance, error = _chance(is_past.reshape(-1, count, len(names)).mean(axis=0))
                found[end] = limit
                found[f"chance {side} {end}"] = np.where(np.isnan(limit), np.nan, chance)
                found[f"sampling error {side}"] = np.where(np.isnan(limit), np.nan, error)
        return pd.DataFrame(found, names)

    def chance_of_any(self, table: pd.DataFrame) -> tuple[float, float]:
        """That one or more of the limits in `table` are passed, and its sampling error."""
        columns = self.names.get_indexer(table.index)
        ends = [end for end in ("lowest", "highest") if end in table]
        is_past = np.any(
            [self._is_past(columns, table[end].to_numpy(), end) for end in ends], axis=(0, 2)
        )
        chance, error = _chance(is_past.reshape(-1, len(self.runs), 1).mean(axis=0))
        return float(chance[0]), float(error[0])

    def _is_past(self, columns: Ints, limit: Floats, end: str) -> Mask:
        """A `limit` of NaN is none."""
        is_above = np.broadcast_to(self.missing_is_above, len(self.names))[columns]
        rows = self.rows[:, columns]
        rows = np.where(np.isnan(rows), np.where(is_above, np.inf, -np.inf), rows)
        return rows < limit if end == "lowest" else rows > limit

    def sentences(self, file: str) -> list[str]:
        if not len(self.names):
            return []
        made = f"{len(self.runs)} {self.source}"
        error = "each with a draw of the model's error" if self.has_error else "with nothing added"
        found = [
            f"{file} holds the forecasts: {made}, repeated to "
            f"{len(self.rows)} rows, {error}. Use it for forecasts; it is not model output."
        ]
        if self.unsupported:
            found.append(
                f"No data are of the same kind as the forecasts in: {some(self.unsupported)}. No "
                "error of the model is learned for them, so their band is that of the runs alone. "
                "If they are of a measured kind, say so in the column kind."
            )
        return found


def of_runs_alone(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[:, ~table.columns.str.endswith(WITH_ERROR)]


def series_of(understood: pd.DataFrame) -> pd.DataFrame:
    """For each output, the name of its `series`, its `time`, and that as text: `when`."""
    return pd.DataFrame(
        {"series": understood["series"], "time": understood["time"], "when": time_texts(understood)}
    )


def _chance(by_run: Floats) -> tuple[Floats, Floats]:
    """The mean of (runs, limits) over the runs, and its standard error. One run on either side is
    added to that (Laplace's rule), so that a limit which no run passes does not look certain."""
    padded = np.vstack([by_run, np.zeros(by_run.shape[1]), np.ones(by_run.shape[1])])
    return by_run.mean(axis=0), padded.std(axis=0) / np.sqrt(len(padded))
