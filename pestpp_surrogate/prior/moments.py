"""The mean and sd of each parameter, rid of the scatter that a small ensemble adds by chance."""

import numpy as np

from ..arrays import Floats, Ints, column_sd

_FEWEST_POOLED = 8
"""A smaller group cannot tell its own scatter from that of chance."""


def pooled_moments(samples: Floats, groups: Ints) -> tuple[Floats, Floats]:
    """Shrinks both towards those of the group (James and Stein, 1961). Parameters that differ by
    more than chance explains keep their own; the sd of a constant parameter is zero."""
    count = len(samples)
    mean, sd = samples.mean(axis=0), column_sd(samples, ddof=1)
    sd[sd <= 1e-12 * np.abs(mean)] = 0.0
    for group in np.flatnonzero(np.bincount(groups) >= _FEWEST_POOLED):
        columns = np.flatnonzero((groups == group) & (sd > 0))
        if len(columns) < _FEWEST_POOLED:
            continue
        some = columns[:: -(-len(columns) // 2000)]
        anomalies = samples[:, some] - mean[some]
        # The scatter of each realization's contribution gives that of their average.
        mean[columns] = _shrunk(mean[columns], anomalies.var(axis=1).mean() / count, sd[columns])
        # The same for ln sd, by the jackknife, which also holds for laws with long tails.
        kept = 1 - (anomalies / sd[some]) ** 2 * count / (count - 1) ** 2
        by_chance = (count - 1) * (np.log(kept.clip(0.01)) / 2).var(axis=1).mean()
        sd[columns] = np.exp(_shrunk(np.log(sd[columns]), by_chance, np.ones(len(columns))))
    return mean, sd


def _shrunk(values: Floats, by_chance: float, sd: Floats) -> Floats:
    """No value moves further than chance could have moved it (Efron and Morris, 1972)."""
    pull = (values.mean() - values) * min(by_chance / max(float(values.var()), 1e-300), 1.0)
    limit = 3 * np.sqrt(by_chance) * sd / np.sqrt(np.mean(sd**2))
    return values + pull.clip(-limit, limit)
