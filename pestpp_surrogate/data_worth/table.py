"""The answers of `worth`, as a table and as the few lines that matter."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats

_MOST_ROWS = 200_000
"""Of each action, so that the file still opens in a spreadsheet."""
_MOST_PRINTED, _MOST_FORECASTS_PRINTED = 5, 10
_HEADINGS = {
    "add": "If it were measured (add)",
    "drop": "Without these data (drop)",
    "know": "If the group were known (know)",
    "pick": "If all of the best set were measured (pick)",
}


@dataclass(frozen=True)
class Overall:
    """The names of one action with the largest mean effect."""

    action: str
    means: pd.Series


@dataclass(frozen=True)
class Effects:
    action: str
    names: list[str]
    ratios: Floats
    """sd then / sd now: (names, forecasts). NaN for a forecast with no answer."""

    def overall(self) -> Overall:
        means = pd.DataFrame(self.ratios, self.names, copy=False).mean(axis=1).dropna()
        order = np.argsort(-np.abs(means.to_numpy() - 1), kind="stable")
        return Overall(self.action, means.iloc[order[:_MOST_PRINTED]])


@dataclass(frozen=True)
class Worth:
    """How the sd of each forecast would change. Printing it gives the few answers that matter."""

    table: pd.DataFrame
    """As in the file: forecast, action, name, sd_now, sd_then, ratio and unexplained."""
    picked: list[str]
    """The best set of sites, if one was asked for."""
    notes: list[str]
    csv: Path
    page: Path | None
    _overall: list[Overall] = field(repr=False)

    def __str__(self) -> str:
        answered = self.table.dropna(subset="ratio")
        count, lines = answered["forecast"].nunique(), []
        if count:
            scope = f"the {count:,} forecasts, on average" if count > 1 else answered.iloc[0, 0]
            lines += [f"Change in the sd of {scope}.", ""]
        for overall in (each for each in self._overall if len(each.means)):
            width = max(map(len, overall.means.index))
            lines.append(f"{_HEADINGS[overall.action]}:")
            lines += [f"  {name:<{width}}  {r - 1:+8.1%}" for name, r in overall.means.items()]
            lines.append("")
        if count > 1:
            lines += _best_for_each(answered[answered["action"] == "add"])
        lines += [*self.notes, ""] if self.notes else []
        return "\n".join([*lines, f"Table: {self.csv}", *[f"Page:  {self.page}"] * bool(self.page)])


def _best_for_each(added: pd.DataFrame) -> list[str]:
    if added.empty:
        return []
    best = added.sort_values("ratio", kind="stable").drop_duplicates("forecast")
    shown = best.head(_MOST_FORECASTS_PRINTED)[["forecast", "name", "sd_now", "sd_then"]]
    which = "each forecast" if len(shown) == len(best) else "the forecasts that gain most"
    text = shown.to_string(index=False, float_format="{:.3g}".format)
    return [f"The best measurement for {which}:", text, ""]


def worth_table(forecasts: pd.DataFrame, effects: list[Effects]) -> tuple[pd.DataFrame, list[str]]:
    """By forecast and action, the largest effect first; and notes on what is left out. `forecasts`
    holds the `sd_now` and the `unexplained` of each."""
    most, parts, notes = max(_MOST_ROWS // len(forecasts), 1), [], []
    for each in (each for each in effects if each.names):
        if len(each.names) > most:
            notes.append(
                f"For each forecast, the table has the {most:,} largest effects of "
                f"'{each.action}', out of {len(each.names):,}."
            )
        kept = np.array([np.argsort(-np.abs(r - 1), kind="stable")[:most] for r in each.ratios.T])
        at = np.repeat(np.arange(len(forecasts)), kept.shape[1])
        names, ratios = np.array(each.names, object)[kept.ravel()], each.ratios[kept.ravel(), at]
        parts.append(pd.DataFrame({"action": each.action, "name": names, "ratio": ratios}, at))
    table = pd.concat(parts).sort_index(kind="stable")
    own = forecasts.iloc[table.index]
    table = table.assign(forecast=own.index, **{key: own[key].to_numpy() for key in own})
    table["sd_then"] = table["sd_now"] * table["ratio"]
    columns = ["forecast", "action", "name", "sd_now", "sd_then", "ratio", "unexplained"]
    return table[columns].reset_index(drop=True), notes
