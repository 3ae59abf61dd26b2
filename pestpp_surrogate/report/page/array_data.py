"""What the page knows of the model's input arrays: their cells, and a few values for each."""

from typing import Any

import numpy as np

from ...arrays import evenly
from ..grid_maps import GridMaps
from .packing import packed

_MOST_CELLS = 20_000
"""A browser draws more outlines too slowly."""
_MOST_POINTS = 5_000
"""That stand for the cells of a larger grid."""
_MOST_VALUES = 700_000
"""Each takes 5 bytes of the page."""


def array_data(maps: GridMaps | None) -> dict[str, Any] | None:
    if maps is None:
        return None
    grid = maps.grid
    active = np.flatnonzero(np.any([np.isfinite(each.values[0]) for each in maps.arrays], axis=0))
    has_outlines = len(active) <= _MOST_CELLS
    cells = active if has_outlines else evenly(active, _MOST_POINTS)
    kept = maps.arrays[: _MOST_VALUES // (len(cells) * (2 + len(maps.labels)))]
    used, corners = np.unique(
        grid.corners[cells if has_outlines else cells[:0]], return_inverse=True
    )
    return {
        "labels": maps.labels,
        "cells": len(active),
        "leftOut": len(maps.arrays) - len(kept),
        "vertices": packed(grid.vertices[used], "f8"),
        "corners": packed(corners, "i4"),
        "centres": packed(grid.centres[cells], "f8"),
        "wells": packed(grid.wells, "f8"),
        "sites": packed(maps.sites, "f8"),
        "arrays": [
            {"title": each.title, "unit": each.unit, "values": packed(each.values[:, cells])}
            for each in kept
        ],
    }
