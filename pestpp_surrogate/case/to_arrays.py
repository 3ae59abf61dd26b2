"""Turns the observations, their weights and our settings into the arrays of an inverse problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.sparse.csgraph

from ..arrays import Floats, Ints, Mask
from ..errors import Faults
from ..inverse.layout import Layout
from ..inverse.problem import Data, Measurements, Problem
from ..pest.noise import Noise
from ..pest.observations import Observations
from ..pest.parameters import Parameters
from ..pest.places import observation_places
from ..pest.validation import held_back
from ..settings import Limit, Settings
from .pool import Pool

_SAMPLING_ERROR = 1.5
"""A noise ensemble gives its sd only so well; within this factor, it agrees with the weights."""


@dataclass(frozen=True)
class Extras:
    """What our own settings add to the control file. The arrays cover all observations."""

    measurements: Measurements
    """Its columns are among all parameters."""
    model_error_variance: Floats
    transforms: np.ndarray
    """The stated one, or an empty text."""
    validation: Mask | bool = False
    """The measurements that are held back, to score forecasts on."""
    limits: dict[str, Limit] = field(default_factory=dict)
    """By the name of a forecast."""


def load_extras(parameters: Parameters, observations: Observations, settings: Settings) -> Extras:
    faults, table = Faults(), observations.table

    def by_observation(patterns: Mapping[str, object], default: object, setting: str) -> np.ndarray:
        values = np.full(len(table), default, dtype=object)
        for pattern, value in patterns.items():
            chosen = observations.matching(pattern)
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
    with faults.gathering():
        validation = held_back(observations, settings.validation)

    with faults.gathering():
        limited = limits_by_name(observations, settings.limits, observations["weight"] == 0)

    given = {name.lower(): measurement for name, measurement in settings.measurements.items()}
    adjustable, where = parameters.names[parameters.adjustable], "setting measurements"
    faults.name(
        set(given) - set(adjustable), where, "not adjustable parameters", "Correct the names."
    )
    columns = parameters.adjustable[adjustable.isin(given)]
    values = np.array([given[name].value for name in parameters.names[columns]])
    sd = np.array([given[name].sd for name in parameters.names[columns]])
    wrong = parameters.names[columns[parameters.is_log[columns] & (values <= 0)]]
    faults.name(wrong, where, "log parameters that are not positive", "Give native values.")
    faults.stop_if_any()
    measurements = Measurements(columns, parameters.transform(values, columns), sd)
    return Extras(measurements, variances.astype(float), kinds, validation, limited)


def limits_by_name(
    observations: Observations, limits: dict[str, Limit], is_forecast: Mask
) -> dict[str, Limit]:
    """Where patterns overlap, the last one counts."""
    faults, found = Faults(), dict[str, Limit]()
    for pattern, limit in limits.items():
        matched, fault = observations.matching(pattern), f"setting limits: '{pattern}'"
        if not matched.any():
            faults.add(f"{fault} matches no observation or group. Correct it.")
        elif not (matched & is_forecast).any():
            faults.add(f"{fault} has a weight. Name a forecast, with weight 0.")
        if limit.lowest is None and limit.highest is None:
            faults.add(f"{fault} has no limit. Give lowest, highest or both.")
        found |= dict.fromkeys(observations.names[matched & is_forecast], limit)
    faults.stop_if_any()
    return found


@dataclass(frozen=True)
class ErrorSizes:
    sd: Floats
    """Of each observation's error in the likelihood."""
    scale: float = 1.0
    """The size of the weights, over all observations with a stated noise."""
    emphasis: Floats | float = 1.0
    """The factor by which the user's balance of weights would fit each closer than `sd`."""
    noise_factor: Floats | float = 1.0
    """On the draws of the noise: what comes from 1 / weight is scaled as the weights are."""


def error_sizes(
    noise: Noise, weights: Floats, rescaled: bool, families: Ints | None = None
) -> ErrorSizes:
    """Weights are often set only to balance groups. A stated noise sd sets their size, for the
    observations of its own family:

        sd = max(c / weight, stated sd),    c = the family's median of weight * stated sd.

    Half of a family or more is then fitted to its noise, and those that the user has weighted less
    than the rest keep that lesser say. So does a whole family whose weights are looser than its
    noise: its c moves towards that of all data, by no more than that factor. A family that
    states no noise has c = 1. With no `families`, all are of one.
    """
    sd = np.divide(1.0, weights, out=np.full(len(weights), np.nan), where=weights > 0)
    stated = noise.is_stated & (weights > 0)
    if not (rescaled and stated.any()):
        return ErrorSizes(sd)
    slack = _SAMPLING_ERROR if noise.sample is not None else 1 + 1e-4
    logs = pd.Series(np.log(np.where(stated, weights * noise.stated_sd, np.nan)))

    def size(median_log: Any) -> Floats:
        return np.exp(np.where(np.abs(median_log) >= np.log(slack) / 2, median_log, 0.0))

    by_family = logs.groupby(np.zeros(len(sd)) if families is None else families)
    overall, own = float(size(logs.median())), size(by_family.transform("median"))
    scale = np.maximum(own, np.minimum(overall, 1 / own))
    used = np.where(noise.stated_sd > slack * scale * sd, noise.stated_sd, scale * sd)
    balanced = np.where(by_family.transform("count") > 0, np.minimum(scale, overall), 1.0) * sd
    return ErrorSizes(used, overall, used / balanced, np.where(noise.is_stated, 1.0, scale))


def layout_of(observations: Observations) -> tuple[Layout, np.ndarray]:
    """Also the name of each output's site. Groups that share a series, or whose names differ only
    by their site, as those of PstFrom do, form one family."""
    places = observation_places(observations)
    sites, groups = places["site"].to_numpy(object), observations.table["obgnme"].to_numpy(object)
    stems = [
        g.replace(s, "") if s in g and s != g else g for g, s in zip(groups, sites, strict=True)
    ]
    stem, series = pd.factorize(np.array(stems, object))[0], pd.factorize(places["series"])[0]
    links = scipy.sparse.csr_array((np.ones(len(stem)), (stem, series)))
    families = scipy.sparse.csgraph.connected_components(links @ links.T, directed=False)[1][stem]
    times, points = places["time"].to_numpy(float), places[["x", "y"]].to_numpy(float)
    return Layout(families, series, times, points), sites


def data_of(
    observations: Observations, noise: Noise, sizes: ErrorSizes, layout: Layout, extras: Extras
) -> Data:
    lower, upper = observations.satisfying(np.full(len(sizes.sd), np.nan))
    observed = observations["obsval"] if noise.centre is None else noise.centre
    return Data(
        observed=np.where(extras.validation, 0.0, observed),
        sd=sizes.sd,
        layout=layout,
        lower=lower,
        upper=upper,
        correlated=noise.correlated,
        model_error_variance=extras.model_error_variance,
        log=extras.transforms == "log",
        root=extras.transforms == "sqrt",
        free=extras.transforms == "",
        emphasis=sizes.emphasis,
    )


def problem_of(
    pool: Pool,
    observations: Observations,
    noise: Noise,
    data: Data,
    sizes: ErrorSizes,
    extras: Extras,
) -> Problem:
    def noisy_data(realizations: Ints) -> Floats:
        targets = noise.targets(observations, realizations)
        targets[:, extras.validation] = 0.0
        if np.all(sizes.noise_factor == 1):
            return targets
        return data.observed + (targets - data.observed) * sizes.noise_factor

    positions = pd.Index(pool.space.columns).get_indexer(extras.measurements.columns)
    measurements = replace(extras.measurements, columns=positions)
    return Problem(
        pool.space.latent,
        data,
        pool.values,
        noisy_data,
        seed=pool.seed,
        base=pool.base,
        measurements=measurements,
    )
