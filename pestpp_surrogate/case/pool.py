"""The prior of a case: its latent space, and an endless pool of labelled realizations.

The pool starts with the ensemble that pestpp-ies would run, goes on with the rest of a supplied
ensemble, and then draws. A realization's number in it never changes.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from ..arrays import Floats, Ints, in_parts
from ..cores import release_memory
from ..inverse.problem import in_order_of_use
from ..pest.paging import page_out
from ..pest.parameters import Parameters
from ..pest.places import parameter_places
from ..pest.prior import BASE, StatedPrior
from ..prior.completion import Completion
from ..prior.conditioning import conditioned
from ..prior.latent import LatentPrior, from_ensemble, from_gaussian, share_missed
from ..surrogate.features import FEW_PARAMETERS

_ROWS_PER_PARAMETER = 6
"""With fewer realizations, chance leaves some directions under a third of their variance."""
FOREIGN = 10**9
"""Numbers from here on stand for realizations that are not in the pool."""


@dataclass(frozen=True)
class Space:
    """Links native rows of all parameters to the transformed values of those that vary."""

    parameters: Parameters
    columns: Ints
    """The parameters that are adjusted, then those that only differ between realizations."""
    clipped: bool
    latent: LatentPrior

    def values(self, rows: Floats) -> Floats:
        values = np.empty((len(rows), len(self.columns)))
        for part in in_parts(len(rows)):
            values[part] = self.parameters.transform(rows[part, self.columns], self.columns)
        return values

    def native(self, values: Floats) -> Floats:
        rows = np.empty((len(values), len(self.parameters.names)))
        lower, upper = self.latent.lower, self.latent.upper
        for part in in_parts(len(values)):
            # A value on a bound is pushed past it, so that clipping gives the very bound.
            pushed = values[part] + 1e-6 * (1.0 * (values[part] >= upper) - (values[part] <= lower))
            rows[part] = self.parameters.complete(pushed, self.columns, self.clipped)
        return rows


@dataclass(frozen=True)
class Pool:
    space: Space
    labels: list[str]
    rows: Floats
    size: int
    """Of the ensemble that pestpp-ies would run."""
    seed: int
    description: str
    supplied: int = 0
    """How many realizations the prior rests on, if it rests on an ensemble."""
    missed: float = 0.0
    """The share of a supplied realization's variance that the others cannot express."""
    completion: Completion | None = None
    notes: list[str] = field(default_factory=list)
    carried: dict[int, Floats] = field(default_factory=dict)
    """Native rows that an earlier job's realizations bring along, in place of the pool's own."""
    renamed: dict[int, str] = field(default_factory=dict)
    """The labels of those of them that the pool would not have."""

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {label: number for number, label in (*enumerate(self.labels), *self.renamed.items())}

    def with_labels(self, labels: list[str]) -> "Pool":
        """The first draws that none of `labels` stands for take those that are unknown."""
        known = {self.number(label) for label in labels}
        free = (number for number in itertools.count(len(self.labels)) if number not in known)
        return replace(
            self, renamed={next(free): label for label in labels if self.number(label) is None}
        )

    def completed(self, rows: Floats, numbers: Ints) -> Floats:
        """Native `rows`, with each column of NaN drawn from the prior, given the other columns. The
        draws are those of these realizations."""
        space, own = self.space, self.native(numbers)
        given = space.values(np.where(np.isnan(rows), own, rows))
        is_given = ~np.isnan(rows[0, space.columns])
        if not is_given.all():
            given = conditioned(space.latent, space.values(own), given, is_given)
        return space.native(given)

    @property
    def base(self) -> int:
        """The number of `base`, or -1."""
        return self._numbers.get(BASE, -1)

    @property
    def still_missed(self) -> float:
        return 0.0 if self.completion and self.completion.covariance else self.missed

    def in_order_of_use(self, start: int, count: int) -> Ints:
        return in_order_of_use(self.base, start, count)

    def label(self, number: int) -> str:
        if number in self.renamed:
            return self.renamed[number]
        if number < len(self.labels):
            return self.labels[number]
        label = f"draw_{number}" if self.supplied else str(number)
        while label in self._numbers:
            label += "_"
        return label

    def labels_of(self, numbers: Ints) -> list[str]:
        return [self.label(number) for number in numbers.tolist()]

    def number(self, label: str) -> int | None:
        digits = label.removeprefix("draw_").rstrip("_")
        if label not in self._numbers and digits.isdecimal() and self.label(int(digits)) == label:
            return int(digits) if int(digits) < FOREIGN else None
        return self._numbers.get(label)

    def native(self, numbers: Ints) -> Floats:
        rows, prior = self.rows[numbers.clip(max=len(self.rows) - 1)], self.space.latent
        page_out(self.rows)
        for row, number in zip(rows, numbers, strict=True):
            if number in self.carried:
                row[:] = self.carried[number]
            elif number >= len(self.rows):
                # One row at a time, so that its bits do not depend on its company.
                drawn = prior.draw(np.random.default_rng([self.seed, 1, number]))
                row[:] = self.space.native(prior.values(drawn))[0]
        return rows

    def values(self, numbers: Ints, precision: DTypeLike = float) -> Floats:
        values = np.empty((len(numbers), len(self.space.columns)), precision)
        for part in in_parts(len(numbers)):
            values[part] = self.space.values(self.native(numbers[part]))
        return values

    def is_prior_run(self, number: int | None, row: Floats) -> bool:
        """Up to the rounding of an ensemble file."""
        return number is not None and np.allclose(
            row, self.native(np.array([number]))[0], rtol=1e-5, atol=0
        )


def build_pool(
    stated: StatedPrior,
    seed: int,
    held: Ints,
    *,
    completed: bool,
    transformed: bool,
    only_if_short: bool = False,
) -> Pool:
    """`held` are adjustable parameters that are to keep their prior values. Formats 1 to 3
    completed a prior `only_if_short` of some directions altogether."""
    parameters, missed, completion = stated.parameters, 0.0, None
    if stated.ensemble is not None:
        space, completion, missed = sampled_space(
            parameters,
            stated.ensemble,
            stated.clipped,
            held,
            completed=completed,
            transformed=transformed,
            only_if_short=only_if_short,
        )
    else:
        assert stated.gaussian is not None
        columns = np.r_[
            np.setdiff1d(parameters.adjustable, held), np.intersect1d(parameters.adjustable, held)
        ]
        order, gaussian = np.searchsorted(parameters.adjustable, columns), stated.gaussian
        position, count = np.argsort(order), int(np.isin(columns, held).sum())
        latent = from_gaussian(
            gaussian.mean[order],
            gaussian.sd[order],
            [(position[block], correlation) for block, correlation in gaussian.correlated],
            _groups(parameters, columns, count),
            _bounds(parameters, columns, stated.clipped),
            fixed=count,
            coordinates=_coordinates(parameters, columns),
        )
        space = Space(parameters, columns, stated.clipped, latent)
    shared = (stated.labels, stated.rows, stated.size, seed, stated.description, stated.supplied)
    return Pool(space, *shared, missed, completion, stated.notes)


def sampled_space(
    parameters: Parameters,
    rows: Sequence[Floats] | Floats,
    clipped: bool,
    held: Ints,
    *,
    completed: bool,
    transformed: bool,
    only_if_short: bool = False,
) -> tuple[Space, Completion | None, float]:
    """From native rows; also the completion that was tried, and the share that the rows miss."""
    still = np.union1d(
        parameters.fixed_that_vary(rows), held[np.ptp([row[held] for row in rows], axis=0) > 0]
    ).astype(int)
    columns = np.r_[np.setdiff1d(parameters.adjustable, still), still]
    values = np.empty((len(rows), len(columns)))
    for row, transformed_row in zip(rows, values, strict=True):
        transformed_row[:] = parameters.transform(row[columns], columns)
    missed = share_missed(values[:, : len(columns) - len(still)])
    is_rough = FEW_PARAMETERS < len(columns) - len(still) > len(rows) / _ROWS_PER_PARAMETER
    completed &= missed > 1e-6 or (is_rough and not only_if_short)
    latent, completion = from_ensemble(
        values,
        _groups(parameters, columns, len(still)),
        _bounds(parameters, columns, clipped),
        fixed=len(still),
        coordinates=_coordinates(parameters, columns) if completed else None,
        completed=completed,
        transformed=transformed,
    )
    del values
    release_memory()
    return Space(parameters, columns, clipped, latent), completion, missed


def _groups(parameters: Parameters, columns: Ints, still: int) -> Ints:
    """The last `still` columns form a group of their own."""
    groups = pd.factorize(parameters.table["pargp"].iloc[columns[: len(columns) - still]])[0]
    return np.r_[groups, np.full(still, groups.max(initial=-1) + 1)]


def _bounds(parameters: Parameters, columns: Ints, clipped: bool) -> tuple[Floats, Floats]:
    if not clipped:
        return np.full(len(columns), -np.inf), np.full(len(columns), np.inf)
    lower, upper = (parameters.transform(bound[columns], columns) for bound in parameters.bounds)
    return lower, upper


def _coordinates(parameters: Parameters, columns: Ints) -> Floats:
    return parameter_places(parameters)[["x", "y", "z", "time"]].to_numpy(float)[columns]
