"""The random stream of pestpp-ies, so that diagonal priors and noise equal its own."""

import numpy as np
import pandas as pd

from ..arrays import Floats


class PestStream:
    """Box-Muller on one MT19937 stream: parameters are drawn first, then noise."""

    def __init__(self, seed: int) -> None:
        self._state = np.random.RandomState(seed % 2**32)

    def normal(self, rows: int, groups: pd.Series, group_order: list[str] | None) -> Floats:
        """A column per entry of `groups`, drawn by group and then name if an order is given."""
        order = np.arange(len(groups))
        if group_order is not None:
            rank = pd.Index(group_order).get_indexer(pd.Index(groups))
            order = np.lexsort((groups.index.str.upper().to_numpy(str), rank))
        draws = np.empty((rows, len(order)))
        for row in draws:
            u, v = self._state.randint(0, 2**32, (len(order), 2), np.uint32).T / 2**32
            # z = sqrt(-2 ln u) sin(2 pi v), with u kept off 0 by half a step of the generator.
            row[order] = np.sqrt(-2 * np.log(u.clip(2.0**-33))) * np.sin(2 * np.pi * v)
        return draws
