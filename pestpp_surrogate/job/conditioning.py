"""Turns tables, weights and settings into the arrays that the numerical methods take."""

import fnmatch
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..errors import Faults
from ..inverse.likelihood import Likelihood
from ..inverse.problem import Measurements, Members, Problem
from ..pest.control import ControlFile
from ..pest.noise import Noise, root_of
from ..pest.observations import Observations
from ..settings import Settings
from .pool import Space


@dataclass(frozen=True)
class Extras:
    """What our own settings add to the control file; the arrays cover all observations."""

    measurements: Measurements
    model_error_variance: Floats
    log: Mask
    root: Mask


def load_extras(control: ControlFile, settings: Settings) -> Extras:
    faults, parameters, table = Faults(), control.parameters, control.observations.table

    def by_observation(patterns: Mapping[str, object], default: object, setting: str) -> np.ndarray:
        values = np.full(len(table), default, dtype=object)
        for pattern, value in patterns.items():
            hits = {
                *fnmatch.filter([*table.index, *table["obgnme"].unique()], pattern.lower()),
                pattern.lower(),
            }
            chosen = table.index.isin(hits) | table["obgnme"].isin(hits).to_numpy()
            values[chosen] = value
            if not chosen.any():
                faults.add(
                    f"setting {setting}: '{pattern}' matches no observation or group. Correct it."
                )
        return values

    kinds = by_observation(settings.transforms, "", "transforms")
    variance = settings.model_error_variance
    patterns, otherwise = (variance, 0.0) if isinstance(variance, dict) else ({}, variance)
    variances = by_observation(patterns, otherwise, "model_error_variance")
    negative = (kinds != "") & (table["obsval"] < 0) & (table["weight"] > 0)
    faults.name(
        table.index[negative],
        "setting transforms",
        "negative observed values",
        "Leave them untransformed.",
    )

    given = {name.lower(): measurement for name, measurement in settings.measurements.items()}
    adjustable = parameters.names[parameters.adjustable]
    faults.name(
        set(given) - set(adjustable),
        "setting measurements",
        "not adjustable parameters",
        "Correct the names.",
    )
    columns = np.flatnonzero(adjustable.isin(given))
    values, sd = (
        np.array([getattr(given[n], key) for n in adjustable[columns]]) for key in ("value", "sd")
    )
    wrong = parameters.is_log[parameters.adjustable[columns]] & (values <= 0)
    faults.name(
        adjustable[columns[wrong]],
        "setting measurements",
        "log parameters that are not positive",
        "Give native values.",
    )
    faults.stop_if_any()
    measurements = Measurements(
        columns, parameters.transform(values, parameters.adjustable[columns]), sd
    )
    return Extras(measurements, variances.astype(float), kinds == "log", kinds == "sqrt")


@dataclass(frozen=True)
class Conditioning:
    """The inverse problem under one set of observed values and weights."""

    space: Space
    observations: Observations
    noise: Noise
    weights: Floats
    extras: Extras

    @cached_property
    def weighted(self) -> Ints:
        return np.flatnonzero(self.weights > 0)

    @cached_property
    def problem(self) -> Problem:
        space = self.space
        lower, upper = (
            space.parameters.transform(bound[space.columns], space.columns)
            if space.clipped
            else np.full(len(space.columns), far)
            for bound, far in zip(space.parameters.bounds, (-np.inf, np.inf), strict=True)
        )
        return Problem(
            space.expansion, space.groups, lower, upper, space.frozen, self.extras.measurements
        )

    @property
    def error_sd(self) -> Floats:
        """What each weight, with the model error, amounts to; NaN for no weight."""
        sd = np.full(len(self.weights), np.nan)
        variance = (
            self.weights[self.weighted] ** -2.0 + self.extras.model_error_variance[self.weighted]
        )
        sd[self.weighted] = np.sqrt(variance)
        return sd

    def members(
        self, places: Ints, anchors: Floats, is_map: Mask, randomized: bool = True
    ) -> Members:
        """Members for these places in the pool. `anchors` holds their prior latent vectors, and is
        overwritten. Each place has the same perturbations whenever it is asked for."""
        observations, weighted = self.observations, self.weighted
        found, frozen = self.extras.measurements, self.space.frozen
        drawn = ~is_map & randomized
        targets = np.where(
            drawn[:, None], self.noise.targets(observations, places), observations["obsval"]
        )
        lower, upper = (limits[:, weighted] for limits in observations.satisfying(targets))
        normal = drawn[:, None] * np.array(
            [
                np.random.default_rng([self.noise.seed, 3, p]).standard_normal(
                    len(weighted) + len(found.sd)
                )
                for p in places
            ]
        )
        likelihood = Likelihood(
            self.weights[weighted], lower, upper, self._correlated((lower == upper).all(axis=0))
        )
        if (variance := self.extras.model_error_variance[weighted]).any():
            likelihood = likelihood.with_independent_error(variance, normal[:, : len(weighted)])
        # Centred anchors keep their spread, and add no sampling error to the mean.
        if drawn.sum() >= 10:
            anchors -= (drawn / drawn.sum()) @ anchors * ~frozen
        anchors[~drawn] *= frozen
        return Members(
            places,
            anchors,
            likelihood,
            found.values + normal[:, len(weighted) :] * found.sd,
            is_map,
        )

    def _correlated(self, is_equality: Mask) -> list[tuple[Ints, Floats]]:
        place = np.full(len(self.weights), -1)
        place[self.weighted[is_equality]] = np.flatnonzero(is_equality)
        blocks = []
        for columns, correlation in self.noise.correlated:
            kept = place[columns] >= 0
            if kept.sum() > 1:
                blocks.append((place[columns[kept]], root_of(correlation[np.ix_(kept, kept)])))
        return blocks
