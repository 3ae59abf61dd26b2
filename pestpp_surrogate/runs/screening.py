"""Finds nonsense in the output of runs that ended well, and spares tails that are merely heavy."""

import numpy as np

from ..arrays import Floats, Mask

_FLAGS = (-999.0, -999.9, -999.99, -9999.0, -99999.0, -888.0, 999.0, 9999.0, 99999.0)
_FLAG_GAP = 20.0
_GAP = 1e3
_CERTAIN_GAP = 1e9


def nonsense(outputs: Floats, reference: Floats, observed: Floats, noise_sd: Floats) -> Mask:
    """Marks values in `outputs`. `reference` holds the prior runs, which may be the same rows;
    `noise_sd` is 0 for unweighted outputs, whose `observed` values may be placeholders.

    A heavy tail thins out by degrees. Nonsense stands beyond a gap that is wide for that tail.
    """
    weighted = noise_sd > 0
    wrong = _impossible(outputs, observed, noise_sd)
    sound = np.ma.masked_array(reference, _impossible(reference, observed, noise_sd))
    centre = np.ma.median(sound, axis=0).filled(0.0)
    typical = np.ma.median(np.abs(sound - centre), axis=0).filled(0.0)
    floor = np.maximum.reduce(
        [typical, noise_sd, 1e-3 * np.abs(centre), np.abs(observed - centre) * weighted]
    )
    floor[floor == 0] = 1.0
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
    return wrong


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
    limit = np.where(noise_sd > 0, 1e12 * known, np.where(known < 1e20, 1e29, 1e300))
    flagged = np.isin(outputs, _FLAGS) & (noise_sd > 0)
    flagged &= np.abs(outputs - observed) > _FLAG_GAP * known
    return ~(np.abs(outputs) < np.minimum(limit, np.maximum(1e29, 1e6 * known))) | flagged
