"""The cells and connections of a DIS, DISV or DISU grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Links:
    """(connections,), each given once."""

    first: Ints
    second: Ints
    is_horizontal: Mask
    width: Floats
    """Of a horizontal one's face; the area of a vertical one's."""
    first_length: Floats
    second_length: Floats
    """From each cell's centre to the face."""

    def take(self, rows: np.ndarray) -> "Links":
        return Links(*(part[rows] for part in vars(self).values()))


@dataclass(frozen=True)
class Mesh:
    """Arrays are (nodes,), inactive ones included."""

    shape: tuple[int, ...]
    top: Floats
    bottom: Floats
    area: Floats
    layer: Ints
    centres: Floats
    """(nodes, 2), in the grid's own coordinates; NaN if it has none."""
    is_active: Mask
    links: Links

    def nodes(self, cell_ids: Any) -> Ints:
        """Of FloPy's tuples; -1 for anything else, such as the `none` of an unconnected reach."""
        blank = (-1,) * len(self.shape)
        listed = [own if isinstance(own, tuple) else blank for own in cell_ids]
        ids = np.array(listed, int).reshape(-1, len(self.shape)).T
        return np.where(ids[0] < 0, -1, np.ravel_multi_index(ids, self.shape, "clip"))


def mesh_of(model: Any, plain: Callable[[Any], Floats]) -> Mesh:
    """`plain` gives the values of one of FloPy's arrays."""
    grid = next(p for p in model.packagelist if p.package_type in ("dis", "disv", "disu"))
    if grid.package_type == "disu":
        return _unstructured(grid, plain)
    shape, area, centres, plan = (_rows if grid.package_type == "dis" else _polygons)(grid, plain)
    count, bottom = len(area), plain(grid.botm)
    top, layers = np.r_[plain(grid.top), bottom[:-count]], len(bottom) // count
    domain = plain(grid.idomain) if grid.idomain.has_data() else np.ones(len(top))
    shift = np.repeat(np.arange(layers) * count, len(plan.first))
    across = plan.take(np.tile(np.arange(len(plan.first)), layers))
    across = replace(across, first=across.first + shift, second=across.second + shift)

    # Water passes through the cells whose idomain is negative.
    kept = np.flatnonzero(domain >= 0)
    kept = kept[np.argsort(kept % count, kind="stable")]
    upper, lower = (ends[np.diff(kept % count) == 0] for ends in (kept[:-1], kept[1:]))
    half = (top - bottom) / 2
    down = Links(upper, lower, upper < 0, area[upper % count], half[upper], half[lower])
    links = Links(
        *map(np.concatenate, zip(vars(across).values(), vars(down).values(), strict=True))
    )
    return Mesh(
        (layers, *shape),
        top,
        bottom,
        np.tile(area, layers),
        np.arange(len(top)) // count,
        np.tile(centres, (layers, 1)),
        (domain > 0) & (top > bottom),
        links,
    )


_Plan = tuple[tuple[int, ...], Floats, Floats, Links]
"""Of one layer: its shape, areas, centres and connections."""


def _rows(grid: Any, plain: Callable[[Any], Floats]) -> _Plan:
    dx, dy = np.meshgrid(plain(grid.delr), plain(grid.delc))
    nodes = np.arange(dx.size).reshape(dx.shape)
    x, y = dx.cumsum(axis=1) - dx / 2, dy.sum(axis=0) - dy.cumsum(axis=0) + dy / 2
    first = np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()]
    second = np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()]
    along_x = np.arange(len(first)) < nodes[:, 1:].size
    lengths = (np.where(along_x, dx.flat[ends], dy.flat[ends]) / 2 for ends in (first, second))
    width = np.where(along_x, dy.flat[first], dx.flat[first])
    links = Links(first, second, first >= 0, width, *lengths)
    return dx.shape, (dx * dy).ravel(), np.c_[x.ravel(), y.ravel()], links


def _polygons(grid: Any, plain: Callable[[Any], Floats]) -> _Plan:
    centres, edges, corners = _cells(grid)
    start, end = corners[edges["start"]], corners[edges["end"]]
    cell, width = edges["cell"].to_numpy(), np.linalg.norm(end - start, axis=1)
    (x1, y1), (x2, y2) = (start - centres[cell]).T, (end - centres[cell]).T
    twice = x1 * y2 - x2 * y1
    area, length = np.abs(np.bincount(cell, twice)) / 2, np.abs(twice) / width.clip(1e-300)
    ends = np.sort(edges[["start", "end"]].to_numpy(), axis=1)
    order = np.lexsort(ends.T)
    is_shared = (ends[order[1:]] == ends[order[:-1]]).all(axis=1) & (width[order[1:]] > 0)
    one, other = order[:-1][is_shared], order[1:][is_shared]
    links = Links(cell[one], cell[other], one >= 0, width[one], length[one], length[other])
    return (len(area),), area, centres, links


def _cells(grid: Any) -> tuple[Floats, pd.DataFrame, Floats]:
    """The centres; each edge's cell, start and end; and the vertices."""
    rows = sorted(grid.cell2d.get_data().tolist())
    vertices = np.array(sorted(grid.vertices.get_data().tolist()), float)[:, 1:3]
    edges = [
        (cell, row[4 + at], row[4 + (at + 1) % row[3]])
        for cell, row in enumerate(rows)
        for at in range(row[3])
    ]
    centres = np.array([row[1:3] for row in rows], float)
    return centres, pd.DataFrame(edges, columns=["cell", "start", "end"], dtype=int), vertices


def _unstructured(grid: Any, plain: Callable[[Any], Floats]) -> Mesh:
    top, bottom, counts = plain(grid.top), plain(grid.bot), plain(grid.iac).astype(int)
    own, other = np.repeat(np.arange(len(top)), counts), np.ravel(grid.ja.get_data())
    other = np.where(np.isin(np.arange(len(own)), counts.cumsum() - counts), own, other)
    kind, length, width = (plain(part) for part in (grid.ihc, grid.cl12, grid.hwva))
    forth, back = np.flatnonzero(own < other), np.flatnonzero(own > other)
    forth = forth[np.lexsort((other[forth], own[forth]))]
    back = back[np.lexsort((own[back], other[back]))]
    first, second, is_horizontal = own[forth], other[forth], kind[forth] != 0
    half = (top - bottom) / 2
    links = Links(
        first,
        second,
        is_horizontal,
        width[forth],
        np.where(is_horizontal, length[forth], half[first]),
        np.where(is_horizontal, length[back], half[second]),
    )
    layer, down = np.zeros(len(top), int), links.take(~is_horizontal)
    while (is_shallow := layer[down.second] <= layer[down.first]).any():
        layer[down.second[is_shallow]] = layer[down.first[is_shallow]] + 1
    centres = _cells(grid)[0] if grid.cell2d.has_data() else np.full((len(top), 2), np.nan)
    domain = plain(grid.idomain) if grid.idomain.has_data() else np.ones(len(top))
    is_active = (domain > 0) & (top > bottom)
    return Mesh((len(top),), top, bottom, plain(grid.area), layer, centres, is_active, links)
