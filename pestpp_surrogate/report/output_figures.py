"""Figures of real model output: phi, fit and forecasts."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ..arrays import Floats, Mask, evenly
from ..pest.control import ControlFile
from .band import band
from .field_maps import Series, short_name
from .sides import COLOURS, PRIOR, Side, Truth, expected_phi
from .style import add_legend, panels, plain

_MOST_PANELS = 16
"""Four rows of four fill a screen."""
_MOST_POINTS = 2000
"""Of a one-to-one plot; more would only hide each other."""
_CHOSEN_FORECASTS = 12
"""How many outputs stand in if the control file names no forecasts: three rows of four."""
_WIDEST_STRETCH = 5.0
"""How many widths of a histogram away obsval may lie and still be drawn. Further out, as with a
placeholder of 0 or 1e10, it would squeeze the histogram to a line, and is written instead."""
_OBSERVED: dict[str, Any] = {
    "color": "black",
    "marker": "o",
    "markersize": 2.5,
    "linestyle": "none",
}
_TRUE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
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
    figure, axes = panels(len(groups), 4, 2.0) if by_group else panels(1, 1, 3.2)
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
    figure.supxlabel("model runs spent", size=9)
    figure.supylabel("phi", size=9)
    add_legend(figure, [side.name for side in tools], {"expected of noise and model error": _TRUE})
    return figure


def one_to_one(control: ControlFile, sides: list[Side], obsval: Floats) -> Figure | None:
    observations = control.observations
    shown = [side for side in sides if len(side.outputs)]
    rows = np.flatnonzero((observations["weight"] > 0) & np.isfinite(obsval))
    if not shown or not len(rows):
        return None
    rows = rows[:: -(-len(rows) // _MOST_POINTS)]
    observed = obsval[rows]
    is_large = _is_large(observed, observations.table["obgnme"].to_numpy()[rows])
    kinds = [kind for kind in (~is_large, is_large) if kind.any()]
    figure, axes = (
        panels(len(shown) * len(kinds), len(shown), 3.0)
        if len(shown) > 1
        else panels(len(kinds), 2, 3.0)
    )
    for at, axis in enumerate(axes):
        side, kind = shown[at % len(shown)], kinds[at // len(shown)]
        low, middle, high = _band_and_median(side.outputs[:, rows[kind]])
        axis.vlines(observed[kind], low, high, color=COLOURS[side.name], alpha=0.35, linewidth=1)
        axis.plot(observed[kind], middle, ".", color=COLOURS[side.name], markersize=3)
        axis.axline((observed[kind][0],) * 2, slope=1, **_TRUE)
        axis.set(title=side.name, xlabel="observed", ylabel="" if at % len(shown) else "simulated")
        if at % len(shown):
            axis.sharey(axes[at - at % len(shown)])
    return figure


def _band_and_median(outputs: Floats) -> tuple[Floats, Floats, Floats]:
    low, high = band(outputs)
    return low, np.nanmedian(outputs, axis=0), high


def _is_large(observed: Floats, groups: np.ndarray) -> Mask:
    """Heads and flows in one plot would hide each other, so the groups are split at the widest gap
    in size, if that is a decade or more."""
    size = pd.Series(np.abs(observed)).groupby(groups).transform("max").to_numpy()
    ordered = np.unique(size)
    gaps = ordered[1:] / ordered[:-1].clip(1e-30)
    if not len(gaps) or gaps.max() < 10:
        return np.zeros(len(size), bool)
    return size > ordered[gaps.argmax()]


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
    figure, axes = panels(len(series), 4 if len(series) > 9 else 3, 2.2)
    for axis, found in zip(axes, series, strict=True):
        rows, times = found.rows, found.times
        for side in shown:
            low, middle, high = _band_and_median(side.outputs[:, rows])
            axis.fill_between(times, low, high, color=COLOURS[side.name], alpha=0.25, linewidth=0)
            if side.name != PRIOR:
                axis.plot(times, middle, color=COLOURS[side.name], linewidth=1)
        axis.plot(times[weights[rows] > 0], observed[rows][weights[rows] > 0], **_OBSERVED)
        axis.set_title(plain(short_name(found.site)))
    add_legend(figure, [side.name for side in shown], {"observed": _OBSERVED})
    return figure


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


def forecasts(
    control: ControlFile, sides: list[Side], rows: np.ndarray, truth: Truth | None
) -> Figure | None:
    shown = [side for side in sides if len(side.outputs) > 1]
    if not shown or not len(rows):
        return None
    figure, axes = panels(len(rows), 4 if len(rows) > 9 else 3, 1.9)
    marks = {}
    for axis, row in zip(axes, rows, strict=True):
        samples = [
            values[np.isfinite(values)] for values in (side.outputs[:, row] for side in shown)
        ]
        pooled = np.concatenate(samples)
        if len(pooled) and np.ptp(pooled) > 1e-9 * np.abs(pooled).max():
            edges = np.histogram_bin_edges(pooled, 28, tuple(np.quantile(pooled, [0.005, 0.995])))
            for side, values in zip(shown, samples, strict=True):
                shares = np.histogram(values, edges)[0] / max(len(values), 1)
                axis.stairs(shares, edges, fill=True, color=COLOURS[side.name], alpha=0.15)
                axis.stairs(shares, edges, color=COLOURS[side.name], linewidth=1.2)
        if truth is not None and np.isfinite(truth.outputs[row]):
            axis.axvline(truth.outputs[row], **_TRUE)
            marks["truth"] = _TRUE
        elif _mark_obsval(axis, control.observations["obsval"][row], pooled):
            marks["obsval in the control file"] = _OBSVAL
        axis.set(title=plain(short_name(control.observations.names[row])), yticks=[])
        axis.locator_params(axis="x", nbins=4)
        axis.spines["left"].set_visible(False)
    add_legend(figure, [side.name for side in shown], marks)
    return figure


def _mark_obsval(axis: Any, obsval: float, simulated: Floats) -> bool:
    """Whether it was near enough to be drawn as a line."""
    if len(simulated):
        reach = _WIDEST_STRETCH * np.ptp(simulated)
        if simulated.min() - reach <= obsval <= simulated.max() + reach:
            axis.axvline(obsval, **_OBSVAL)
            return True
    axis.set_xlabel(f"obsval, {obsval:.4g}, is off the scale", size=8)
    return False
