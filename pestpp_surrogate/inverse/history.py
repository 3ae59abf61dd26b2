"""The usable runs of a job so far."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, precision_for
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
    """Whether another tool made it."""
    unbounded: Floats | None = None
    """The values as they were proposed, if a bound held any."""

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

    def training_runs(self, columns: Ints) -> Runs:
        iteration = np.array([run.iteration for run in self.runs], int)
        recent = np.sum((iteration > 0) & (iteration >= iteration.max(initial=0) - 1))
        if not recent:
            recent = len(self) if all(run.is_prior for run in self.runs) else len(self) // 2
        return Runs(
            np.array([run.values for run in self.runs]),
            self.outputs(range(len(self)), columns),
            np.array([run.realization for run in self.runs], int),
            np.arange(len(self)) >= len(self) - max(recent, _FEWEST_RECENT),
            np.array([run.is_prior for run in self.runs], bool),
        )
