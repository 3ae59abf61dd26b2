"""The forecast ensemble, and the table and the words that describe it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Mask
from ..errors import some
from ..report.band import band, moments
from ..report.field_maps import short_name
from ..settings import Limit

_WITH_ERROR = " with model error"
_STATISTICS = ("mean", "std", "2.5%", "97.5%")
_MOST_CHANCES = 10
"""On the screen."""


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
        for suffix, values in (("", runs), (_WITH_ERROR, rows)):
            statistics = zip(
                _STATISTICS, (*moments(values, count), *band(values, count)), strict=True
            )
            found |= {key + suffix: value for key, value in statistics}
        found["missing"] = 1 - found["count"] / count
        for end, side in (("lowest", "below"), ("highest", "above")):
            limit = np.array([getattr(limits.get(name), end, None) for name in names], float)
            if np.isfinite(limit).any():
                is_past = _is_past(rows, limit, end)
                chance, error = _chance(is_past.reshape(-1, count, len(names)).mean(axis=0))
                found[end] = limit
                found[f"chance {side} {end}"] = np.where(np.isnan(limit), np.nan, chance)
                found[f"sampling error {side}"] = np.where(np.isnan(limit), np.nan, error)
        return pd.DataFrame(found, names)

    def chance_of_any(self, table: pd.DataFrame) -> tuple[float, float]:
        """That one or more of the limits in `table` are passed, and its sampling error."""
        rows = self.rows[:, self.names.get_indexer(table.index)]
        ends = [end for end in ("lowest", "highest") if end in table]
        is_past = np.any([_is_past(rows, table[end].to_numpy(), end) for end in ends], axis=(0, 2))
        chance, error = _chance(is_past.reshape(-1, len(self.runs), 1).mean(axis=0))
        return float(chance[0]), float(error[0])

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
                "There are no data of the same kind as the forecasts in: "
                f"{some(self.unsupported)}. An error of the model that acts on them alone cannot "
                f"be seen.{widened}"
            )
        return found


def of_runs_alone(table: pd.DataFrame) -> pd.DataFrame:
    return table.loc[:, ~table.columns.str.endswith(_WITH_ERROR)]


def _is_past(rows: Floats, limit: Floats, end: str) -> Mask:
    """A cell that has fallen dry has fallen below any limit. A `limit` of NaN is none."""
    return (~(rows >= limit) if end == "lowest" else rows > limit) & ~np.isnan(limit)


def _chance(by_run: Floats) -> tuple[Floats, Floats]:
    """The mean of (runs, limits) over the runs, and its standard error. One run on either side is
    added to that (Laplace's rule), so that a limit which no run passes does not look certain."""
    padded = np.vstack([by_run, np.zeros(by_run.shape[1]), np.ones(by_run.shape[1])])
    return by_run.mean(axis=0), padded.std(axis=0) / np.sqrt(len(padded))


def forecasts_text(
    ensemble: ForecastEnsemble, table: pd.DataFrame, heading: str = "", of: str = ""
) -> str:
    """For the screen: the statistics that carry the model's error, if it has one."""
    columns = {f"{key}{_WITH_ERROR}": key for key in _STATISTICS}
    shown = table[["count", *columns]].rename(columns=columns)
    if table["missing"].any():
        total = len(ensemble.runs)
        shown[""] = [f"{total - n} of {total} dry or missing" * (n < total) for n in table["count"]]
    short = shown.rename(lambda name: short_name(name, 40))
    shown = short if short.index.is_unique else shown
    source = ensemble.source + " plus the model's error" * ensemble.has_error
    lines = [heading or f"Forecasts, from {source}:"]
    lines.append(shown.to_string(float_format="{:.5g}".format, na_rep="-", max_rows=40))
    chances = [
        (name, side, row[end], row[f"chance {side} {end}"], row[f"sampling error {side}"])
        for end, side in (("lowest", "below"), ("highest", "above"))
        if end in table
        for name, row in table.dropna(subset=end).iterrows()
    ]
    chances.sort(key=lambda found: -found[3])
    lines += [
        f"Chance that {of}{name} is {side} {limit:g}: {chance:.0%} (sampling error {error:.0%})"
        for name, side, limit, chance, error in chances[:_MOST_CHANCES]
    ]
    if len(chances) > _MOST_CHANCES:
        lines.append(f"These are the {_MOST_CHANCES} largest of {len(chances):,} chances.")
    if len(chances) > 1:
        chance, error = ensemble.chance_of_any(table)
        lines.append(f"Chance of passing any limit: {chance:.0%} (sampling error {error:.0%})")
    return "\n".join(lines)
