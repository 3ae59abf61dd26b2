"""Where and when the outputs are observed."""

from dataclasses import dataclass, field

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
    sites: Ints = field(default_factory=lambda: np.zeros(0, int))
    """Series that may be at one site, whatever their family, as their names or places suggest.
    If it is not given, each series is a site."""
    true_zero: Floats = field(default_factory=lambda: np.zeros(0))
    """1 for a quantity whose zero means none, as a flow's does; 0 for one with an arbitrary datum,
    or a difference; NaN if that is not known."""

    def __post_init__(self) -> None:
        if not len(self.sites):
            object.__setattr__(self, "sites", self.series)
        if not len(self.true_zero):
            object.__setattr__(self, "true_zero", np.full(len(self.series), np.nan))

    @classmethod
    def unknown(cls, families: Ints) -> "Layout":
        count = len(families)
        return cls.of_series(families, np.arange(count), np.full(count, np.nan))

    @classmethod
    def of_series(cls, families: Ints, series: Ints, times: Floats) -> "Layout":
        """With no places."""
        return cls(families, series, times, np.full((len(series), 2), np.nan))

    def take(self, columns: Ints) -> "Layout":
        return Layout(*(part[columns] for part in vars(self).values()))

    def sample(self, priority: Floats | float = 1.0) -> Ints:
        """The outputs of whole sites: enough to learn a few numbers from, at a cost that does not
        grow with the data. Of each family, they are the sites with the largest share of phi by the
        user's `priority`, (outputs,), and others taken evenly."""
        share = np.bincount(self.series, np.broadcast_to(priority, self.series.shape) ** 2.0)
        chosen = []
        for rows in (
            np.flatnonzero(self.families == family) for family in np.unique(self.families)
        ):
            sites = np.unique(self.series[rows])
            sites = sites[np.argsort(-share[sites], kind="stable")]
            count = max(int(len(sites) * _SAMPLED / len(rows)), _FEWEST_SITES)
            taken = np.r_[sites[:_FEWEST_SITES], evenly(sites, count)]
            chosen.append(rows[np.isin(self.series[rows], taken)])
        return np.sort(np.concatenate(chosen))
