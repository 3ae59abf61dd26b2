"""Finds the data that are related to a forecast whose name and group tie it to none."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.stats

from ..arrays import Floats, Ints, Mask, evenly, in_parts
from ..inverse.layout import Layout

_MOST_DATA = 2000
"""That each forecast site is compared with."""
_LEAST_CORRELATION, _MOST_SPREAD_RATIO = 0.5, 10.0
"""Of a forecast and the observation that it follows best, if they are of one kind."""


@dataclass(frozen=True)
class RelatedData:
    layout: Layout
    """In which each forecast of a measured kind belongs to the family of those data."""
    nearest: Ints
    """For each output of any other kind, the observation that it follows best; otherwise -1."""
    spread: Floats
    """Of each output, over the runs."""


def related_data(layout: Layout, runs: Floats, is_data: Mask) -> RelatedData:
    """A site with no data is of the same kind as the observation that it follows best in the
    `runs`, if both have a time or a place, and their values and spreads are alike."""
    families, nearest = layout.families.copy(), np.full(len(is_data), -1)
    spread = scipy.stats.iqr(runs, axis=0, scale="normal")
    spread = np.where(spread > 0, spread, runs.std(axis=0))
    middle, data = np.median(runs, axis=0), evenly(np.flatnonzero(is_data), _MOST_DATA)
    unmeasured = np.flatnonzero(~np.isin(families, families[is_data]))
    unmeasured = unmeasured[np.argsort(-spread[unmeasured], kind="stable")]
    _, first, site = np.unique(layout.series[unmeasured], return_index=True, return_inverse=True)
    most_variable, of_data = unmeasured[first], _unit_ranks(runs[:, data])

    followed, is_alike = np.zeros(len(first), int), np.zeros(len(first), bool)
    for part in in_parts(len(first), 2000):
        correlation = np.abs(_unit_ranks(runs[:, most_variable[part]]).T @ of_data)
        followed[part] = data[correlation.argmax(axis=1)]
        is_alike[part] = correlation.max(axis=1) > _LEAST_CORRELATION
    ratio = spread[most_variable] / spread[followed].clip(1e-300)
    is_alike &= (ratio < _MOST_SPREAD_RATIO) & (ratio > 1 / _MOST_SPREAD_RATIO)
    is_placed = np.isfinite(layout.times) | np.isfinite(layout.places).all(axis=1)
    is_alike &= is_placed[most_variable] & is_placed[followed]
    for family in np.unique(families[followed]):
        own = is_data & (layout.families == family)
        low, high = (middle - 2 * spread)[own].min(), (middle + 2 * spread)[own].max()
        is_near = np.abs(middle[most_variable] - (low + high) / 2) < 1.5 * (high - low)
        is_alike &= is_near | (layout.families[followed] != family)
    families[unmeasured] = np.where(is_alike[site], families[followed][site], families[unmeasured])
    nearest[unmeasured] = np.where(is_alike[site], -1, followed[site])
    return RelatedData(replace(layout, families=families), nearest, spread)


def _unit_ranks(runs: Floats) -> Floats:
    ranks = scipy.stats.rankdata(runs, axis=0) - (len(runs) + 1) / 2
    return ranks / np.linalg.norm(ranks, axis=0).clip(1e-300)
