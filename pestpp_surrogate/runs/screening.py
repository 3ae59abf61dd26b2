"""Finds nonsense in the output of runs that ended well, and spares tails that are merely heavy."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, Mask

_FLAGS = (
    -999.0,
    -999.9,
    -999.99,
    -9999.0,
    -99999.0,
    -888.0,
    -8888.0,
    -777.0,
    -999999.0,
    999.0,
    9999.0,
    99999.0,
)
"""What models write for a dry or inactive cell."""
_FLAG_GAP = 20.0
"""Such a value is a flag if it lies this many typical distances out, where no real one would be."""
_GAP = 1e3
"""A value is nonsense if it lies this many times further out than the one before it. Samples of a
log-normal law with an sd of one decade show gaps of up to some hundreds."""
_CERTAIN_GAP = 1e9
"""The gap that is needed grows with the weight of the tail, but no further than this."""
_RESOLUTION = 1e-3
"""The least typical distance, as a share of the value: many models print only four digits."""
_IMPOSSIBLE_FACTOR = 1e12
"""Times the observed value: no change of units explains so much."""
_FLAG_SIZE = 1e29
"""Just below the 1e30 that MODFLOW writes for a dry or inactive cell."""
_DECADE_SDS = 7.0
"""How far out, in robust sd of its logarithm, a value still belongs to an output that spans
decades. Ten runs can give half the true sd, which leaves 3.5 true ones."""
_MAD_PER_SD = 0.6745
"""The median absolute deviation of a standard normal law."""
_FEWEST_FOR_DECADES = 5
"""Distinct values, to estimate that sd from."""


def nonsense(outputs: Floats, reference: Floats, observed: Floats, noise_sd: Floats) -> Mask:
    """Marks values in `outputs`. `reference` holds the prior runs, which may be the same rows;
    `noise_sd` is 0 for unweighted outputs, whose `observed` values may be placeholders.

    A heavy tail thins out by degrees. Nonsense stands beyond a gap that is wide for that tail,
    and also beyond the decades that the prior runs span.
    """
    weighted = noise_sd > 0
    wrong = _impossible(outputs, observed, noise_sd) | _repeated_flags(outputs, reference)
    suspect = _impossible(reference, observed, noise_sd) | np.isin(reference, _FLAGS)
    sound = np.ma.masked_array(reference, suspect)
    centre = np.ma.median(sound, axis=0).filled(0.0)
    typical = np.ma.median(np.abs(sound - centre), axis=0).filled(0.0)
    floor = np.maximum.reduce(
        [typical, noise_sd, _RESOLUTION * np.abs(centre), np.abs(observed - centre) * weighted]
    )
    floor[floor == 0] = 1.0
    # A measured value may happen to be that of a flag, and a run may fit it.
    wrong &= ~(
        weighted & (np.abs(outputs - observed) < _FLAG_GAP * noise_sd) & ~np.isin(observed, _FLAGS)
    )
    distance = np.abs(np.where(wrong, centre, outputs) - centre) / floor
    for column in np.flatnonzero((distance > _FLAG_GAP).any(axis=0)):
        others = np.abs(sound[:, column].compressed() - centre[column]) / floor[column]
        ordered = np.unique(np.r_[1.0, distance[:, column], others].clip(1.0))
        below, above = ordered[:-1], ordered[1:]
        # An output that is mostly constant, such as a flow that is mostly zero, leaps by nature.
        needed = np.clip(below**2, _GAP if typical[column] else _CERTAIN_GAP, _CERTAIN_GAP)
        wrong[:, column] |= distance[:, column] >= above[above / below >= needed].min(
            initial=np.inf
        )
        wrong[:, column] |= np.isin(outputs[:, column], _FLAGS) & (distance[:, column] > _FLAG_GAP)
    for column in np.flatnonzero(wrong.any(axis=0)):
        wrong[:, column] &= ~_within_decades(outputs[:, column], reference[:, column])
    return wrong


def flagged_observations(observed: Floats, runs: Floats, declared: Sequence[float]) -> Mask:
    """A value like a flag is accepted if the `runs` come anywhere near it. They may hold NaN."""
    found = np.isin(observed, declared)
    for column in np.flatnonzero(np.isin(observed, _FLAGS) | (np.abs(observed) >= _FLAG_SIZE)):
        values = runs[~np.isnan(runs[:, column]), column]
        gap = np.abs(values - observed[column]).min(initial=np.inf)
        found[column] |= not len(values) or gap > np.ptp(values)
    return found


def _repeated_flags(outputs: Floats, reference: Floats) -> Mask:
    """An output that really varies does not hit the very value of a flag in run after run."""
    is_flag = np.isin(outputs, _FLAGS)
    counts = np.maximum(is_flag.sum(axis=0), np.isin(reference, _FLAGS).sum(axis=0))
    return is_flag & (counts > max(len(reference) / 10, 1))


def without_nonsense(outputs: Floats, observed: Floats, weighted: Mask) -> Floats:
    """For summaries: NaN in place of nonsense in the unweighted outputs."""
    free = outputs[:, ~weighted]
    if free.size:
        outputs = outputs.copy()
        wrong = nonsense(free, free, observed[~weighted], np.zeros(free.shape[1]))
        outputs[:, ~weighted] = np.where(wrong, np.nan, free)
    return outputs


def _impossible(outputs: Floats, observed: Floats, noise_sd: Floats) -> Mask:
    """Holds even if most runs are nonsense, when their median would be nonsense too."""
    known = np.maximum(np.abs(observed), noise_sd)
    # An output that is itself near the size of a flag, such as a count of atoms, gets more room.
    flag_size = np.where(known < _FLAG_SIZE / _CERTAIN_GAP, _FLAG_SIZE, np.inf)
    limit = np.where(noise_sd > 0, _IMPOSSIBLE_FACTOR * known, flag_size)
    flagged = np.isin(outputs, _FLAGS) & (noise_sd > 0)
    flagged &= np.abs(outputs - observed) > _FLAG_GAP * known
    return ~(np.abs(outputs) < np.minimum(limit, np.maximum(_FLAG_SIZE, _GAP**2 * known))) | flagged


def _within_decades(values: Floats, reference: Floats) -> Mask:
    """Marks the values that are ordinary on a logarithmic scale.

    With d the distance from an origin, that is log d <= median + k sd, over the reference. The
    origin is zero, as for a flow that follows K, or an end of the range, as for a head that
    follows 1 / K. Flags are never ordinary.
    """

    def may_be_real(found: Floats) -> Mask:
        return (np.abs(found) < _FLAG_SIZE) & ~np.isin(found, _FLAGS)

    # A flag of the model's own repeats exactly, and so counts once.
    known = np.unique(reference[may_be_real(reference)])
    if len(known) < _FEWEST_FOR_DECADES:
        return np.zeros(len(values), bool)

    def reach(distances: Floats) -> float:
        logs = np.log10(distances[distances > 0])
        sd = np.median(np.abs(logs - np.median(logs))) / _MAD_PER_SD
        return float(10 ** min(np.median(logs) + _DECADE_SDS * sd, np.log10(_FLAG_SIZE)))

    size = reach(np.abs(known))
    # One value of the other sign may be the very one in doubt, so it takes two.
    has_known_sign = np.where(values < 0, known[1] < 0, known[-2] > 0)
    rises = (values > np.median(known)) & (values - known[0] <= reach(known - known[0]))
    falls = (values < np.median(known)) & (known[-1] - values <= reach(known[-1] - known))
    from_zero = has_known_sign & (np.abs(values) <= size) & (size > _GAP * np.median(np.abs(known)))
    return may_be_real(values) & (from_zero | rises | falls)
