"""The answers of `worth`, as a table and as the few lines that matter."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..report.field_maps import short_name

_MOST_ROWS = 200_000
"""Of each action, so that the file still opens in a spreadsheet."""
_MOST_PRINTED, _MOST_FORECASTS_PRINTED = 5, 10
_MEASURED = ("add", "pick")
"""The actions that a new job would have to make good."""
_HEADINGS = {
    "add": "If it were measured (add)",
    "drop": "Without these data (drop)",
    "know": "If the group were known (know)",
    "parameter": "If one parameter were known (parameter)",
    "pick": "If all of the best set were measured (pick)",
}


@dataclass(frozen=True)
class Overall:
    """The names of one action with the largest mean effect."""

    action: str
    means: pd.DataFrame
    """Of the ratios, and of their upper ends if they have any."""


@dataclass(frozen=True)
class Effects:
    action: str
    names: list[str]
    ratios: Floats
    """sd then / sd now: (names, forecasts). NaN for a forecast with no answer."""

    def overall(self, unexplained: Floats) -> Overall:
        means = pd.DataFrame(self.ratios, self.names, copy=False).mean(axis=1).to_numpy()
        order = np.argsort(-np.abs(means - 1), kind="stable")[:_MOST_PRINTED]
        order = order[np.isfinite(means[order])]
        found = pd.DataFrame({"ratio": means[order]}, np.array(self.names, object)[order])
        if self.action in _MEASURED and len(order):
            found["upper"] = np.nanmean(_upper(self.ratios[order], unexplained), axis=1)
        return Overall(self.action, found)


def _upper(ratio: Floats, unexplained: Floats) -> Floats:
    """The ratio if new data narrow only the share of the variance that the slopes predict. A job
    cannot fit along directions that its surrogate has not learned."""
    return np.sqrt(unexplained + (1 - unexplained) * ratio**2)


@dataclass(frozen=True)
class Worth:
    """How the sd of each forecast would change. Printing it gives the few answers that matter."""

    table: pd.DataFrame
    """As in the file: forecast, action, name, sd_now, sd_then, ratio and the rest."""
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
            means = _short(overall.means)
            width = max(map(len, means.index))
            lines.append(f"{_HEADINGS[overall.action]}:")
            for name, ratios in means.iterrows():
                changes = dict.fromkeys(f"{ratio - 1:+7.1%}" for ratio in ratios)
                lines.append(f"  {name:<{width}}  {' to '.join(changes)}")
            lines.append("")
        if count > 1:
            lines += _best_for_each(answered[answered["action"] == "add"])
        lines += [*self.notes, ""] if self.notes else []
        return "\n".join([*lines, f"Table: {self.csv}", *[f"Page:  {self.page}"] * bool(self.page)])


def _short(table: pd.DataFrame) -> pd.DataFrame:
    short = table.rename(lambda name: name if " + " in name else short_name(name, 60))
    return short if short.index.is_unique else table


def _best_for_each(added: pd.DataFrame) -> list[str]:
    if added.empty:
        return []
    best = added.sort_values("ratio", kind="stable").drop_duplicates("forecast")
    shown = best.head(_MOST_FORECASTS_PRINTED)[
        ["forecast", "name", "sd_now", "sd_then", "sd_then_upper"]
    ]
    shown = _short(shown.set_index("forecast")).reset_index()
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
    upper = _upper(table["ratio"].to_numpy(), table["unexplained"].to_numpy())
    table["sd_then_upper"] = (table["sd_now"] * upper).where(table["action"].isin(_MEASURED))
    return table[[*columns, "sd_then_upper"]].reset_index(drop=True), notes
