"""The usable runs of a job so far."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, Mask, precision_for
from ..surrogate.training import Runs

_FEWEST_RECENT = 20
"""Runs by which the surrogate's error is judged; fewer would give too rough a covariance."""


@dataclass(frozen=True)
class Run:
    realization: int
    iteration: int
    values: Floats
    """Of the parameters: (parameters,)."""
    outputs: Floats
    """As the model gave them: (outputs,)."""
    cleaned: Floats
    """With NaN for each missing value, such as the flag of a dry cell."""
    is_prior: bool = False
    """Whether the values are the realization's own prior draw."""
    is_reused: bool = False
    """Whether another tool made it, or an earlier form of the model."""
    is_carried: bool = False
    """Whether it is of an earlier form of the model, and so is never delivered."""
    unbounded: Floats | None = None
    """The values as they were proposed, if a bound held any."""

    sides: Ints | None = None
    """If any output is missing: -1 or 1 for those that then lie below or above every value."""

    @classmethod
    def of(
        cls,
        realization: int,
        iteration: int,
        values: Floats,
        outputs: Floats,
        is_prior: bool = False,
    ) -> "Run":
        """With a copy of the values, so that the rest of their ensemble can be freed."""
        own = values.astype(precision_for(len(values)))
        return cls(realization, iteration, own, outputs, outputs, is_prior)


@dataclass(frozen=True)
class History:
    """Runs are known by their position. Iteration 0 may hold runs from elsewhere beside prior
    runs; it is then sorted with the best fit last."""

    runs: tuple[Run, ...] = ()
    failed: tuple[Floats, ...] = ()
    """The parameter values of the runs that gave no output."""

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, position: int) -> Run:
        return self.runs[position]

    def extended(self, runs: list[Run], failed: Iterable[Floats] = ()) -> "History":
        kept = (values.astype(precision_for(len(values))) for values in failed)
        return History((*self.runs, *runs), (*self.failed, *kept))

    def outputs(self, positions: Iterable[int], columns: Ints) -> Floats:
        """(positions, columns), with NaN for missing values."""
        return np.array([self[at].cleaned[columns] for at in positions]).reshape(-1, len(columns))

    def missing_sides(self, count: int) -> Ints:
        """For all `count` outputs, as most runs have them."""
        found = [run.sides for run in self.runs if run.sides is not None]
        return np.sign(np.sum([np.zeros(count, int), *found], axis=0))

    def mostly_missing(self, columns: Ints, misfit: Floats) -> Mask:
        """The outputs that no run gives, or that most of the recent runs with the least `misfit`,
        (runs,), lack although earlier ones had shown the surrogate where to find them."""
        has_value = ~np.isnan(self.outputs(range(len(self)), columns))
        iteration = np.array([run.iteration for run in self.runs], int)[:, None]
        first = np.where(has_value, iteration, iteration.max()).min(axis=0)
        recent = self._recent()
        is_best = recent & (misfit <= np.quantile(misfit[recent], 0.25, method="higher"))
        judged = is_best[:, None] & (iteration > first)
        return ~has_value.any(axis=0) | (
            2 * np.sum(judged & ~has_value, axis=0) > judged.sum(axis=0)
        )

    def _recent(self) -> Mask:
        iteration = np.array([run.iteration for run in self.runs], int)
        recent = np.sum((iteration > 0) & (iteration >= iteration.max(initial=0) - 1))
        if not recent:
            recent = len(self) if all(run.is_prior for run in self.runs) else len(self) // 2
        return np.arange(len(self)) >= len(self) - max(recent, _FEWEST_RECENT)

    def training_runs(self, columns: Ints) -> Runs:
        return Runs(
            np.array([run.values for run in self.runs]),
            self.outputs(range(len(self)), columns),
            np.array([run.realization for run in self.runs], int),
            self._recent(),
            np.array([run.is_prior for run in self.runs], bool),
        )
