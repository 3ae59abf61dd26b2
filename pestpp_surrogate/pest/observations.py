"""The observation table: weights, inequalities and phi.

pyEMU's `phi_vector` ignores the `less_than` and `greater_than` columns.
"""

import fnmatch
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Floats, Mask
from ..errors import Faults, noted

_BELOW_PREFIXES = ("l_", "less", ">@")
_ABOVE_PREFIXES = ("g_", "greater", "<@")
_FALSE = ("", "false", "0", "0.0", "nan")


@dataclass(frozen=True)
class Observations:
    table: pd.DataFrame
    """Indexed by name, with PEST's columns and any others of the user's."""
    group_order: list[str]

    @property
    def names(self) -> pd.Index:
        return self.table.index

    def __getitem__(self, column: str) -> Floats:
        """NaN throughout if there is no such column."""
        if column not in self.table:
            return np.full(len(self.table), np.nan)
        return self.table[column].to_numpy(float)

    def take(self, rows: np.ndarray) -> "Observations":
        return Observations(self.table.iloc[rows], self.group_order)

    def matching(self, pattern: str) -> Mask:
        """By name or by group, in any case; `*` is a wildcard."""
        groups, pattern = self.table["obgnme"], pattern.strip().lower()
        hits = {*fnmatch.filter([*self.names, *groups.unique()], pattern), pattern}
        return self.names.isin(hits) | groups.isin(hits).to_numpy()

    def flagged(self, column: str) -> Mask:
        if column not in self.table:
            return np.zeros(len(self.table), bool)
        return self.table[column].str.lower().isin(("true", "1", "1.0")).to_numpy()

    @cached_property
    def _sides(self) -> tuple[Mask, Mask, Mask]:
        """Satisfied below the target, above it, or between the limits of the columns."""
        groups = self.table["obgnme"].str
        below, above = (groups.startswith(p).to_numpy() for p in (_BELOW_PREFIXES, _ABOVE_PREFIXES))
        limited = np.isfinite(self["less_than"]) | np.isfinite(self["greater_than"])
        return below, above, limited & ~below & ~above

    def satisfying(self, targets: Floats) -> tuple[Floats, Floats]:
        """The range of simulated values that has no residual, for each row of targets."""
        below, above, limited = self._sides
        lower = np.where(limited, np.nan_to_num(self["greater_than"], nan=-np.inf), targets)
        upper = np.where(limited, np.nan_to_num(self["less_than"], nan=np.inf), targets)
        return np.where(below, -np.inf, lower), np.where(above, np.inf, upper)

    def residuals(self, simulated: Floats, targets: Floats) -> Floats:
        """As in pestpp-ies, a broken limit is measured from the target, not from the limit."""
        lower, upper = self.satisfying(targets)
        return np.where((simulated >= lower) & (simulated <= upper), 0.0, simulated - targets)

    def squares(self, simulated: Floats, targets: Floats, weights: Floats) -> Floats:
        """Each observation's part of phi. An output of NaN can have none."""
        return (
            np.where(
                (weights > 0) & ~np.isnan(simulated),
                self.residuals(simulated, targets) * weights,
                0.0,
            )
            ** 2
        )

    def by_group(self, squares: Floats) -> pd.DataFrame:
        totals = pd.DataFrame(squares.T).groupby(self.table["obgnme"].to_numpy()).sum().T
        return totals.reindex(columns=self.group_order, fill_value=0.0)

    def check(self, where: object, faults: Faults) -> None:
        weights = self["weight"]
        faults.name(self.names[weights < 0], where, "negative weights", "Use zero or more.")
        faults.name(
            self.names[(self["greater_than"] > self["less_than"]) & (weights > 0)],
            where,
            "greater_than is above less_than",
            "Swap or clear the limits.",
        )

    def notes(self) -> list[str]:
        """On weighted observations that will not act as their rows suggest."""
        weighted, groups = self["weight"] > 0, self.table["obgnme"]
        below, above, _ = self._sides
        has_limit = np.isfinite(self["less_than"]) | np.isfinite(self["greater_than"])
        notes = [
            *noted(
                "Groups whose names make obsval an upper limit, not a target",
                groups[weighted & below].unique(),
            ),
            *noted(
                "Groups whose names make obsval a lower limit, not a target",
                groups[weighted & above].unique(),
            ),
            *noted(
                "Observations whose less_than or greater_than gives way to their group's name",
                self.names[weighted & has_limit & (below | above)],
            ),
        ]
        if "drop_violations" in self.table:
            words = self.table["drop_violations"].str.lower()
            notes += noted(
                "Observations whose drop_violations of 1 we take as true, unlike pestpp-ies",
                self.names[self.flagged("drop_violations") & (words != "true")],
            )
            notes += noted(
                "Observations whose drop_violations is neither true nor false, and counts as false",
                self.names[~self.flagged("drop_violations") & ~words.isin(_FALSE)],
            )
        return notes
