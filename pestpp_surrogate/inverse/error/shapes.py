"""The shapes that a model's error may take, within one family of outputs such as heads.

Each shape is the product of one way to vary in space and one way to vary at a site:

    in space:   each site has its own; all sites share one; smooth over a region
    at a site:  a level; a swing that follows the simulated value, steady or drifting;
                a course in time

Courses come at several speeds, and regions at two sizes. A shape is a set of overlapping patterns
(quadratic B-splines) with independent amplitudes, scaled to a variance of one at every output. So
the same shapes serve a hundred data and a hundred thousand forecasts.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse

from ...arrays import Floats, Ints, Mask
from ..layout import Layout

_SPEEDS = 5
"""Courses with knots 1.5, 6, 24, 96 and 384 readings apart, as far as the record is as long."""
_FASTEST, _SLOWER = 1.5, 4.0
_KNOTS = 3
"""Across a family's region, its record or its range of values; three times as many when fine."""
_ROUNDING = 1e-12
OWN_COUNT = _SPEEDS + 3
"""The first shapes are those of single sites."""
LEVEL, SWING = 0, 1
COUNT = 2 * OWN_COUNT + 5


@dataclass(frozen=True)
class _Factor:
    """For each output, the patterns that it lies under, and its weight in each."""

    patterns: Ints
    weights: Floats

    def __mul__(self, other: "_Factor") -> "_Factor":
        count, size = len(self.patterns), other.patterns.max(initial=0) + 1
        patterns = self.patterns[:, :, None] * size + other.patterns[:, None]
        weights = self.weights[:, :, None] * other.weights[:, None]
        return _Factor(patterns.reshape(count, -1), weights.reshape(count, -1))


@dataclass(frozen=True)
class Shapes:
    layout: Layout
    patterns: scipy.sparse.csr_array
    """(outputs, patterns)."""
    shape: Ints
    family: Ints
    site: Ints
    """Of each pattern. The site is -1 unless the pattern is that site's own."""

    def at(self, rows: np.ndarray) -> "Shapes":
        """Only these outputs, and the patterns that reach them."""
        patterns = self.patterns[rows]
        used = np.unique(patterns.indices)
        labels = (self.shape[used], self.family[used], self.site[used])
        return Shapes(self.layout.take(rows), patterns[:, used], *labels)


def shapes_of(
    layout: Layout, simulated: Floats, is_data: Mask, error_size: Floats | float = 0.0
) -> Shapes:
    """The data of each family set its scales of time, space and value. Rows that are not data get
    the same patterns, continued as far as they reach. `error_size` is in the units of
    `simulated`; both are (outputs,)."""
    entries: list[tuple[Ints, Ints, Floats]] = []
    labels, count = [np.zeros((3, 0), int)], 0
    for family in np.unique(layout.families):
        rows = np.flatnonzero(layout.families == family)
        known = is_data[rows] if is_data[rows].any() else np.ones(len(rows), bool)
        size = float(np.median(np.broadcast_to(error_size, is_data.shape)[rows[known]]))
        for shape, factor in enumerate(_factors(layout.take(rows), simulated[rows], known, size)):
            at, slot = np.nonzero(np.nan_to_num(factor.weights))
            _, first, columns = np.unique(
                factor.patterns[at, slot], return_index=True, return_inverse=True
            )
            entries.append((rows[at], count + columns, factor.weights[at, slot]))
            site = layout.series[rows[at[first]]] if shape < OWN_COUNT else -1
            labels.append(np.array(np.broadcast_arrays(shape + 0 * first, family, site)))
            count += len(first)
    at, columns, weights = map(np.concatenate, zip(*entries, strict=True))
    patterns = scipy.sparse.csr_array((weights, (at, columns)), (len(simulated), count))
    return Shapes(layout, patterns, *np.hstack(labels))


def _factors(layout: Layout, simulated: Floats, known: Mask, error_size: float) -> list[_Factor]:
    """The `COUNT` shapes. One that does not apply has weights of NaN."""
    sites = np.unique(layout.series, return_inverse=True)[1]
    # A site with one output has no level of its own: that is its independent error.
    own = _Factor(sites[:, None], np.where(np.bincount(sites)[sites, None] > 1, 1.0, np.nan))
    shared = _Factor(0 * sites[:, None], np.ones((len(sites), 1)))
    swing = _split_at_record(_swing(simulated, sites, known, error_size), sites, known)

    readings = _ranks(layout.times, known)
    length = np.nanmax(readings, initial=0.0, where=known) or np.nan
    spacings = _FASTEST * _SLOWER ** np.arange(_SPEEDS)
    courses = [
        _splines(readings / (step if step * _KNOTS < length else np.nan)) for step in spacings
    ]

    places = layout.places - np.nanmin(layout.places, axis=0, initial=np.inf)
    places /= np.nanmax(places, initial=0.0) or np.nan
    region, district = (
        _splines(places[:, 0] * knots) * _splines(places[:, 1] * knots)
        for knots in (_KNOTS, 3 * _KNOTS)
    )
    ordered = np.sort(simulated[known])
    by_value = _splines(2 * _KNOTS * np.searchsorted(ordered, simulated) / len(ordered))
    slow = _splines(_KNOTS * readings / length)
    at_a_site = [shared, swing, swing * slow, *courses]
    between_sites = [*at_a_site, region, district, region * swing, region * slow]
    # One site cannot show what it shares with others.
    is_alone = len(np.unique(sites[known])) == 1
    return [*(own * way for way in at_a_site), by_value, *between_sites * (not is_alone)]


def _swing(simulated: Floats, sites: Ints, known: Mask, error_size: float) -> Floats:
    """The simulated value less its mean over the site's data, over the rms of that at all data.

    The divisor is no less than the error's size. After a nearly steady record, a later drawdown
    would otherwise get an error of many times itself.
    """
    counted = known | (np.bincount(sites, known)[sites] == 0)
    swing = (
        simulated - (np.bincount(sites, simulated * counted) / np.bincount(sites, counted))[sites]
    )
    size = max(float(np.sqrt(np.mean(swing[known] ** 2))), error_size)
    return swing / (size if size > _ROUNDING * np.abs(simulated[known]).max() else np.nan)


def _split_at_record(swing: Floats, sites: Ints, known: Mask) -> _Factor:
    """What lies beyond the range of a site's record is a pattern of its own. So a slope that was
    fitted to the seasons is not extrapolated into a drought, but the band still widens there."""
    seen = pd.Series(np.where(known, swing, np.nan)).groupby(sites)
    low, high = (seen.transform(end).to_numpy() for end in ("min", "max"))
    within = np.fmin(np.fmax(swing, low), high)
    return _Factor(np.tile([0, 1], (len(swing), 1)), np.c_[within, swing - within])


def _ranks(times: Floats, known: Mask) -> Floats:
    """Time in readings, since people measure more often while things change fast. Beyond the
    record it goes on at the pace of its last quarter."""
    record = np.unique(times[known & np.isfinite(times)])
    if len(record) < 2:
        return np.full(len(times), np.nan)
    pace = np.mean(np.diff(record)[-max(len(record) // 4, 1) :])
    beyond = times - times.clip(record[0], record[-1])
    return np.interp(times, record, np.arange(len(record))) + beyond / pace


def _splines(position: Floats) -> _Factor:
    """With a knot at each whole number."""
    knot, part = np.divmod(position.clip(-1e6, 1e6), 1.0)
    weights = np.c_[(1 - part) ** 2, 1 + 2 * part * (1 - part), part**2]
    first = np.nan_to_num(knot).astype(int)
    return _Factor(
        (first - first.min())[:, None] + np.arange(3),
        weights / np.linalg.norm(weights, axis=1, keepdims=True),
    )
