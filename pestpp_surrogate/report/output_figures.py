"""Figures of real model output: phi, fit and forecasts."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ..arrays import Floats, Ints, evenly
from ..pest.control import ControlFile
from .band import band
from .compared import Compared
from .field_maps import Series, short_name
from .score_tables import number_text
from .sides import COLOURS, PRIOR, Side, expected_phi
from .style import add_legend, panels, plain

_MOST_PANELS = 16
"""More do not fit on a page."""
_MOST_POINTS = 2000
"""Of a one-to-one plot; more would only hide each other."""
_CHOSEN_FORECASTS = 12
"""How many outputs stand in if the control file names no forecasts: three rows of four."""
_GAP_FACTOR = 3.5
_OBSERVED: dict[str, Any] = {
    "color": "black",
    "marker": "o",
    "markersize": 2.5,
    "linestyle": "none",
}
_TRUE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
_LIMIT: dict[str, Any] = {"color": "#b2182b", "linestyle": "--", "linewidth": 1.2}
_OBSVAL: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.5}


def phi_by_runs(control: ControlFile, sides: list[Side], by_group: bool) -> Figure | None:
    tools = [side for side in sides if side.iterations and (side.name != PRIOR or len(sides) == 1)]
    expected = expected_phi(control, sides)
    if not tools or len(expected) < (2 if by_group else 1):
        return None
    worst = pd.concat([side.iterations[-1].phi for side in tools]).mean()
    groups = (
        list(worst[expected.index].sort_values(ascending=False).index[:_MOST_PANELS])
        if by_group
        else [None]
    )
    figure, axes = panels(len(groups), 4, 1.5) if by_group else panels(1, 1, 3.2)
    for axis, group in zip(axes, groups, strict=True):
        for side in tools:
            phi = [
                step.phi.sum(axis=1) if group is None else step.phi[group]
                for step in side.iterations
            ]
            low, middle, high = (
                np.array([values.quantile([0.05, 0.5, 0.95]) for values in phi]).clip(1e-6).T
            )
            runs = [step.runs for step in side.iterations]
            axis.fill_between(runs, low, high, color=COLOURS[side.name], alpha=0.18, linewidth=0)
            axis.plot(runs, middle, "o-", color=COLOURS[side.name], markersize=4)
        axis.axhline(expected.sum() if group is None else expected[group], **_TRUE)
        axis.set(yscale="log", xlim=(0, None), title=plain(short_name(group)) if group else "")
        bottom, top = axis.get_ylim()
        axis.set_ylim(bottom, max(top, 10 * bottom))
        axis.yaxis.set_major_locator(LogLocator(subs=(1, 3) if top < 100 * bottom else (1,)))
        axis.yaxis.set_major_formatter("{x:g}")
        axis.tick_params(axis="y", which="minor", labelleft=False)
    figure.supxlabel("model runs spent")
    figure.supylabel("phi")
    add_legend(figure, [side.name for side in tools], {"expected of noise and model error": _TRUE})
    return figure


def one_to_one(compared: Compared) -> Figure | None:
    """One plot for each kind of data, with the statistics of the last side."""
    shown = [side for side in compared.sides if len(side.outputs)]
    shown = [side for side in shown if side.name != PRIOR] or shown
    kinds = list(compared.kinds.items())[:_MOST_PANELS]
    if not shown or not kinds:
        return None
    figure, axes = panels(len(kinds), *((2, 3.2) if len(kinds) < 5 else (3, 2.4)))
    for axis, (kind, rows) in zip(axes, kinds, strict=True):
        rows = evenly(rows, _MOST_POINTS)
        observed = compared.obsval[rows]
        for side in shown:
            low, middle, high = _band_and_median(side.outputs[:, rows])
            axis.vlines(observed, low, high, color=COLOURS[side.name], alpha=0.35, linewidth=0.7)
            axis.plot(observed, middle, ".", color=COLOURS[side.name], markersize=3)
        ends = (
            min(axis.get_xlim()[0], axis.get_ylim()[0]),
            max(axis.get_xlim()[1], axis.get_ylim()[1]),
        )
        axis.plot(ends, ends, **_TRUE)
        axis.set(xlim=ends, ylim=ends, aspect="equal", title=plain(short_name(kind)))
        axis.set(xlabel="measured", ylabel="simulated")
        axis.locator_params(nbins=5)
        statistics = compared.residuals.loc[kind, shown[-1].name]
        lines = [shown[-1].name] * (len(shown) > 1)
        lines += [f"{key}: {number_text(value)}" for key, value in statistics.items()]
        axis.text(0.03, 0.97, "\n".join(lines), transform=axis.transAxes, va="top", size=6.5)
    add_legend(figure, [side.name for side in shown], {"1:1": _TRUE})
    return figure


def _band_and_median(outputs: Floats) -> tuple[Floats, Floats, Floats]:
    low, high = band(outputs)
    return low, np.nanmedian(outputs, axis=0), high


def series_fit(
    control: ControlFile, sides: list[Side], series: list[Series], observed: Floats
) -> Figure | None:
    observations = control.observations
    shown = [side for side in sides if len(side.outputs)]
    weights = observations["weight"]
    series = [found for found in series if weights[found.rows].any()]
    if not shown or not series:
        return None
    misfit = np.nansum(observations.squares(shown[-1].outputs, observed, weights), axis=0)
    series = sorted(series, key=lambda found: -misfit[found.rows].sum())[:_MOST_PANELS]
    figure, axes = panels(len(series), 3, 1.55)
    for axis, found in zip(axes, series, strict=True):
        rows, times = found.rows, found.times
        gaps = _gaps(times)
        broken = np.insert(times, gaps, times[gaps])
        for side in shown:
            low, middle, high = np.insert(_band_and_median(side.outputs[:, rows]), gaps, np.nan, 1)
            axis.fill_between(broken, low, high, color=COLOURS[side.name], alpha=0.25, linewidth=0)
            if side.name != PRIOR:
                axis.plot(broken, middle, color=COLOURS[side.name], linewidth=1)
        axis.plot(times[weights[rows] > 0], observed[rows][weights[rows] > 0], **_OBSERVED)
        axis.set_title(plain(short_name(found.site)))
    figure.supxlabel("time")
    figure.supylabel("measured, and the median and 95% band of the runs")
    add_legend(figure, [side.name for side in shown], {"measured": _OBSERVED})
    return figure


def _gaps(times: np.ndarray) -> Ints:
    """The times that follow a far longer step than those before and after it, as in series.js."""
    steps = pd.Series(np.diff(times).astype(float))
    usual = [
        side.rolling(5, 1).quantile(0.5, "lower").shift(fill_value=0.0).sort_index()
        for side in (steps, steps[::-1])
    ]
    return np.flatnonzero(steps > _GAP_FACTOR * np.maximum(*usual)) + 1


def forecast_rows(
    control: ControlFile, stated: list[str], series: list[Series], sides: list[Side]
) -> np.ndarray:
    """The stated forecasts, or else a spread of zero-weight outputs, each at its last time."""
    observations = control.observations
    if stated:
        return observations.names.get_indexer(pd.Index(stated))[:_MOST_PANELS]
    outputs = max((side.outputs for side in sides), key=len)
    wanted = (observations["weight"] == 0) & (
        np.nanmax(outputs, axis=0) > np.nanmin(outputs, axis=0) if len(outputs) else False
    )
    for found in series:
        wanted[found.rows[:-1]] = False
    return evenly(np.flatnonzero(wanted), _CHOSEN_FORECASTS)


def forecasts(compared: Compared, rows: Ints) -> Figure | None:
    samples = [each for side in compared.sides for each in side.samples(rows) if len(each.rows) > 1]
    if not samples or not len(rows):
        return None
    figure, axes = panels(len(rows), 2 if len(rows) < 5 else 3, 1.6)
    summary = compared.sides[-1].summary.get("forecasts") or {"rows": []}
    named, marks = {row["name"]: row for row in summary["rows"]}, {}
    for at, (axis, row) in enumerate(zip(axes, rows, strict=True)):
        name = compared.control.observations.names[row]
        _draw_histograms(axis, {each.name: each.rows[:, at] for each in samples})
        for label, value, look in _marks(compared, row, named.get(name, {}), axis.get_xlim()):
            axis.axvline(value, **look)
            marks[label] = look
        axis.set(xlabel=plain(short_name(name)), yticks=[])
        axis.locator_params(axis="x", nbins=4)
        axis.spines["left"].set_visible(False)
    figure.supylabel("relative frequency")
    add_legend(figure, [each.name for each in samples], marks)
    return figure


def _draw_histograms(axis: Any, samples: dict[str, Floats]) -> None:
    """Each with bins of its own and one height, so that a wide prior hides no posterior."""
    for name, values in samples.items():
        values = values[np.isfinite(values)]
        if len(values) and np.ptp(values) > 1e-9 * np.abs(values).max():
            counts, edges = np.histogram(values, int(np.clip(np.sqrt(2 * len(values)), 5, 15)))
            axis.stairs(counts / counts.max(), edges, fill=True, color=COLOURS[name], alpha=0.15)
            axis.stairs(counts / counts.max(), edges, color=COLOURS[name], linewidth=1.2)
        elif len(values):
            axis.vlines(values[0], 0, 1, color=COLOURS[name])


def _marks(
    compared: Compared, row: int, named: dict[str, Any], ends: tuple[float, float]
) -> list[tuple[str, float, dict[str, Any]]]:
    """An obsval that may be a placeholder is drawn only within the `ends` of the axis."""
    limits = (named.get(end) for end in ("lowest", "highest"))
    found = [("limit", limit, _LIMIT) for limit in limits if limit is not None]
    obsval, truth = compared.obsval[row], compared.truth
    is_measured = compared.is_held_back[row] or compared.control.observations["weight"][row] > 0
    if truth is not None and np.isfinite(truth.outputs[row]):
        found.append(("truth", truth.outputs[row], _TRUE))
    elif is_measured and np.isfinite(obsval):
        found.append(("measured", obsval, _TRUE | {"linestyle": "-"}))
    elif obsval != 0 and ends[0] <= obsval <= ends[1]:
        found.append(("obsval in the control file", obsval, _OBSVAL))
    return found
