"""Figures of model input arrays on the model's grid."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .grid_maps import GridMaps, MappedArray
from .style import DPI, STYLE, WIDTH, plain

_MARKS: dict[str, dict[str, Any]] = {
    "well": {"marker": "v", "markerfacecolor": "white"},
    "data": {"marker": "o", "markerfacecolor": "black", "markersize": 3},
}
_POINT: dict[str, Any] = {"linestyle": "none", "markeredgecolor": "black", "markersize": 5}


def array_figures(maps: GridMaps) -> dict[str, Figure]:
    with matplotlib.rc_context(STYLE):
        return {each.name: _figure(maps, each) for each in maps.arrays}


def _figure(maps: GridMaps, array: MappedArray) -> Figure:
    """The mean, the sd and two realizations, which share the mean's colour scale."""
    grid, values = maps.grid, array.values[:4]
    is_active = np.isfinite(values[0])
    cells = grid.vertices[grid.corners[is_active]]
    wide, tall = np.ptp(cells.reshape(-1, 2), axis=0)
    height = float(np.clip(2.6 * tall / wide, 1.0, 3.6))
    figure = Figure((WIDTH, 2 * height + 1.3), DPI, layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
    titles = ["mean", "standard deviation", *(f"realization {plain(n)}" for n in maps.labels)]
    points = {"well": grid.wells, "data": maps.sites}
    for at, axis in enumerate(axes[: len(values)]):
        pooled = values[1] if at == 1 else np.delete(values, 1, axis=0)
        drawn = PolyCollection(
            cells,
            array=values[at, is_active],
            cmap="magma_r" if at == 1 else "viridis",
            clim=tuple(np.nanquantile(pooled, [0.005, 0.995])),
            edgecolors="face",
            linewidths=0.2,
            rasterized=True,
        )
        axis.add_collection(drawn)
        figure.colorbar(drawn, ax=axis, label="sd of " * (at == 1) + plain(array.unit), shrink=0.8)
        for name, places in points.items():
            axis.plot(*places.T, **_POINT | _MARKS[name])
        axis.set(title=titles[at], aspect="equal", xlabel="x", ylabel="y")
        axis.ticklabel_format(style="plain")
        axis.locator_params(nbins=3)
        axis.label_outer()
    handles = [Line2D([], [], label=n, **_POINT | _MARKS[n]) for n in points if len(points[n])]
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=2)
    figure.suptitle(plain(array.title))
    return figure
