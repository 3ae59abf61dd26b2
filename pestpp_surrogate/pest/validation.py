"""Finds the measurements that the setting `validation` holds back from the history match."""

import numpy as np

from ..arrays import Mask
from ..errors import Faults
from .observations import Observations


def held_back(observations: Observations, patterns: list[str]) -> Mask:
    """The observations with no weight among those that the patterns match, so that a group may
    hold both the data that are fitted and the rest of their record."""
    faults, is_free = Faults(), observations["weight"] == 0
    chosen = np.zeros(len(is_free), bool)
    for pattern in patterns:
        matched = observations.matching(pattern)
        chosen |= matched & is_free
        if not matched.any():
            faults.add(
                f"setting validation: '{pattern}' matches no observation or group. Correct it."
            )
        elif not is_free[matched].any():
            faults.add(
                f"setting validation: '{pattern}' matches only weighted observations, which are "
                "fitted. Give weight 0 to those that you hold back, or remove it."
            )
    faults.stop_if_any()
    return chosen
