"""The prior: its KL expansion, and an endless pool of labelled realizations.

The pool starts with the ensemble that pestpp-ies would run, goes on with the rest of a supplied
ensemble, and then draws from the expansion. A realization's place in it never changes.
"""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..errors import Faults, InputError, refuse
from ..surrogate.expansion import Block, Expansion, balanced_scale
from ..text import locate
from .control import ControlFile
from .covariance import read_covariance
from .draws import PestStream
from .ensembles import columns_of, read_ensemble
from .parameters import Parameters

BASE = "base"
_ROWS_AT_ONCE = 32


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
        for part in _in_parts(len(rows)):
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
            [self.latent(self.native(latent[part])) for part in _in_parts(len(latent))]
        )

    def native(self, latent: Floats) -> Floats:
        rows = np.empty((len(latent), len(self.parameters.names)))
        for part in _in_parts(len(latent)):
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
        for part in _in_parts(len(places)):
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


def load_prior(
    control: ControlFile, stream: PestStream, seed: int, given: pd.DataFrame | None = None
) -> Prior:
    """From `given`, else `ies_par_en`, else `parcov`, else standard deviations and bounds."""
    options = control.options
    if options.count("ies_num_reals") < 1:
        raise InputError(f"{control.path}: ies_num_reals is below 1. Raise it.")
    if given is not None:
        return _supplied(control, given, "the given ensemble", seed, [])
    if name := options.text("ies_par_en"):
        path = locate(control.folder, name)
        ensemble = read_ensemble(path, options.flag("ies_csv_by_reals"))
        return _supplied(control, ensemble, path.name, seed, [path])
    return _drawn(control, stream, seed)


def parameter_rows(parameters: Parameters, ensemble: pd.DataFrame, where: object) -> Floats:
    """Native rows of all parameters. Fixed columns are optional, tied and unknown ones ignored."""
    faults = Faults()
    rows = np.tile(parameters["parval1"], (len(ensemble), 1))
    fixed = parameters.where("fixed")
    fixed = fixed[parameters.names[fixed].isin(ensemble.columns)]
    for columns in (parameters.adjustable, fixed):
        for part in _in_parts(len(columns), 50_000):
            with faults.gathering():
                names = parameters.names[columns[part]]
                rows[:, columns[part]] = columns_of(ensemble, names, where, "adjustable parameters")
    wrong = np.flatnonzero(parameters.is_log & (rows.min(axis=0) <= 0))
    faults.name(
        (
            f"{parameters.names[c]} of realization {ensemble.index[rows[:, c].argmin()]}"
            for c in wrong
        ),
        where,
        "log parameters that are not positive",
        "The file must hold native values, not their logarithms.",
    )
    faults.stop_if_any()
    return parameters.settle(rows, clip=False)


def _supplied(
    control: ControlFile, ensemble: pd.DataFrame, source: str, seed: int, files: list[Path]
) -> Prior:
    parameters, options = control.parameters, control.options
    rows = parameter_rows(parameters, ensemble, files[0] if files else source)
    labels, count = list(ensemble.index), len(ensemble)
    restarting = bool(options.text("ies_restart_obs_en"))
    clipped = options.flag("ies_enforce_bounds")
    parameters.settle(rows, clipped and not restarting)

    # A fixed column that the ensemble holds constant replaces parval1, as it does in pestpp-ies.
    steady = np.setdiff1d(parameters.where("fixed"), parameters.fixed_that_vary(rows))
    initial = parameters["parval1"].copy()
    initial[steady] = rows[0, steady]
    parameters = Parameters(
        parameters.table.assign(parval1=initial),
        parameters.group_order,
        parameters.enforce_tied_bounds,
    )
    space = sampled_space(parameters, rows, clipped)
    if count < 3 or space.frozen.all():
        raise InputError(
            f"{source}: {count} realizations are too few or too alike to be a prior. Draw more."
        )

    size = (
        min(count, options.count("ies_num_reals")) if "ies_num_reals" in options.stated else count
    )
    if options.flag("ies_include_base") and not restarting and BASE not in labels[:size]:
        if BASE in labels:
            rows = np.delete(rows, labels.index(BASE), axis=0)
            labels.remove(BASE)
        rows = np.insert(rows, size - 1, initial, axis=0)
        labels.insert(size - 1, BASE)
    notes = ["parcov is not used, since an ensemble is supplied."] if options.text("parcov") else []
    description = f"{count:,} realizations from {source} ({space.expansion.terms:,} KL terms)"
    return Prior(space, labels, rows, size, seed, description, count, files, notes)


def sampled_space(parameters: Parameters, rows: Floats, clipped: bool) -> Space:
    """The space spanned by native rows, with any fixed parameters that differ among them."""
    adjustable, varied = parameters.adjustable, parameters.fixed_that_vary(rows)
    groups = _group_numbers(parameters)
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


def _drawn(control: ControlFile, stream: PestStream, seed: int) -> Prior:
    parameters, options = control.parameters, control.options
    adjustable = parameters.adjustable
    table = parameters.table.iloc[adjustable]
    by_group = options.flag("ies_group_draws")
    groups = _group_numbers(parameters)
    mean, lower, upper = (
        parameters.transform(parameters[column][adjustable], adjustable)
        for column in ("parval1", "parlbnd", "parubnd")
    )
    if name := options.text("parcov"):
        path = locate(control.folder, name)
        found = read_covariance(path, control.folder, table.index, groups if by_group else None)
        refuse(table.index[np.isnan(found.sd)], path, "missing adjustable parameters", "Add them.")
        sd, correlated, files, notes = found.sd, found.blocks, found.files, found.notes
        description = f"Gaussian, with the covariance in {path.name}"
    else:
        if not 0 < options.number("par_sigma_range") < np.inf:
            raise InputError(f"{control.path}: par_sigma_range is not positive. The default is 4.")
        stated = table.get("standard_deviation", pd.Series(0.0, table.index)).to_numpy(float)
        sd = np.where(stated > 0, stated, (upper - lower) / options.number("par_sigma_range"))
        correlated, files, notes = [], [], []
        source = "standard_deviation or the bounds" if (stated > 0).any() else "the bounds"
        description = f"independent Gaussians, with sd from {source}"

    scale = balanced_scale(sd, groups)
    relative = sd / scale
    blocks = [
        Block.from_covariance(columns, correlation * np.outer(relative[columns], relative[columns]))
        for columns, correlation in correlated
    ]
    size = options.count("ies_num_reals")
    draws = stream.normal(size, table["pargp"], parameters.group_order if by_group else None)
    alone = np.ones(len(mean), bool)
    for block in blocks:
        assert block.modes is not None
        alone[block.columns] = False
        draws[:, block.columns] = draws[:, block.columns] @ block.modes.T * block.sd @ block.modes
        draws[:, block.columns] /= relative[block.columns]
    if alone.any():
        blocks.append(Block(np.flatnonzero(alone), relative[alone]))
    clipped = options.flag("ies_enforce_bounds")
    space = Space(parameters, adjustable, groups, Expansion(mean, scale, blocks), clipped)
    rows, labels = (
        parameters.complete(mean + draws * sd, adjustable, clipped),
        list(map(str, range(size))),
    )
    if options.flag("ies_include_base"):
        rows[-1], labels[-1] = parameters["parval1"], BASE
    return Prior(space, labels, rows, size, seed, description, 0, files, notes)


def _group_numbers(parameters: Parameters) -> Ints:
    return pd.factorize(parameters.table["pargp"].iloc[parameters.adjustable])[0]


def _in_parts(count: int, size: int = _ROWS_AT_ONCE) -> list[slice]:
    """Bounds the temporary copies, which matter at a million parameters."""
    return [slice(first, first + size) for first in range(0, count, size)]
