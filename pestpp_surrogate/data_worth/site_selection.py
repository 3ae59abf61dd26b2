"""Chooses the set of sites that together narrow the forecasts most."""

from collections.abc import Sequence
from itertools import combinations
from math import comb

import numpy as np

from ..arrays import Floats, Ints, Mask
from .update import Conditioned

_MOST_TRIED_ROWS = 50_000
"""In all possible sets together, if each is to be tried: a few seconds."""
_MOST_SWEEPS = 3
_LEAST_GAIN = 1e-4
"""In the mean ratio of the sd; an exchange for less is not worth another sweep."""


def best_set(
    today: Conditioned, sites: Sequence[Ints], count: int, counted: Mask
) -> tuple[list[int], Floats]:
    """The sites with the least mean of sd then / sd now over the `counted` forecasts, and the
    variances with them all. Where there are too many sets to try, each site is taken for what it
    adds to those before. A first choice may be a compromise that later ones make needless, so each
    is then exchanged for any better one."""

    def mean_ratio(variance: Floats) -> Floats:
        return np.sqrt(variance[:, counted] / today.variance[counted]).mean(axis=1)

    if comb(len(sites) - 1, count - 1) * sum(map(len, sites)) <= _MOST_TRIED_ROWS:
        sets = list(combinations(range(len(sites)), count))
        tried = today.adding([np.unique(np.concatenate([sites[at] for at in s])) for s in sets])
        best = int(mean_ratio(tried).argmin())
        return list(sets[best]), tried[best]

    def given(chosen: list[int]) -> Conditioned:
        rows = np.concatenate([today.rows, *(sites[at] for at in chosen)])
        return Conditioned(today.joint, np.unique(rows))

    def scores(chosen: list[int]) -> Floats:
        known = given(chosen)
        is_known = np.zeros(len(today.joint.loadings), bool)
        is_known[known.rows] = True
        # A site and one of its outputs may both be on offer.
        news = [rows[~is_known[rows]] for rows in sites]
        variance = np.tile(known.variance, (len(sites), 1))
        variance[[len(rows) > 0 for rows in news]] = known.adding([n for n in news if len(n)])
        found = mean_ratio(variance)
        found[chosen] = np.inf
        return found

    chosen: list[int] = []
    while len(chosen) < count:
        chosen.append(int(scores(chosen).argmin()))
    settled = 1  # The last choice is the best beside the others already.
    for turn in range(_MOST_SWEEPS * count):
        if settled == count:
            break
        place = turn % count
        found = scores(chosen[:place] + chosen[place + 1 :])
        if found.min() < found[chosen[place]] - _LEAST_GAIN:
            chosen[place], settled = int(found.argmin()), 0
        settled += 1
    return chosen, given(chosen).variance
