"""The usable runs of a job so far."""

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
    """Of the parameters."""
    outputs: Floats
    """As the model gave them."""
    cleaned: Floats
    """With NaN for nonsense in the outputs that have no weight."""
    is_prior: bool = False
    """Whether the values are the realization's own prior draw."""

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

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, position: int) -> Run:
        return self.runs[position]

    def extended(self, runs: list[Run]) -> "History":
        return History((*self.runs, *runs))

    def training_runs(self, columns: Ints) -> Runs:
        """Nonsense in an output is replaced by that output's median."""
        outputs = np.array([run.cleaned[columns] for run in self.runs]).reshape(-1, len(columns))
        for column in np.flatnonzero(np.isnan(outputs).any(axis=0)):
            missing = np.isnan(outputs[:, column])
            outputs[missing, column] = (
                0.0 if missing.all() else np.median(outputs[~missing, column])
            )
        iteration = np.array([run.iteration for run in self.runs], int)
        recent = np.sum((iteration > 0) & (iteration >= iteration.max(initial=0) - 1))
        if not recent:
            recent = len(self) if all(run.is_prior for run in self.runs) else len(self) // 2
        return Runs(
            np.array([run.values for run in self.runs]),
            outputs,
            np.array([run.realization for run in self.runs], int),
            np.arange(len(self)) >= len(self) - max(recent, _FEWEST_RECENT),
        )
