"""The numbers of a comparison, and its findings in plain words."""

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, column_sd
from ..pest.control import ControlFile, forecast_names
from .checks import FAIL
from .scores import scores
from .sides import IES, OURS, PRIOR, Side, Truth

BY_GROUP = "forecasts in "
"""Starts the name of each row of the table that scores one group of forecasts."""
_GROUP_SCORES = ("rmse", "LPP per value", "coverage")
_SCORES_WITH_UNITS = ("rmse", "l2", "l-infinity")
"""These add or compare values as they stand, so they mean nothing across heads and flows."""


def summary_table(control: ControlFile, sides: list[Side], truth: Truth | None) -> pd.DataFrame:
    weighted = control.observations["weight"] > 0
    prior = next((side for side in sides if side.name == PRIOR), None)
    forecasts = _scored_forecasts(control, truth)
    is_one_group = control.observations.table["obgnme"].iloc[forecasts].nunique() == 1
    columns = {}
    for side in sides:
        phi = side.phi.sum(axis=1)
        rows = {
            "model runs": side.runs,
            "realizations": len(side.parameters),
            "with real output": len(side.outputs),
            "mean phi": phi.mean(),
            "median phi": phi.median(),
            "median phi per observation": phi.median() / (weighted.sum() or np.nan),
            "parameter sd / prior sd": pd.Series(_sd(side) / _sd(prior)).mean()
            if prior
            else np.nan,
            "% of values near a bound": 100 * np.sum(side.near_bounds) / side.parameters.size,
        }
        if truth is not None:
            for name, value in scores(side.parameters, truth.parameters).items():
                rows[f"parameters: {name}"] = value
            for name, value in scores(side.outputs[:, forecasts], truth.outputs[forecasts]).items():
                if is_one_group or name not in _SCORES_WITH_UNITS:
                    rows[f"forecasts: {name}"] = value
        columns[side.name] = rows
    return pd.DataFrame(columns, dtype=float).rename_axis("measure")


def _scored_forecasts(control: ControlFile, truth: Truth | None) -> Ints:
    """The outputs that have no weight and a true value."""
    if truth is None:
        return np.zeros(0, int)
    return np.flatnonzero((control.observations["weight"] == 0) & np.isfinite(truth.outputs))


def forecast_table(control: ControlFile, sides: list[Side], truth: Truth | None) -> pd.DataFrame:
    """Scores by observation group; the columns are pairs of a measure and a side. The groups of
    the control file's forecasts come first. Empty without a truth."""
    if truth is None:
        return pd.DataFrame()
    groups = control.observations.table["obgnme"]
    forecasts = _scored_forecasts(control, truth)
    rows = {}
    for group, members in pd.Series(forecasts).groupby(groups.to_numpy()[forecasts], sort=False):
        at = members.to_numpy()
        found = {side.name: scores(side.outputs[:, at], truth.outputs[at]) for side in sides}
        if any(found.values()):
            rows[group] = {
                (measure, side): values.get(measure, np.nan)
                for measure in _GROUP_SCORES
                for side, values in found.items()
            }
    named = [group for group in groups[forecast_names(control)] if group in rows]
    order = list(dict.fromkeys([*named, *rows]))
    return pd.DataFrame.from_dict(rows, orient="index").reindex(order).rename_axis("group")


def with_forecast_groups(table: pd.DataFrame, forecasts: pd.DataFrame) -> pd.DataFrame:
    """The summary, with a row for each score of each group if there are several groups."""
    if len(forecasts) < 2:
        return table
    rows = {
        f"{BY_GROUP}{group}: {measure}": scored[measure]
        for group, scored in forecasts.iterrows()
        for measure in _GROUP_SCORES
    }
    return pd.concat([table, pd.DataFrame(rows).T]).rename_axis(table.index.name)


def group_table(control: ControlFile, sides: list[Side]) -> pd.DataFrame:
    """By parameter group; the columns are pairs of a measure and a side."""
    groups = control.parameters.table["pargp"].to_numpy()[control.parameters.adjustable]
    prior = next((side for side in sides if side.name == PRIOR), None)
    columns = {}
    for side in sides:
        if prior is not None and side is not prior:
            shift = np.abs(side.parameters.mean(axis=0) - prior.parameters.mean(axis=0)) / _sd(
                prior
            )
            columns["shift, in prior sd", side.name] = (
                pd.Series(shift).groupby(groups, sort=False).mean()
            )
            kept = pd.Series((_sd(side) / _sd(prior)) ** 2).groupby(groups, sort=False).mean()
            columns["variance reduction, %", side.name] = 100 * (1 - kept)
        for bound, counts in zip(("lower", "upper"), side.near_bounds, strict=True):
            columns[f"values at the {bound} bound", side.name] = (
                pd.Series(counts).groupby(groups, sort=False).sum()
            )
    measures = list(dict.fromkeys(measure for measure, _ in reversed(columns)))[::-1]
    return pd.DataFrame(columns)[measures].rename_axis("group")


def shifts(sides: list[Side]) -> Floats:
    """How far each parameter's mean moved from the first side to the last, in the first's sd."""
    first, last = sides[0].parameters, sides[-1].parameters
    sd = column_sd(first)
    return np.abs(last.mean(axis=0) - first.mean(axis=0)) / np.where(sd > 0, sd, np.inf)


def _sd(side: Side) -> np.ndarray:
    sd = column_sd(side.parameters, ddof=int(len(side.parameters) > 1))
    return np.where(sd > 0, sd, np.nan) if side.name == PRIOR else sd


def number_text(value: float) -> str:
    if value is None or np.isnan(value):
        return "-"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def findings(table: pd.DataFrame, sides: list[Side], expected: float) -> list[str]:
    tools = [side for side in sides if side.name != PRIOR]
    if not tools:
        return ["Only the prior has been run, so there is no posterior to judge yet."]

    def each(measure: str, layout: str = "") -> str:
        values = [(side.name, table.loc[measure, side.name]) for side in tools]
        return " and ".join(
            f"{format(value, layout) if layout else number_text(value)} for {name}"
            for name, value in values
            if np.isfinite(value)
        )

    found = [f"Model runs: {each('model runs')}."]
    for side in tools:
        if reused := side.summary.get("runs", {}).get("reused"):
            found[0] += f" Of ours, {reused:,} were reused from pestpp-ies."
    if each("median phi") and expected:
        found.append(
            f"In the real model, median phi is {each('median phi')}. The noise, with any error of "
            f"the model that was stated or learned, would give about {number_text(expected)}."
        )
    for side in tools:
        if len(side.outputs) < len(side.parameters):
            found.append(
                f"Of the {len(side.parameters)} realizations of {side.name}, "
                f"{len(side.outputs)} were run "
                "in the model; phi and outputs here rest on those alone."
            )
    if each("parameter sd / prior sd"):
        found.append(
            f"The parameter spread, as a share of the prior's, is "
            f"{each('parameter sd / prior sd', '.0%')}."
        )
    if "parameters: coverage" in table.index:
        found.append(
            f"This share of the true parameters lies within 1.96 sd of the mean: "
            f"{each('parameters: coverage', '.0%')}. "
            f"The rms error is {each('parameters: rmse')}."
        )
    names = [side.name for side in tools]
    if OURS in names and (checks := tools[-1].summary.get("checks")):
        failed = [check["name"] for check in checks if check["verdict"] == FAIL]
        found.append(
            f"Trust checks that {OURS} fails: {', '.join(failed)}."
            if failed
            else f"{OURS} fails none of its trust checks."
        )
    found += tools[-1].summary.get("notes", [])
    found += [note for side in tools for note in side.notes]
    found += [f"No posterior of {name} was found." for name in (IES, OURS) if name not in names]
    return found
