"""Finds the values that stand for a dry cell or a gap. A value that is merely large is no flag."""

from dataclasses import dataclass

import numpy as np
import scipy.stats

from ..arrays import Floats, Ints, Mask
from ..errors import refuse
from ..settings import Settings
from .kinds import quantities_in
from .observations import Observations

BELOW, ABOVE = -1, 1

_USUAL = (
    *(-777.0, -888.0, -8888.0, -999.0, -999.9, -999.99, -9999.0, -99999.0, -999999.0),
    *(999.0, 9999.0, 99999.0),
)
_LEAST_ROUND = 1e9
"""From here on, a number of one digit, such as -1e20, is a usual flag too."""
_FLAG_SIZE = 1e29
"""Just below the 1e30 of MODFLOW. A mean over cells, one of them dry, is as large."""
_WHEN_DRY = {"head": BELOW, "stage": BELOW, "drawdown": ABOVE}


@dataclass(frozen=True)
class Flags:
    """Of these observations. Outputs are (runs, observations)."""

    observations: Observations
    settings: Settings

    def check(self) -> None:
        means = self.settings.missing_means
        refuse(
            (key for key in means if not self.observations.matching(key).any()),
            "setting missing_means",
            "no observation or group matches",
            "Correct the names.",
        )

    def removed(self, outputs: Floats, others: Floats | None = None) -> Floats:
        """With NaN in place of each flag. `others` are more runs, which show what is usual."""
        is_flag = ~np.isfinite(outputs) | np.isin(outputs, self.settings.missing_values)
        if self.settings.usual_flags:
            measured = np.where(
                self.observations["weight"] > 0, self.observations["obsval"], np.nan
            )
            looks_so = _looks_like_a_flag(outputs)
            for column in np.flatnonzero(looks_so.any(axis=0)):
                own = outputs[:, column]
                seen = own if others is None or others is outputs else np.r_[own, others[:, column]]
                for value in np.unique(own[looks_so[:, column]]):
                    is_flag[own == value, column] |= _is_flag(value, seen, measured[column])
        return np.where(is_flag, np.nan, outputs) if is_flag.any() else outputs

    def of_obsval(self, obsval: Floats, runs: Floats) -> Mask:
        """A value like a flag is a measurement if the `runs`, without flags, come near it."""
        found = np.isin(obsval, self.settings.missing_values)
        for column in np.flatnonzero(_looks_like_a_flag(obsval) & self.settings.usual_flags):
            values = runs[~np.isnan(runs[:, column]), column]
            gap = np.abs(values - obsval[column]).min(initial=np.inf)
            found[column] |= not len(values) or gap > np.ptp(values)
        return found

    def sides(self, outputs: Floats, cleaned: Floats) -> Ints:
        """For each output that is missing in some of the runs, whether that means below or above
        every value: as the setting says, else as for a dry cell if its name is that of a head or a
        drawdown, else as the sign of the flag. It is 0 for other outputs, and for a plain NaN."""
        is_missing, table = np.isnan(cleaned), self.observations.table
        sides = np.sign(np.nansum(np.sign(outputs) * is_missing, axis=0)).astype(np.int8)
        for column in np.flatnonzero(sides):
            named = quantities_in(f"{table.index[column]} {table['obgnme'].iloc[column]}")
            if len(named) == 1:
                sides[column] = _WHEN_DRY.get(named[0], sides[column])
        for pattern, side in self.settings.missing_means.items():
            sides[self.observations.matching(pattern)] = ABOVE if side == "above" else BELOW
        return sides * is_missing.any(axis=0)


def _looks_like_a_flag(values: Floats) -> Mask:
    size = np.abs(values)
    found, is_large = np.isin(values, _USUAL), (size >= _LEAST_ROUND) & np.isfinite(size)
    digits = size[is_large] / 10 ** np.floor(np.log10(size[is_large]))
    found[is_large] = (np.abs(digits - digits.round()) < 1e-5) | (size[is_large] >= _FLAG_SIZE)
    return found


def _is_flag(value: float, seen: Floats, measured: float) -> bool:
    """Unless the output's other values reach it, as those of a pump that runs at its capacity of
    -999 do. But an output does not hit one value inside its range in run after run."""
    others = seen[np.isfinite(seen) & ~_looks_like_a_flag(seen)]
    if not _looks_like_a_flag(np.array([measured]))[0] and 0.5 < value / (measured or np.nan) < 2:
        others = others if len(others) else np.array([value])
    if not len(others):
        return not (abs(value) >= _FLAG_SIZE and _FLAG_SIZE / 1e9 < abs(measured) != abs(value))
    if others.min() < value < others.max():
        return bool(np.sum(seen == value) > max(len(seen) / 10, 1))
    return bool(np.abs(others - value).min() > scipy.stats.iqr(others))
