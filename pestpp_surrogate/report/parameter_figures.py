"""Figures of the parameters: changes by group, and maps."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from ..arrays import Floats
from .field_maps import MappedField, short_name
from .scores import covered
from .sides import COLOURS, Side, Truth
from .style import DPI, WIDTH, add_legend, panels, plain

_MOST_GROUPS = 25
"""As many pairs of bars as fit on a screen."""
_MOST_POINTS = 20_000
"""Of a scatter map; at a screen's resolution more would cover each other."""
_COVERAGE = ListedColormap(["#b2182b", "#e4e4e4"])


def group_changes(groups: pd.DataFrame) -> Figure | None:
    measures = [m for m in ("shift, in prior sd", "variance reduction, %") if m in groups]
    if not measures:
        return None
    shown = groups.loc[
        groups[measures[0]].max(axis=1).sort_values(ascending=False).index[:_MOST_GROUPS]
    ]
    figure, axes = panels(2, 2, 0.8 + 0.24 * len(shown))
    for axis, measure in zip(axes, measures, strict=True):
        tools = shown[measure]
        for at, name in enumerate(tools):
            places = np.arange(len(shown)) + 0.8 * ((at + 0.5) / tools.shape[1] - 0.5)
            axis.barh(places, tools[name], 0.8 / tools.shape[1], color=COLOURS[name])
        labels = [plain(short_name(group)) if axis is axes[0] else "" for group in shown.index]
        axis.set_yticks(range(len(shown)), labels)
        axis.set(xlabel=measure, ylim=(len(shown) - 0.4, -0.6))
    add_legend(figure, list(tools))
    return figure


def field_maps(field: MappedField, sides: list[Side], truth: Truth | None, is_log: bool) -> Figure:
    """Mean, sd and, given the truth, coverage. Each kind of map has one colour scale."""
    decade = np.log(10) if is_log else 1.0
    samples = {
        side.name: side.parameters[:, field.rows] / decade
        for side in sides
        if len(side.parameters) > 1
    }
    unit = "log10 value" if is_log else "value"
    kinds: dict[str, dict[str, Floats]] = {
        f"mean of {unit}": {name: values.mean(axis=0) for name, values in samples.items()},
        f"sd of {unit}": {name: values.std(axis=0, ddof=1) for name, values in samples.items()},
    }
    columns = list(samples)
    if truth is not None and np.isfinite(true := truth.parameters[field.rows] / decade).all():
        columns.append("truth")
        kinds[f"mean of {unit}"]["truth"] = true
        kinds["truth and the 95% interval"] = {
            n: covered(v, true).astype(float) for n, v in samples.items()
        }

    tall = float(np.clip(np.ptp(field.y) / np.ptp(field.x), 0.3, 2.2))
    # Tall maps go side by side, to keep the page short.
    in_one_row = tall > 1.4 and len(kinds) == 2
    width = WIDTH / max(len(columns) * (2 if in_one_row else 1), 3)
    height = min(0.85 * width * tall, 3.0) + (1.1 if in_one_row else 0.45)
    figure = Figure(
        (WIDTH, height * (1 if in_one_row else len(kinds)) + 0.3), DPI, layout="constrained"
    )
    figure.suptitle(plain(field.title))
    parts: Any = figure.subfigures(*((1, len(kinds)) if in_one_row else (len(kinds), 1)))
    for part, (kind, maps), colours in zip(
        parts, kinds.items(), ("viridis", "magma", _COVERAGE), strict=False
    ):
        axes = part.subplots(1, len(columns), squeeze=False)[0]
        limits = (
            (0, 1)
            if colours is _COVERAGE
            else np.quantile(np.concatenate(list(maps.values())), [0.005, 0.995])
        )
        for axis, name in zip(axes, columns, strict=True):
            axis.set_axis_off()
            if name in maps:
                drawn = _draw(axis, field, maps[name], cmap=colours, vmin=limits[0], vmax=limits[1])
                axis.set_title(
                    f"{name}: {maps[name].mean():.0%} inside" if colours is _COVERAGE else name
                )
        bar = part.colorbar(
            drawn, ax=axes, label=kind, shrink=0.8, location="bottom" if in_one_row else "right"
        )
        if colours is _COVERAGE:
            bar.set_ticks([0.25, 0.75], labels=["out", "in"])
    return figure


def _draw(axis: Any, field: MappedField, values: Floats, **look: Any) -> Any:
    if field.is_grid:
        down, across = ((v - v.min()).astype(int) for v in (field.y, field.x))
        image = np.full((down.max() + 1, across.max() + 1), np.nan)
        image[down, across] = values
        return axis.imshow(image, interpolation="nearest", **look)
    every = slice(None, None, -(-len(values) // _MOST_POINTS))
    axis.set_aspect("equal")
    size = float(np.clip(4000 / len(values[every]), 0.5, 45))
    return axis.scatter(field.x[every], field.y[every], size, values[every], linewidths=0, **look)
