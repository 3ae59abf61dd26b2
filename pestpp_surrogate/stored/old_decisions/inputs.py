"""What the old rules are given, and what they keep from round to round."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Floats, Ints, Mask
from ..tree import Tree


@dataclass(frozen=True)
class StatedProblem:
    """Arrays of observations cover the weighted ones."""

    seed: int
    base: int
    is_paper: bool
    may_sample: bool
    """Whether noise is drawn, and realizations may have any name."""
    parameters: int
    prior_values: Callable[[Ints], Floats]
    latent: Callable[[Floats], Floats]
    """From parameter values."""
    frozen: Mask
    """Of each latent term."""
    noisy_data: Callable[[Ints], Floats]
    observed: Floats
    sd: Floats
    emphasis: Floats
    model_error_variance: Floats
    lower: Floats
    upper: Floats
    """NaN, except for inequalities."""
    correlated: list[tuple[Ints, Floats]]
    """Equalities with correlated noise, and the Cholesky factor of their correlation."""
    measured_columns: Ints
    measured_values: Floats
    measured_sd: Floats

    @property
    def directions(self) -> int:
        return max(min(len(self.frozen), len(self.sd)), 1)

    def normal(self, purpose: int, numbers: Ints, size: int) -> Floats:
        """(realizations, size), with zeros for `base`."""
        rows = [
            np.random.default_rng([self.seed, purpose, n]).standard_normal(size) for n in numbers
        ]
        return np.reshape(rows, (len(numbers), size)) * (numbers != self.base)[:, None]


@dataclass(frozen=True)
class OldRun:
    realization: int
    iteration: int
    values: Floats
    outputs: Floats
    """Weighted ones, with NaN for a missing value."""


@dataclass(frozen=True)
class Ended:
    """The runs of a job up to the end of one round."""

    runs: list[OldRun]
    usable: dict[int, int]
    """The positions of that round's runs, by realization."""
    launched: frozenset[int]

    def outputs(self, positions: Iterable[int]) -> Floats:
        found = [self.runs[at].outputs for at in positions]
        return np.reshape(found, (len(found), len(self.runs[0].outputs)))

    @property
    def of_iteration_0(self) -> list[int]:
        return [at for at, run in enumerate(self.runs) if run.iteration == 0]


@dataclass(frozen=True)
class Place:
    """Where a realization stands."""

    run: int
    values: Floats | None = None
    """As proposed, before any bound held them."""
    damping: float = 1.0


@dataclass
class State:
    places: dict[int, Place] = field(default_factory=dict)
    explored: dict[int, Place] = field(default_factory=dict)
    poorly_fitting: set[int] = field(default_factory=set)
    retired: set[int] = field(default_factory=set)
    damping: float | None = None
    surrogate_error: float | None = None
    misfit_per_datum: float = 1.0
    best_runs: list[int] = field(default_factory=list)
    is_settled: bool = False
    ended_under: int | None = None

    def selection(self, numbers: Ints, chosen: Mask, **dropped: Ints) -> Tree:
        kept = np.sort(numbers[chosen])
        runs = [self.places[n].run if n in self.places else -1 for n in kept.tolist()]
        return selection(kept, np.array(runs, int), **dropped)

    def tree(self) -> Tree:
        return {
            "positions": [[n, place.run, place.damping] for n, place in self.places.items()],
            "poorly_fitting": sorted(self.poorly_fitting),
            "retired": sorted(self.retired),
            "damping": self.damping,
            "surrogate_error": self.surrogate_error,
            "best_runs": self.best_runs,
            "is_settled": self.is_settled,
            "ended_under": self.ended_under,
        }


def selection(realizations: Ints, runs: Ints, **dropped: Ints) -> Tree:
    none = np.zeros(0, int)
    return {"realizations": realizations, "runs": runs, "left_out": none, "refused": none} | dropped
