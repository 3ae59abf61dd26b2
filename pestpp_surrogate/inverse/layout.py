"""Where and when the outputs are observed."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, evenly

_SAMPLED, _FEWEST_SITES = 2000, 4
"""Outputs of each family, and sites however long their records."""


@dataclass(frozen=True)
class Layout:
    """NaN stands for a time or a place that is unknown."""

    families: Ints
    """Outputs of one kind, such as heads. Errors are correlated only within a family."""
    series: Ints
    """The outputs of one family at one site."""
    times: Floats
    places: Floats
    """(outputs, 2); the other arrays are (outputs,)."""

    @classmethod
    def unknown(cls, families: Ints) -> "Layout":
        count = len(families)
        return cls(families, np.arange(count), np.full(count, np.nan), np.full((count, 2), np.nan))

    def take(self, columns: Ints) -> "Layout":
        return Layout(*(part[columns] for part in vars(self).values()))

    def sample(self) -> Ints:
        """The outputs of whole sites, taken evenly from each family: enough to learn a few numbers
        from, at a cost that does not grow with the data."""
        families, chosen = np.unique(self.families), []
        for rows in (np.flatnonzero(self.families == family) for family in families):
            sites = np.unique(self.series[rows])
            count = max(int(len(sites) * _SAMPLED / len(rows)), _FEWEST_SITES)
            chosen.append(rows[np.isin(self.series[rows], evenly(sites, count))])
        return np.sort(np.concatenate(chosen))
