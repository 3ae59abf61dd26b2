"""The parameter table: transforms, ties and bounds."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..errors import Faults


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

    def fixed_that_vary(self, rows: Floats) -> Ints:
        fixed = self.where("fixed")
        return fixed[np.ptp(rows[:, fixed], axis=0) > 0]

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

    def count_near_bounds(self, rows: Iterable[Floats]) -> tuple[Ints, Ints]:
        """How many rows of the adjustable parameters lie within 1% of each transformed bound."""
        columns = self.adjustable
        lower, upper = (self.transform(self[c][columns], columns) for c in ("parlbnd", "parubnd"))
        lower, upper = lower + 0.01 * np.abs(lower), upper - 0.01 * np.abs(upper)
        counts = np.zeros((2, len(columns)), int)
        for row in rows:
            values = self.transform(row, columns)
            counts += [values <= lower, values >= upper]
        return counts[0], counts[1]

    def check(self, where: object, faults: Faults, strict_initial: bool) -> None:
        table = self.table
        kind, initial, lower, upper = (
            table[c] for c in ("partrans", "parval1", "parlbnd", "parubnd")
        )
        adjustable = kind.isin(("log", "none"))
        parent_is_adjustable = table["partied"].isin(self.names[adjustable])
        for wrong, problem, remedy in (
            (
                ~kind.isin(("log", "none", "fixed", "tied")),
                "unknown partrans",
                "Use log, none, fixed or tied.",
            ),
            (
                adjustable & (lower >= upper),
                "parlbnd is not below parubnd",
                "Widen the bounds or fix the parameter.",
            ),
            (
                (kind == "log") & ((initial <= 0) | (lower <= 0)),
                "log parameters with a value or bound that is not positive",
                "Make it positive or use partrans none.",
            ),
            (
                adjustable & strict_initial & ((initial < lower) | (initial > upper)),
                "parval1 is outside the bounds",
                "Move the value or the bound.",
            ),
            (
                (kind == "tied") & ~parent_is_adjustable,
                "tied parameters without an adjustable parent",
                "Name a log or none parameter as partied.",
            ),
        ):
            faults.name(self.names[wrong], where, problem, remedy)
        if not adjustable.any():
            faults.add(
                f"{where}: no parameter is adjustable. Set partrans to log or none for some."
            )
