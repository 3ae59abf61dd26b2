"""Keeps the model's error from taking an output where it cannot be."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..inverse.layout import Layout

_NEAR_ZERO = 0.1
"""Of their largest size. Where the name of a kind does not tell, measurements that keep their sign
and come this near zero seem bounded by it. Heads do neither, on all but a few datums."""
_FEWEST_TIES = 3
"""Runs with the very same extreme value, to show that the model stops there."""


@dataclass(frozen=True)
class PhysicalLimits:
    """Arrays are (outputs,)."""

    lowest: Floats
    highest: Floats
    """As the user states them; else infinite."""
    signs: Floats
    """1 or -1 where the sign is kept; else 0."""
    floor: Floats
    """The value at which the model stops, such as the zero of a dry spring; else NaN."""
    stays: Floats
    """The chance that the real output is there too, when the model's is."""

    def take(self, columns: Ints) -> "PhysicalLimits":
        return PhysicalLimits(*(part[columns] for part in vars(self).values()))

    def applied(self, rows: Floats, runs: Floats, chance: Floats) -> Floats:
        """`rows` are the `runs` plus their errors, both (runs, outputs). `chance` is a uniform draw
        for each run, so that a whole dry spell stays dry or does not."""
        half, value = self.signs * runs / 2, self.signs * rows
        # An error that would take over half of the value takes it towards zero ever more slowly.
        fading = half * np.exp(((value - half) / half.clip(1e-300)).clip(-700, 0))
        rows = np.where((self.signs != 0) & (value < half), self.signs * fading, rows)
        rows = np.where((runs == self.floor) & (chance[:, None] < self.stays), runs, rows)
        return rows.clip(np.fmin(self.lowest, runs), np.fmax(self.highest, runs))


def physical_limits(
    layout: Layout, bounds: Floats, runs: Floats, others: Floats, measured: Floats, noise_sd: Floats
) -> PhysicalLimits:
    """From the posterior's `runs` and the prior's, the `others`: both (runs, outputs). `bounds` is
    (2, outputs), and `measured` is NaN where there is no datum."""
    seen = pd.DataFrame(np.vstack([runs, others]))
    low, high = seen.min().to_numpy(), seen.max().to_numpy()
    at_low, at_high = (np.sum(seen.to_numpy() == end, axis=0) for end in (low, high))
    floor = np.where(
        np.maximum(at_low, at_high) < _FEWEST_TIES, np.nan, np.where(at_low >= at_high, low, high)
    )

    # Of the data at which the model stops, those that stop with it.
    stops = np.mean(runs == floor, axis=0) * np.isfinite(measured)
    agrees = stops * (np.abs(measured - floor) <= 2 * noise_sd)
    stays = np.ones(len(floor))
    for labels in (layout.families, layout.series):
        stays = (np.bincount(labels, agrees)[labels] + stays) / (
            np.bincount(labels, stops)[labels] + 1
        )
    signs = _keeps_sign(layout, low, high, measured, noise_sd) * 1.0
    signs -= _keeps_sign(layout, -high, -low, -measured, noise_sd)
    lowest, highest = np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)
    return PhysicalLimits(lowest, highest, signs, floor, np.where(low == high, 1.0, stays))


def _keeps_sign(
    layout: Layout, low: Floats, high: Floats, measured: Floats, noise_sd: Floats
) -> Mask:
    """Where zero is a lower bound for a whole family, or for a series with data of its own."""
    table = pd.DataFrame(
        {
            "measured": measured,
            "is_negative": (low < -1e-6 * high) | (measured < -3 * noise_sd),
        }
    )

    def within(labels: Ints) -> Mask:
        groups = table.groupby(labels)
        least, most = (groups["measured"].transform(end).to_numpy() for end in ("min", "max"))
        has_true_zero = np.where(
            np.isnan(layout.true_zero), least < _NEAR_ZERO * most, layout.true_zero > 0
        )
        return (
            has_true_zero & np.isfinite(most) & ~groups["is_negative"].transform("any").to_numpy()
        )

    return within(layout.families) | within(layout.series)
