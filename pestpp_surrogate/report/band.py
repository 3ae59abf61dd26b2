"""The one definition of a 95% band, for the screen, the summary, the page and Python."""

import numpy as np
import pandas as pd
import scipy.stats

from ..arrays import Floats, in_parts

_TAIL = 0.025
_MOST_COLUMNS = 10_000
"""That are sorted at once."""


def band(rows: Floats, runs: int | None = None) -> tuple[Floats, Floats]:
    """The ends between which a further realization falls 95 times in 100, for each column.

    `rows` is (realizations, outputs), and each end (outputs,).
    A forecast ensemble repeats its `runs` real runs, each time with new draws of the model's
    error. Its band is the mean over those repeats. NaN is skipped.
    """
    if not rows.shape[1]:
        return np.zeros(0), np.zeros(0)
    if rows.shape[1] > _MOST_COLUMNS:
        ends = [band(rows[:, part], runs) for part in in_parts(rows.shape[1], _MOST_COLUMNS)]
        return np.concatenate([low for low, _ in ends]), np.concatenate([high for _, high in ends])
    repeats = rows.reshape(-1, runs or len(rows), rows.shape[1]) if len(rows) else rows[None]
    low, high = (
        sign * np.mean([_lower_end(sign * repeat) for repeat in repeats], axis=0)
        for sign in (1, -1)
    )
    # The tails reach beyond the runs, but not across zero if no run does.
    return (
        np.where((rows < 0).any(axis=0), low, low.clip(min=0)),
        np.where((rows > 0).any(axis=0), high, high.clip(max=0)),
    )


def moments(rows: Floats, runs: int | None = None) -> tuple[Floats, Floats]:
    """The mean and the sd of each column, with the same arguments. Repeats of the same runs tell no
    more of their variance than the runs do."""
    table = pd.DataFrame(rows)
    count, repeats = table.count(), len(rows) / (runs or len(rows))
    variance = table.var(ddof=0) * count / (count - repeats).where(count > repeats)
    return table.mean().to_numpy(float), np.sqrt(variance.to_numpy(float))


def _lower_end(rows: Floats) -> Floats:
    """A further value falls below the k-th of n with the chance k / (n + 1), whatever their law.
    Under 39 values that leaves too much outside, and the tail is extended as Student's."""
    found = np.full(rows.shape[1], np.nan)
    ordered, counts = np.sort(rows, axis=0), np.sum(~np.isnan(rows), axis=0)
    for count in np.unique(counts[counts > 1]):
        values, rank = ordered[:count, counts == count], _TAIL * (count + 1)
        if rank >= 1:
            below, above = values[int(rank) - 1], values[int(rank)]
            found[counts == count] = below + rank % 1 * (above - below)
        else:
            wanted, reached = scipy.stats.t.isf([_TAIL, 1 / (count + 1)], count - 1)
            spread = values.std(axis=0, ddof=1) * np.sqrt(1 + 1 / count)
            found[counts == count] = values[0] - (wanted - reached) * spread
    return found
