"""Finds the outputs that the model's error applies to, and those that share one error.

It applies to a kind that has data. It also applies to a series of any other kind that follows one
of those at its own site, one for one across the runs: the same head, say, with a well pumping.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..inverse.layout import Layout

_MOST_UNFOLLOWED = 0.1
"""The variance of the difference of two series that follow each other, over that of the first."""
_MOST_CANDIDATES = 20


@dataclass(frozen=True)
class RelatedData:
    """Arrays are (outputs,)."""

    layout: Layout
    """In which a series that follows another is part of that."""
    same_as: Ints
    """The output whose error each takes: one of the same series and time, or itself."""
    has_error: Mask
    """Whether it is of a kind that has data."""


def related_data(layout: Layout, runs: Floats, is_data: Mask) -> RelatedData:
    """`runs` are (runs, outputs), and should vary as widely as the prior does."""
    families, series = layout.families.copy(), layout.series.copy()
    same_as, anomalies = np.arange(len(series)), runs - runs.mean(axis=0)
    is_measured_kind = np.isin(families, families[is_data])
    for rows in _sites_with_several_series(layout, is_measured_kind, is_data):
        leaders: list[Ints] = []
        for own in _in_order_of_precedence(layout, rows, is_measured_kind, is_data, runs):
            followed = None if is_data[own].any() else _followed(own, leaders, layout, anomalies)
            if followed is not None:
                families[own], series[own] = families[followed[0]], series[followed[0]]
                same_as[own] = np.where(np.isnan(layout.times[own]), followed, own)
            elif is_measured_kind[own[0]] and len(leaders) < _MOST_CANDIDATES:
                leaders.append(own)
    joined = replace(layout, families=families, series=series)
    return RelatedData(
        joined, _of_one_time(joined, is_data, runs)[same_as], np.isin(families, families[is_data])
    )


def _sites_with_several_series(layout: Layout, is_measured_kind: Mask, is_data: Mask) -> list[Ints]:
    """The outputs of each site that has a series of a measured kind, and another with no data."""
    by_site = pd.Series(layout.series).groupby(layout.sites)
    lacks_data = ~np.isin(layout.series, layout.series[is_data])
    sites = by_site.nunique().loc[lambda count: count > 1].index
    sites = sites.intersection(layout.sites[is_measured_kind]).intersection(
        layout.sites[lacks_data]
    )
    return [by_site.indices[site] for site in sites]


def _in_order_of_precedence(
    layout: Layout, rows: Ints, is_measured_kind: Mask, is_data: Mask, runs: Floats
) -> list[Ints]:
    """The series of these `rows`. Their values break a tie, so that their names do not."""
    series = [rows[layout.series[rows] == number] for number in np.unique(layout.series[rows])]
    return sorted(
        series,
        key=lambda own: (
            is_data[own].sum(),
            is_measured_kind[own[0]],
            len(own),
            runs[:, own].mean(),
        ),
        reverse=True,
    )


def _followed(own: Ints, leaders: list[Ints], layout: Layout, anomalies: Floats) -> Ints | None:
    """For each output of the series, the one nearest in time of the leader that it follows best."""
    times, best, least = np.nan_to_num(layout.times), None, _MOST_UNFOLLOWED
    for leader in leaders:
        ordered = leader[np.argsort(times[leader])]
        paired = ordered[
            np.interp(times[own], times[ordered], np.arange(len(ordered))).round().astype(int)
        ]
        variance = np.sum(anomalies[:, paired] ** 2)
        unfollowed = np.sum((anomalies[:, own] - anomalies[:, paired]) ** 2)
        if unfollowed < least * variance:
            best, least = paired, unfollowed / variance
    return best


def _of_one_time(layout: Layout, is_data: Mask, runs: Floats) -> Ints:
    """For each output with no data, the datum of its series and time; else the first output."""
    table = pd.DataFrame({"series": layout.series, "time": layout.times, "is_data": is_data})
    ranked = table.assign(mean=runs.mean(axis=0)).sort_values(["is_data", "mean"], ascending=False)
    first = ranked.assign(at=ranked.index).groupby(["series", "time"])["at"].transform("first")
    return np.where(
        is_data | np.isnan(layout.times), table.index, first.sort_index().fillna(0)
    ).astype(int)
