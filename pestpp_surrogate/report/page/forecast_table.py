"""The page's tables of named forecasts, from rows like those of the summary."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..field_maps import short_name

_WITH_ERROR = " with model error"
_STATISTICS = {"2.5%": "2.5%", "97.5%": "97.5%", "mean": "mean", "std": "sd"}
_ENDS = (("lowest", "below"), ("highest", "above"))


@dataclass(frozen=True)
class ForecastTable:
    table: pd.DataFrame
    """By name: the band to use first, and the likeliest to pass its limit on top."""
    labels: list[str]
    has_error: bool
    headline: str


def forecast_table(rows: list[dict[str, Any]]) -> ForecastTable:
    whole = _frame(rows)
    alone = whole.reindex(columns=list(_STATISTICS))
    table = whole.reindex(columns=[key + _WITH_ERROR for key in _STATISTICS])
    table = table.set_axis(alone.columns, axis=1).fillna(alone)
    has_error = bool(((table - alone).abs().max(axis=1) > 1e-6 * alone["std"]).any())
    table = table.rename(columns=_STATISTICS)
    if "missing" in whole and whole["missing"].any():
        table["dry or missing"] = whole["missing"]
    for end, side in _ENDS:
        if f"chance {side} {end}" in whole:
            table[end] = whole.get(end)
            table[f"chance {side}"] = whole[f"chance {side} {end}"]
            table[f"sampling error {side}"] = whole.get(f"sampling error {side}")
    chance = table.filter(regex="^chance").max(axis=1)
    # Forecasts with no limit were named for their own sake, and come before the safe ones.
    table = table.loc[chance.fillna(1e-12).sort_values(ascending=False, kind="stable").index]
    labels = [short_name(name, 60) for name in table.index]
    labels = labels if len(set(labels)) == len(labels) else list(table.index)
    return ForecastTable(table.astype(float), labels, has_error, _headline(chance.dropna()))


def limits_data(rows: list[dict[str, Any]], shown: pd.Index) -> dict[int, list[dict[str, Any]]]:
    """By position among the page's outputs."""
    found: dict[int, list[dict[str, Any]]] = {}
    for at, row in zip(shown.get_indexer(pd.Index([r["name"] for r in rows])), rows, strict=True):
        for end, side in _ENDS:
            if at >= 0 and row.get(end) is not None:
                chance, error = row.get(f"chance {side} {end}"), row.get(f"sampling error {side}")
                limit = {"side": side, "value": row[end], "chance": chance, "error": error}
                found.setdefault(int(at), []).append(limit)
    return found


def _frame(rows: list[dict[str, Any]]) -> pd.DataFrame:
    if not rows:
        return pd.DataFrame()
    return pd.DataFrame(rows).set_index("name").apply(pd.to_numeric, errors="coerce")


def _headline(chance: pd.Series) -> str:
    if chance.empty:
        return ""
    largest = f"{chance.max():.0%}" + f", at {short_name(str(chance.idxmax()), 60)}" * bool(
        chance.max()
    )
    if len(chance) == 1:
        return f"The chance of passing the limit is {largest}."
    return (
        f"More likely than not to pass their limit: {(chance > 0.5).sum():,} of {len(chance):,}. "
        f"The largest chance is {largest}."
    )
