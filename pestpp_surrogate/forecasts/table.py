"""The forecast ensemble, and the table and the words that describe it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import some
from ..report.band import band
from ..report.field_maps import short_name
from ..settings import Limit

_WITH_ERROR = " with model error"


@dataclass(frozen=True)
class ForecastEnsemble:
    """NaN stands for a missing value, such as a dry cell."""

    labels: list[str]
    names: pd.Index
    rows: Floats
    """Whole repeats of the runs, with the model's error."""
    runs: Floats
    is_real: bool
    """False if too few realizations were run, and the surrogate stands in for the model."""
    has_error: bool
    unsupported: list[str]
    """Groups with outputs of a kind that has no data."""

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
        found = {"count": np.sum(~np.isnan(runs), axis=0)}
        # Repeats of the same runs tell no more of their variance than the runs do.
        for suffix, values, freedom in (("", runs, 1), (_WITH_ERROR, rows, len(rows) / count)):
            frame, ends = pd.DataFrame(values), band(values, count)
            sd = np.sqrt(frame.var(ddof=0) * frame.count() / (frame.count() - freedom))
            statistics = {"mean": frame.mean(), "std": sd, "2.5%": ends[0], "97.5%": ends[1]}
            found |= {key + suffix: np.asarray(value) for key, value in statistics.items()}
        found["missing"] = 1 - found["count"] / count
        for end, side in (("lowest", "below"), ("highest", "above")):
            limit = np.array([getattr(limits.get(name), end, None) for name in names], float)
            if np.isfinite(limit).any():
                # A cell that has fallen dry has fallen below any limit.
                is_past = ~(rows >= limit) if end == "lowest" else rows > limit
                chance, error = _chance(is_past.reshape(-1, count, len(names)).mean(axis=0))
                found[end] = limit
                found[f"chance {side} {end}"] = np.where(np.isnan(limit), np.nan, chance)
                found[f"sampling error {side}"] = np.where(np.isnan(limit), np.nan, error)
        return pd.DataFrame(found, names)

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
            widened = " Their error is a guess from the other outputs." * self.has_error
            found.append(
                f"No data of their kind speak for the forecasts in: {some(self.unsupported)}. An "
                f"error of the model that acts on them alone cannot be seen.{widened}"
            )
        return found


def _chance(by_run: Floats) -> tuple[Floats, Floats]:
    """The mean over the runs, and its standard error. One run on either side is added to that, so
    that a limit which no run passes does not look certain."""
    padded = np.vstack([by_run, np.zeros(by_run.shape[1]), np.ones(by_run.shape[1])])
    return by_run.mean(axis=0), padded.std(axis=0) / np.sqrt(len(padded))


def forecasts_text(ensemble: ForecastEnsemble, table: pd.DataFrame) -> str:
    """For the screen: the statistics that carry the model's error, if it has one."""
    columns = {f"{key}{_WITH_ERROR}": key for key in ("mean", "std", "2.5%", "97.5%")}
    shown = table[["count", *columns]].rename(columns=columns)
    if table["missing"].any():
        total = len(ensemble.runs)
        shown[""] = [f"{total - n} of {total} dry or missing" * (n < total) for n in table["count"]]
    short = shown.rename(lambda name: short_name(name, 40))
    shown = short if short.index.is_unique else shown
    source = ensemble.source + " plus the model's error" * ensemble.has_error
    lines = [f"Forecasts, from {source}:"]
    lines.append(shown.to_string(float_format="{:.5g}".format, na_rep="-", max_rows=40))
    for end, side in (("lowest", "below"), ("highest", "above")):
        for name, row in table.dropna(subset=end).head(40).iterrows() if end in table else []:
            lines.append(
                f"Chance that {name} is {side} {row[end]:g}: {row[f'chance {side} {end}']:.0%} "
                f"(sampling error {row[f'sampling error {side}']:.0%})"
            )
    return "\n".join(lines)
