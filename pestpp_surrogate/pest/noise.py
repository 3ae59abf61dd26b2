"""Measurement noise, which is an input apart from the weights, for every realization."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask, root_of
from ..errors import InputError, noted, some
from ..text import locate
from .control import ControlFile
from .covariance import read_covariance
from .draws import PestStream
from .ensembles import columns_of, read_input_ensemble
from .observations import Observations
from .prior import BASE, StatedPrior

_WIDE_DISAGREEMENT = 3.0
"""The factor between 1 / weight and a stated noise sd that earns a note. It makes a group's part of
phi wrong by about a decade, which neither rounding nor a small noise ensemble does."""
_OFF_CENTRE = 3.0
"""How many of its sd the mean of a noise ensemble may lie from obsval without a note. Sampling
error stays far below this, even with a handful of rows."""
_ROUNDING = 1e-9
"""The share of their size by which copies of one value may differ, after some arithmetic."""


@dataclass(frozen=True)
class Noise:
    weights: Floats
    """Of all observations; `obscov` can lower them."""
    sd: Floats
    correlated: list[tuple[Ints, Floats]]
    """Observations whose noise is correlated, with their correlation matrix."""
    seed: int
    rows: dict[int, Floats] = field(default_factory=dict)
    """Observed values plus noise, by position in the prior, as far as the inputs fix them."""
    sample: Floats | None = None
    """A supplied ensemble, whose mean and covariance further draws follow."""
    description: str = ""
    files: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    is_stated: Mask = field(default_factory=lambda: np.zeros(0, bool))
    """Where a positive sd comes from `standard_deviation`, `obscov` or `ies_obs_en`, and not from
    1 / weight. Never for an observation with no weight. If it is not given: nowhere."""
    stated_sd: Floats = field(default_factory=lambda: np.zeros(0))
    """That sd, and 0 elsewhere. Unlike `sd`, it is kept under `ies_no_noise(true)`."""
    centre: Floats | None = None
    """The values that are fitted, if a supplied ensemble is far from some obsval."""
    is_unsupplied: Mask | None = None
    """Where `sample` has no spread, so that the noise is drawn as if there were no such file."""

    def __post_init__(self) -> None:
        if not len(self.stated_sd):
            object.__setattr__(self, "stated_sd", np.zeros(len(self.sd)))
        if not len(self.is_stated):
            object.__setattr__(self, "is_stated", self.stated_sd > 0)

    @property
    def is_noiseless(self) -> bool:
        """Whether all realizations fit the very same values, which understates their spread."""
        return not self.sd.any()

    def targets(self, observations: Observations, places: Ints) -> Floats:
        """Observed values plus noise: a row of all observations for each position in the prior."""
        rows = np.empty((len(places), len(self.sd)))
        drawn = []
        for row, place in enumerate(places.tolist()):
            rng = np.random.default_rng([self.seed, 2, place])
            if place in self.rows:
                rows[row] = self.rows[place]
            elif self.sample is None:
                rows[row] = rng.standard_normal(len(self.sd))
                drawn.append(row)
            else:
                mix = rng.standard_normal(len(self.sample)) / np.sqrt(max(len(self.sample) - 1, 1))
                mixed = (mix - mix.mean() + 1 / len(mix)) @ self.sample
                rows[row] = self.completed(observations, mixed, place)
        if drawn:
            rows[drawn] = self.from_normal(observations, rows[drawn])
        return rows

    def completed(self, observations: Observations, supplied: Floats, place: int) -> Floats:
        """A supplied row, with noise drawn for the observations to which its file gives none."""
        if self.is_unsupplied is None:
            return supplied
        normal = np.random.default_rng([self.seed, 2, place, 1]).standard_normal((1, len(self.sd)))
        drawn = self.from_normal(observations, normal)[0] - observations["obsval"]
        return supplied + drawn * self.is_unsupplied

    def from_normal(self, observations: Observations, normal: Floats) -> Floats:
        for columns, correlation in self.correlated:
            normal[:, columns] = normal[:, columns] @ root_of(correlation).T
        values = observations["obsval"] + normal * self.sd
        bounded = np.fmin(np.fmax(values, observations["lower_bound"]), observations["upper_bound"])
        return np.where(self.sd > 0, bounded, values)


def load_noise(
    control: ControlFile, stream: PestStream, seed: int, prior: StatedPrior | None
) -> Noise:
    """From `ies_obs_en`, else `obscov`, else `standard_deviation`, else the weights. Without a
    prior the files are only checked."""
    observations, options = control.observations, control.options
    if name := options.text("obscov"):
        noise = _from_obscov(control, seed, locate(control.folder, name))
    else:
        noise = _from_columns(control, seed)
    weighted = np.flatnonzero(noise.weights > 0)
    if options.flag("ies_no_noise"):
        if options.text("ies_obs_en") or options.text("obscov"):
            raise InputError(
                f"{control.path}: ies_no_noise(true) contradicts ies_obs_en or obscov. Remove one."
            )
        note = "ies_no_noise(true) leaves the data unperturbed, which understates the spread."
        noise = replace(noise, sd=0 * noise.sd, description="none", notes=[*noise.notes, note])
    elif name := options.text("ies_obs_en"):
        noise = _supplied(control, noise, locate(control.folder, name), prior)
    elif prior is not None:
        order = observations.group_order if options.flag("ies_group_draws") else None
        normal = np.zeros((prior.size, len(noise.sd)))
        normal[:, weighted] = stream.normal(
            prior.size, observations.table["obgnme"].iloc[weighted], order
        )
        noise = replace(noise, rows=dict(enumerate(noise.from_normal(observations, normal))))
        noise.rows.pop(prior.base, None)
    if prior is not None and prior.base >= 0 and not options.flag("ies_no_noise"):
        noise.rows.setdefault(prior.base, observations["obsval"])
    notes = [*noise.notes, *_overruled_columns(control, noise), *_disagreement(observations, noise)]
    return replace(noise, notes=notes)


def _disagreement(observations: Observations, noise: Noise) -> list[str]:
    """A note on the groups whose median of weight x stated sd is far from 1."""
    ratios = pd.Series(noise.weights[noise.is_stated] * noise.stated_sd[noise.is_stated])
    by_group = ratios.groupby(observations.table["obgnme"].to_numpy()[noise.is_stated]).median()
    sides = []
    for side, factors in (("smaller", by_group), ("larger", 1 / by_group)):
        wide = factors[factors > _WIDE_DISAGREEMENT].sort_values(ascending=False)
        if len(wide):
            listed = some(f"{group} ({factor:,.0f} times)" for group, factor in wide.items())
            sides.append(f"1 / weight is {side} than the noise sd in {listed}")
    return [f"Weights and stated noise disagree: {'; '.join(sides)}."] if sides else []


def _from_obscov(control: ControlFile, seed: int, path: Path) -> Noise:
    observations = control.observations
    weights = observations["weight"].copy()
    weighted = np.flatnonzero(weights > 0)
    table = observations.table.iloc[weighted]
    groups = pd.factorize(table["obgnme"])[0] if control.options.flag("ies_group_draws") else None
    found = read_covariance(path, control.folder, table.index, groups)
    absent = np.isnan(found.sd)
    if absent.all():
        raise InputError(f"{path}: names no weighted observation. Check that it is the obscov.")
    sd = np.zeros(len(weights))
    sd[weighted] = np.where(absent, 0.0, found.sd)
    with np.errstate(divide="ignore"):
        highest = np.where(absent, 0.0, 1 / found.sd)
    lowered = ~absent & (highest < weights[weighted]) & ~np.isclose(highest, weights[weighted])
    weights[weighted] = np.minimum(weights[weighted], highest)
    notes = [
        *found.notes,
        *noted(
            f"Observations that get weight 0, since {path.name} lacks them", table.index[absent]
        ),
        *noted(f"Weights that {path.name} lowers to 1 / sd", table.index[lowered]),
        *noted(
            f"Observations with no noise, by an sd of 0 in {path.name}", table.index[found.sd == 0]
        ),
    ]
    return Noise(
        weights,
        sd,
        [(weighted[columns], correlation) for columns, correlation in found.blocks],
        seed,
        description=f"Gaussian, with the covariance in {path.name}",
        files=found.files,
        notes=notes,
        stated_sd=sd,
    )


def _from_columns(control: ControlFile, seed: int) -> Noise:
    observations, options = control.observations, control.options
    weights = observations["weight"].copy()
    column = np.where(weights > 0, observations["standard_deviation"], np.nan)
    stated = np.where(column > 0, column, 0.0)
    sd = np.divide(1, weights, out=stated.copy(), where=(weights > 0) & (stated == 0))
    source = "standard_deviation, else 1 / weight" if stated.any() else "1 / weight"
    has_column = np.isfinite(observations["standard_deviation"]).any()
    is_asked_for = "ies_no_noise" in options.stated or options.flag("ies_use_mda")
    if not (has_column or is_asked_for or options.text("ies_obs_en")):
        source += " (pestpp-ies would add none)"
    notes = []
    if not options.text("ies_obs_en"):
        for wrong, what in ((column < 0, "negative"), (column == 0, "0")):
            notes += noted(
                f"standard_deviation is {what} for {wrong.sum():,} weighted observation(s), so "
                "their noise sd is 1 / weight",
                observations.names[wrong],
            )
    description = f"independent Gaussians, with sd = {source}"
    return Noise(weights, sd, [], seed, description=description, notes=notes, stated_sd=stated)


def _overruled_columns(control: ControlFile, noise: Noise) -> list[str]:
    observations, options = control.observations, control.options
    source = "ies_obs_en" if options.text("ies_obs_en") else "obscov"
    columns = ["standard_deviation"] if options.text(source) else []
    if source == "ies_obs_en":
        columns += ["lower_bound", "upper_bound"]
    weighted = observations["weight"] > 0
    if noise.is_unsupplied is not None and not options.text("obscov"):
        weighted &= ~noise.is_unsupplied
    return noted(
        f"Columns of the observation data that are not used, since {source} gives the noise",
        (column for column in columns if np.isfinite(observations[column][weighted]).any()),
    )


def _supplied(control: ControlFile, noise: Noise, path: Path, prior: StatedPrior | None) -> Noise:
    observations = control.observations
    by_realization = control.options.flag("ies_csv_by_reals")
    ensemble, file_notes = read_input_ensemble(path, by_realization, observations.names)
    weighted = noise.weights > 0
    values = np.tile(observations["obsval"], (len(ensemble), 1))
    values[:, weighted] = columns_of(
        ensemble, observations.names[weighted], path, "weighted observations"
    )
    rows, notes = {}, [*noise.notes, *file_notes]
    if prior is not None:
        found = ensemble.index.get_indexer(pd.Index(prior.labels))
        needed = [place for place in range(prior.size) if place != prior.base]
        if (found[needed] >= 0).all():
            rows = {place: values[at] for place, at in enumerate(found) if at >= 0}
        elif len(ensemble) >= prior.size:
            # The added base has no noise, unless the file has a base of its own.
            by_position = range(prior.size) if BASE in ensemble.index else needed
            rows = {place: values[place] for place in by_position}
            notes.append(
                f"{path.name} pairs with the prior by position, since their labels differ."
            )
        else:
            raise InputError(
                f"{path}: {len(ensemble)} rows cannot pair with {prior.size} prior realizations. "
                "Give it a row for each, or lower ies_num_reals."
            )
    sd = values.std(axis=0, ddof=int(len(values) > 1)) * weighted
    mean, observed = values.mean(axis=0), observations["obsval"]
    varies = weighted & (np.ptp(values, axis=0) > _ROUNDING * np.abs(mean))
    is_unsupplied = weighted & ~varies
    is_off = (np.abs(mean - observed) > _OFF_CENTRE * sd) & ~np.isclose(mean, observed, atol=0)
    notes += noted(
        f"Observations whose values in {path.name} are fitted, although they are far from obsval",
        observations.names[is_off],
        "The file should hold observed values plus noise.",
    )
    description = f"{len(values):,} realizations from {path.name}"
    if is_unsupplied.any():
        description += f"; where they are all alike, {noise.description}"
        notes += noted(
            f"{path.name} holds no noise for {is_unsupplied.sum():,} of {weighted.sum():,} "
            "weighted observations, which would understate the spread, so it is drawn for",
            observations.names[is_unsupplied],
            "For no noise at all, put ies_no_noise(true) in place of ies_obs_en.",
        )
    noise = replace(
        noise,
        notes=notes,
        sd=np.where(varies, sd, noise.sd),
        is_stated=varies | noise.is_stated,
        stated_sd=np.where(varies, sd, noise.stated_sd),
        sample=values,
        centre=np.where(is_off, mean, observed) if is_off.any() else None,
        is_unsupplied=is_unsupplied if is_unsupplied.any() else None,
        description=description,
        files=[*noise.files, path],
    )
    base = -1 if prior is None else prior.base
    for place in rows.keys() - {base}:
        rows[place] = noise.completed(observations, rows[place], place)
    return replace(noise, rows=rows)
