"""Where and when the outputs are observed."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints


@dataclass(frozen=True)
class Layout:
    """NaN stands for a time or a place that is unknown."""

    families: Ints
    """Outputs of one kind, such as heads. Errors are correlated only within a family."""
    series: Ints
    """The outputs of one family at one site."""
    times: Floats
    places: Floats

    @classmethod
    def unknown(cls, families: Ints) -> "Layout":
        count = len(families)
        return cls(families, np.arange(count), np.full(count, np.nan), np.full((count, 2), np.nan))

    def take(self, columns: Ints) -> "Layout":
        return Layout(*(part[columns] for part in vars(self).values()))
