"""The prior: its KL expansion, and an endless pool of labelled realizations.

The pool starts with the ensemble that pestpp-ies would run, goes on with the rest of a supplied
ensemble, and then draws from the expansion. A realization's place in it never changes.
"""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from ..arrays import Floats, Ints, Mask, in_parts
from ..pest.parameters import Parameters
from ..pest.prior import BASE, StatedPrior, group_numbers
from ..surrogate.expansion import Block, Expansion, balanced_scale


@dataclass(frozen=True)
class Space:
    """Links rows of all parameters, in native units, to latent vectors."""

    parameters: Parameters
    columns: Ints
    """The parameters that vary: the adjustable ones, then fixed ones that an ensemble varies."""
    groups: Ints
    expansion: Expansion
    clipped: bool

    @property
    def frozen(self) -> Mask:
        frozen = np.zeros(self.expansion.terms, bool)
        for span, block in self.expansion.spans():
            frozen[span] = block.columns[0] >= len(self.parameters.adjustable)
        return frozen

    def latent(self, rows: Floats) -> Floats:
        latent = np.empty((len(rows), self.expansion.terms))
        for part in in_parts(len(rows)):
            values = self.parameters.transform(rows[part, self.columns], self.columns)
            latent[part] = self.expansion.project(values)
        return latent

    def share_beyond(self, row: Floats, latent: Floats) -> float:
        """Of a native row's squared distance from the mean, the part that `latent` leaves out."""
        expansion = self.expansion
        anomaly = self.parameters.transform(row[self.columns], self.columns) - expansion.mean
        whole = np.sum((anomaly / expansion.scale) ** 2)
        return float(1 - np.sum((latent * expansion.sd) ** 2) / whole) if whole else 0.0

    def within_bounds(self, latent: Floats) -> Floats:
        """The latent vectors of the rows that these become."""
        return np.concatenate(
            [self.latent(self.native(latent[part])) for part in in_parts(len(latent))]
        )

    def native(self, latent: Floats) -> Floats:
        rows = np.empty((len(latent), len(self.parameters.names)))
        for part in in_parts(len(latent)):
            values = self.expansion.expand(latent[part])
            rows[part] = self.parameters.complete(values, self.columns, self.clipped)
        return rows


@dataclass(frozen=True)
class Prior:
    space: Space
    labels: list[str]
    rows: Floats
    size: int
    """Of the ensemble that pestpp-ies would run."""
    seed: int
    description: str
    supplied: int = 0
    """How many realizations the expansion rests on, if it rests on an ensemble."""
    files: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @cached_property
    def place_of(self) -> dict[str, int]:
        return {label: place for place, label in enumerate(self.labels)}

    @property
    def base(self) -> int:
        """The place of `base`, or -1."""
        return self.place_of.get(BASE, -1)

    def in_order_of_use(self, start: int, count: int) -> Ints:
        """Places in the pool, with `base` moved to the front so that it is never left out."""
        turn = np.arange(start, start + count)
        return np.where(turn > self.base, turn, np.where(turn == 0, self.base, turn - 1))

    def label(self, place: int) -> str:
        if place < len(self.labels):
            return self.labels[place]
        label = f"draw_{place}" if self.supplied else str(place)
        while label in self.place_of:
            label += "_"
        return label

    def latent(self, places: Ints) -> Floats:
        latent = np.empty((len(places), self.space.expansion.terms))
        for part in in_parts(len(places)):
            latent[part] = self.space.latent(self.native(places[part]))
        return latent

    def native(self, places: Ints) -> Floats:
        rows = self.rows[places.clip(max=len(self.rows) - 1)]
        for row, place in zip(rows, places, strict=True):
            if place >= len(self.rows):
                # One row at a time, so that its bits do not depend on its company.
                rng = np.random.default_rng([self.seed, 1, place])
                row[:] = self.space.native(rng.standard_normal((1, self.space.expansion.terms)))[0]
        return rows


def sampled_space(parameters: Parameters, rows: Floats, clipped: bool) -> Space:
    """The space spanned by native rows, with any fixed parameters that differ among them."""
    adjustable, varied = parameters.adjustable, parameters.fixed_that_vary(rows)
    groups = group_numbers(parameters)
    free = Expansion.from_samples(parameters.transform(rows[:, adjustable], adjustable), groups)
    if not len(varied):
        return Space(parameters, adjustable, groups, free, clipped)
    held = Expansion.from_samples(rows[:, varied], np.zeros(len(varied), int))
    block = Block(len(adjustable) + np.arange(len(varied)), held.blocks[0].sd, held.blocks[0].modes)
    both = Expansion(
        np.r_[free.mean, held.mean], np.r_[free.scale, held.scale], [*free.blocks, block]
    )
    groups = np.r_[groups, np.full(len(varied), groups.max() + 1)]
    return Space(parameters, np.r_[adjustable, varied], groups, both, clipped)


def expanded(stated: StatedPrior, seed: int) -> Prior:
    parameters, description = stated.parameters, stated.description
    if stated.gaussian is None:
        assert stated.ensemble is not None
        space = sampled_space(parameters, stated.ensemble, stated.clipped)
        description += f" ({space.expansion.terms:,} KL terms)"
    else:
        gaussian, groups = stated.gaussian, group_numbers(parameters)
        scale = balanced_scale(gaussian.sd, groups)
        relative = gaussian.sd / scale
        blocks, alone = [], np.ones(len(scale), bool)
        for columns, correlation in gaussian.correlated:
            covariance = correlation * np.outer(relative[columns], relative[columns])
            blocks.append(Block.from_covariance(columns, covariance))
            alone[columns] = False
        if alone.any():
            blocks.append(Block(np.flatnonzero(alone), relative[alone]))
        expansion = Expansion(gaussian.mean, scale, blocks)
        space = Space(parameters, parameters.adjustable, groups, expansion, stated.clipped)
    shared = (stated.labels, stated.rows, stated.size, seed, description, stated.supplied)
    return Prior(space, *shared, stated.files, stated.notes)
