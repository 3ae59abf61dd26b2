"""The forecasts and their chances, as the screen shows them."""

import pandas as pd

from ..report.field_maps import short_name
from .table import STATISTICS, WITH_ERROR, ForecastEnsemble

_MOST_CHANCES = 10
_LONG_SERIES = 4
"""Times with a limit, from which their chances are summed up."""
_AT_RISK = 0.05


def forecasts_text(
    ensemble: ForecastEnsemble, table: pd.DataFrame, heading: str = "", of: str = ""
) -> str:
    """The statistics that carry the model's error, if it has one, and the largest chances first."""
    chances = [
        found
        for end, side in (("lowest", "below"), ("highest", "above"))
        if end in table
        for found in _chances(ensemble, table.dropna(subset=end), end, side, of)
    ]
    chances.sort(key=lambda found: -found[0])
    summed_up = {name for _, _, names in chances for name in names[1:]}
    source = ensemble.source + " plus the model's error" * ensemble.has_error
    lines = [heading or f"Forecasts, from {source}:"]
    lines.append(_statistics(table[~table.index.isin(summed_up)], len(ensemble.runs)))
    if summed_up:
        lines.append("Of a long series with a limit, only the worst time is shown.")
    lines += [text for _, text, _ in chances[:_MOST_CHANCES]]
    if len(chances) > _MOST_CHANCES:
        lines.append(f"These are the {_MOST_CHANCES} largest of {len(chances):,} chances.")
    if len(chances) > 1:
        lines.append(f"Chance of passing any limit: {_percent(*ensemble.chance_of_any(table))}")
    return "\n".join(lines)


def _statistics(table: pd.DataFrame, runs: int) -> str:
    columns = {f"{key}{WITH_ERROR}": key for key in STATISTICS}
    shown = table[["count", *columns]].rename(columns=columns)
    if table["missing"].any():
        shown[""] = [f"{runs - n} of {runs} dry or missing" * (n < runs) for n in table["count"]]
    short = shown.rename(lambda name: short_name(name, 40))
    shown = short if short.index.is_unique else shown
    return shown.to_string(float_format="{:.5g}".format, na_rep="-", max_rows=40)


def _chances(
    ensemble: ForecastEnsemble, table: pd.DataFrame, end: str, side: str, of: str
) -> list[tuple[float, str, list[str]]]:
    """For each forecast, or each long series: the chance, its sentence, and the names of the
    forecasts, the worst first."""
    chance, error = table[f"chance {side} {end}"], table[f"sampling error {side}"]
    found, single = [], set(table.index)
    if ensemble.series is not None:
        timed = ensemble.series.loc[table.index].dropna(subset="time").sort_values("time")
        for (series, limit), rows in timed.groupby(["series", table[end]]):
            if len(rows) < _LONG_SERIES:
                continue
            own, when = chance[rows.index], rows["when"]
            ever = ensemble.chance_of_any(table.loc[rows.index, [end]])
            text = f"Chance that {of}{series} is ever {side} {limit:g}, at {len(rows):,} times: "
            text += _percent(*ever)
            if own.max() >= _AT_RISK:
                text += (
                    f"\n  It first reaches {_AT_RISK:.0%} at {when[own >= _AT_RISK].iloc[0]}, "
                    f"and is worst at {when[own.idxmax()]}, with {own.max():.0%}."
                )
            closeness = table.loc[rows.index, f"mean{WITH_ERROR}"] * (1 if side == "above" else -1)
            ranked = pd.DataFrame({"chance": own, "closeness": closeness})
            found.append(
                (ever[0], text, list(ranked.sort_values([*ranked], ascending=False).index))
            )
            single.difference_update(rows.index)
    for name in filter(single.__contains__, table.index):
        text = f"Chance that {of}{name} is {side} {table[end][name]:g}: "
        found.append((chance[name], text + _percent(chance[name], error[name]), [name]))
    return found


def _percent(chance: float, error: float) -> str:
    return f"{chance:.0%} (sampling error {error:.0%})"
