"""The parameter table: transforms, ties and bounds."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..errors import Faults, noted

TRANSFORMS = ("log", "none", "fixed", "tied")
_NEAR_BOUND = 0.01
"""The share within which a value is near a bound; pestpp-ies uses the same."""


@dataclass(frozen=True)
class Parameters:
    """Values are native (before scale and offset) unless a name says otherwise."""

    table: pd.DataFrame
    """Indexed by name, with PEST's columns and any others of the user's."""
    group_order: list[str]
    enforce_tied_bounds: bool = False

    @property
    def names(self) -> pd.Index:
        return self.table.index

    def __getitem__(self, column: str) -> Floats:
        return self.table[column].to_numpy(float)

    def where(self, *transforms: str) -> Ints:
        return np.flatnonzero(self.table["partrans"].isin(transforms))

    @cached_property
    def adjustable(self) -> Ints:
        return self.where("log", "none")

    @cached_property
    def is_log(self) -> np.ndarray:
        return (self.table["partrans"] == "log").to_numpy()

    @cached_property
    def ties(self) -> tuple[Ints, Ints, Floats]:
        """Children, their parents, and the ratio between them."""
        children = self.where("tied")
        parents = self.names.get_indexer(pd.Index(self.table["partied"].iloc[children]))
        initial = self["parval1"]
        ratio = np.ones(len(children))
        np.divide(initial[children], initial[parents], out=ratio, where=initial[parents] != 0)
        return children, parents, ratio

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """Infinite for parameters that are not adjusted."""
        lower, upper = np.full((2, len(self.names)), [[-np.inf], [np.inf]])
        lower[self.adjustable] = self["parlbnd"][self.adjustable]
        upper[self.adjustable] = self["parubnd"][self.adjustable]
        if self.enforce_tied_bounds:
            children, parents, ratio = (part[self.ties[2] != 0] for part in self.ties)
            ends = np.sort(
                [self["parlbnd"][children] / ratio, self["parubnd"][children] / ratio], 0
            )
            np.maximum.at(lower, parents, ends[0])
            np.minimum.at(upper, parents, ends[1])
        return lower, upper

    def fixed_that_vary(self, rows: Iterable[Floats]) -> Ints:
        fixed = self.where("fixed")
        return fixed[np.ptp([row[fixed] for row in rows], axis=0) > 0]

    def transform(self, values: Floats, columns: Ints) -> Floats:
        """`values` holds just those columns."""
        return np.log10(values, out=np.array(values, float), where=self.is_log[columns])

    def complete(self, transformed: Floats, columns: Ints, clip: bool = True) -> Floats:
        """Native rows of all parameters from some transformed columns, which are overwritten."""
        with np.errstate(over="ignore"):
            np.power(10.0, transformed, out=transformed, where=self.is_log[columns])
        rows = np.tile(self["parval1"], (len(transformed), 1))
        rows[:, columns] = transformed
        return self.settle(rows, clip)

    def settle(self, rows: Floats, clip: bool) -> Floats:
        """Clips native rows to the bounds if asked, and sets the tied values, in place."""
        if clip:
            np.clip(rows, *self.bounds, out=rows)
        children, parents, ratio = self.ties
        rows[:, children] = rows[:, parents] * ratio
        return rows

    def tied_by_group(self) -> "Parameters":
        """As `tie_by_group` asks: the adjustable parameters of a group follow its first. Those that
        already have children stay as they are."""
        table = self.table.copy()
        parents = table["partied"].iloc[self.where("tied")]
        free = table.iloc[self.adjustable]
        free = free[~free.index.isin(parents)]
        first = free.index.to_series().groupby(free["pargp"]).transform("first")
        children = first[first != first.index]
        table.loc[children.index, "partrans"] = "tied"
        table.loc[children.index, "partied"] = children
        return replace(self, table=table)

    def count_near_bounds(self, rows: Iterable[Floats], of_range: bool) -> tuple[Ints, Ints]:
        """How many rows of the adjustable parameters lie within 1% of each transformed bound: 1% of
        the range between the bounds, or else, as in pestpp-ies, 1% of the bound's own size."""
        columns = self.adjustable
        lower = self.transform(self["parlbnd"][columns], columns)
        upper = self.transform(self["parubnd"][columns], columns)
        sizes = (upper - lower, upper - lower) if of_range else (np.abs(lower), np.abs(upper))
        lower, upper = lower + _NEAR_BOUND * sizes[0], upper - _NEAR_BOUND * sizes[1]
        counts = np.zeros((2, len(columns)), int)
        for row in rows:
            values = self.transform(row, columns)
            counts += [values <= lower, values >= upper]
        return counts[0], counts[1]

    def check(self, where: object, faults: Faults) -> None:
        kind = self.table["partrans"]
        is_positive = (self["parval1"] > 0) & (self["parlbnd"] > 0)
        is_known = np.isfinite(self["parval1"] + self["parlbnd"])
        parent_is_adjustable = self.table["partied"].isin(self.names[self.adjustable])
        faults.name(
            self.names[~kind.isin(TRANSFORMS)],
            where,
            "unknown partrans",
            "Use log, none, fixed or tied.",
        )
        faults.name(
            self.names[self.is_log & is_known & ~is_positive],
            where,
            "log parameters with a value or bound that is not positive",
            "Make it positive or use partrans none.",
        )
        faults.name(
            self.names[(kind == "tied") & ~parent_is_adjustable],
            where,
            "tied parameters without an adjustable parent",
            "Name a log or none parameter as partied.",
        )
        if not len(self.adjustable):
            faults.add(
                f"{where}: no parameter is adjustable. Set partrans to log or none for some."
            )

    def without_range(self) -> pd.Index:
        """The adjustable parameters whose lower bound is not below the upper."""
        closed = self["parlbnd"] >= self["parubnd"]
        return self.names[self.adjustable[closed[self.adjustable]]]

    def starting_outside(self) -> pd.Index:
        """The adjustable parameters whose parval1 is outside their bounds."""
        outside = (self["parval1"] < self["parlbnd"]) | (self["parval1"] > self["parubnd"])
        return self.names[self.adjustable[outside[self.adjustable]]]

    def notes(self) -> list[str]:
        """On parameters that will not act as their rows suggest."""
        names, initial = self.names, self["parval1"]
        children, parents, ratio = self.ties
        untied = (self.table["partrans"] != "tied") & self.table["partied"].isin(names)
        return [
            *noted(
                "Parameters with a partied whose partrans is not tied, so they are not tied",
                names[untied & (self.table["partied"] != names)],
            ),
            *noted(
                "Tied parameters that equal their parent, since its parval1 of 0 gives no ratio",
                names[children[(initial[parents] == 0) & (initial[children] != 0)]],
            ),
            *noted(
                "Tied parameters that cannot move, since their parval1 is 0",
                names[children[ratio == 0]],
            ),
            *noted(
                "Adjustable parameters that cannot move the model, since their scale is 0",
                names[self.adjustable[self["scale"][self.adjustable] == 0]],
            ),
        ]
