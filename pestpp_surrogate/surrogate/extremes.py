"""Finds values so extreme that a surrogate cannot be trained on them, such as those of a solver
that diverged. They stay in every result. Tails that are merely heavy are spared."""

import numpy as np

from ..arrays import Floats, Mask, in_parts

_GAP = 1e3
"""A value is extreme if it lies this many times further out than the one before it. Samples of a
log-normal law with an sd of one decade show gaps of up to some hundreds."""
_CERTAIN_GAP = 1e9
"""The gap that is needed grows with the weight of the tail, but no further than this."""
_DECADE_SDS = 7.0
"""How far out, in robust sd of its logarithm, a value still belongs to an output that spans
decades. Ten runs can give half the true sd, which leaves 3.5 true ones."""
_MAD_PER_SD = 0.6745
"""The median absolute deviation of a standard normal law."""
_FEWEST_FOR_DECADES = 5
"""Distinct values, to estimate that sd from."""


def extremes(outputs: Floats, observed: Floats, noise_sd: Floats) -> Mask:
    """Marks values in (runs, outputs), which may hold NaN. `noise_sd` is NaN for the outputs with
    no weight.

    A heavy tail thins out by degrees. An extreme value stands beyond a gap that is wide for that
    tail, and also beyond the decades that the other runs span.
    """
    found = np.zeros(outputs.shape, bool)
    for part in in_parts(outputs.shape[1] * bool(len(outputs)), 10_000):
        values, noise = outputs[:, part], np.nan_to_num(noise_sd[part])
        centre = _median(values)
        distance = np.nan_to_num(np.abs(values - centre))
        typical = _median(np.abs(values - centre))
        misfit = np.where(noise > 0, np.abs(observed[part] - centre), 0.0)
        floor = np.maximum.reduce([typical, noise, misfit])
        for at in np.flatnonzero((distance.max(axis=0) > _GAP * floor) & (floor > 0)):
            scaled = distance[:, at] / floor[at]
            ordered = np.unique(np.r_[1.0, scaled].clip(1.0))
            below, above = ordered[:-1], ordered[1:]
            # A mostly constant output, such as a flow that is mostly zero, leaps by nature.
            needed = np.clip(below**2, _GAP if typical[at] else _CERTAIN_GAP, _CERTAIN_GAP)
            is_beyond = scaled >= above[above / below >= needed].min(initial=np.inf)
            found[:, part][:, at] = is_beyond & ~_within_decades(values[:, at])
    return found


def _median(rows: Floats) -> Floats:
    """Of each column, without NaN; 0 if there is no value."""
    ordered, counts = np.sort(rows, axis=0), np.sum(~np.isnan(rows), axis=0)
    return np.nan_to_num(ordered[(counts - 1) // 2, np.arange(rows.shape[1])])


def _within_decades(values: Floats) -> Mask:
    """Marks the values that are ordinary on a logarithmic scale.

    With d the distance from an origin, that is log d <= median + k sd. The
    origin is zero, as for a flow that follows K, or an end of the range, as for a head that
    follows 1 / K.
    """
    known = np.unique(values[~np.isnan(values)])
    if len(known) < _FEWEST_FOR_DECADES:
        return np.zeros(len(values), bool)

    def reach(distances: Floats) -> float:
        logs = np.log10(distances[distances > 0])
        sd = np.median(np.abs(logs - np.median(logs))) / _MAD_PER_SD
        return float(10 ** min(np.median(logs) + _DECADE_SDS * sd, 300.0))

    size = reach(np.abs(known))
    # One value of the other sign may be the very one in doubt, so it takes two.
    has_known_sign = np.where(values < 0, known[1] < 0, known[-2] > 0)
    rises = (values > np.median(known)) & (values - known[0] <= reach(known - known[0]))
    falls = (values < np.median(known)) & (known[-1] - values <= reach(known[-1] - known))
    from_zero = has_known_sign & (np.abs(values) <= size) & (size > _GAP * np.median(np.abs(known)))
    return from_zero | rises | falls
