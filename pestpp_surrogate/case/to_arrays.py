"""Turns the observations, their weights and our settings into the arrays of an inverse problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..errors import Faults
from ..inverse.layout import Layout
from ..inverse.problem import Data, Measurements, Problem
from ..pest.noise import Noise
from ..pest.observations import Observations
from ..pest.parameters import Parameters
from ..pest.validation import held_back
from ..prior.sample_correlation import correlated_blocks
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
    priority: Floats | float = 1.0
    """The factor by which a weight is above the usual one: relative to the stated noise, or else to
    the other sites of its kind."""
    overweight: Floats | float = 1.0
    """That factor where no noise is stated, so that it is in `sd` already; otherwise 1."""
    noise_factor: Floats | float = 1.0
    """On the draws of the noise: what comes from 1 / weight is scaled as the weights are."""


def with_noise_of_the_likelihood(sizes: ErrorSizes, noise: Noise) -> ErrorSizes:
    """A low weight says that a datum is less certain than its stated noise, so its draws grow."""
    slack = _SAMPLING_ERROR if noise.sample is not None else 1 + 1e-4
    drawn = noise.sd * sizes.noise_factor
    is_low = (sizes.sd > slack * drawn) & (drawn > 0)
    factor = np.divide(sizes.sd, noise.sd, out=sizes.noise_factor + 0 * drawn, where=is_low)
    return replace(sizes, noise_factor=factor)


def draws_match(sizes: ErrorSizes, noise: Noise) -> bool:
    """Whether the noise that is drawn is the one that the likelihood allows."""
    ratios = (noise.sd * sizes.noise_factor / sizes.sd)[np.isfinite(sizes.sd)]
    return bool(np.all((ratios >= 1 / _SAMPLING_ERROR) & (ratios <= _SAMPLING_ERROR)))


def sampled_correlation(noise: Noise, layout: Layout) -> list[tuple[Ints, Floats]]:
    """Of the noise, as `ies_obs_en` or else `obscov` has it."""
    if noise.sample is None:
        return noise.correlated
    columns = np.flatnonzero(
        (noise.weights > 0) & (True if noise.is_unsupplied is None else ~noise.is_unsupplied)
    )
    blocks = correlated_blocks(
        noise.sample[:, columns], layout.series[columns], layout.times[columns]
    )
    return [(columns[own], correlation) for own, correlation in blocks]


def error_sizes(
    noise: Noise, weights: Floats, rescaled: bool, layout: Layout | None = None
) -> ErrorSizes:
    """Weights are often set only to balance groups. A stated noise sd sets their size, for the
    observations of its own family:

        sd = max(c / weight, stated sd),    c = the family's median of weight * stated sd.

    Half of a family or more is then fitted to its noise, and those that the user has weighted less
    than the rest keep that lesser say. So does a whole family whose weights are looser than its
    noise: its c moves towards that of all data, by no more than that factor. A family that
    states no noise has c = 1. With no `layout`, all are of one.
    """
    sd = np.divide(1.0, weights, out=np.full(len(weights), np.nan), where=weights > 0)
    stated = noise.is_stated & (weights > 0)
    layout = layout or Layout.unknown(np.zeros(len(sd), int))
    overweight = _over_other_sites(np.where(stated, 0.0, weights), layout)
    if not (rescaled and stated.any()):
        return ErrorSizes(sd, priority=overweight, overweight=overweight)
    slack = _SAMPLING_ERROR if noise.sample is not None else 1 + 1e-4
    logs = pd.Series(np.log(np.where(stated, weights * noise.stated_sd, np.nan)))

    def size(median_log: Any) -> Floats:
        return np.exp(np.where(np.abs(median_log) >= np.log(slack) / 2, median_log, 0.0))

    by_family = logs.groupby(layout.families)
    overall, own = float(size(logs.median())), size(by_family.transform("median"))
    scale = np.maximum(own, np.minimum(overall, 1 / own))
    used = np.where(noise.stated_sd > slack * scale * sd, noise.stated_sd, scale * sd)
    balanced = np.where(by_family.transform("count") > 0, np.minimum(scale, overall), 1.0) * sd
    priority = np.nan_to_num(used / balanced, nan=1.0) * overweight
    return ErrorSizes(used, overall, priority, overweight, np.where(noise.is_stated, 1.0, scale))


def _over_other_sites(weights: Floats, layout: Layout) -> Floats:
    """The median weight of each series over the median of its kind's series; at least 1."""
    table = pd.DataFrame(
        {"family": layout.families, "log": np.log(np.where(weights > 0, weights, np.nan))}
    )
    series = table.groupby(layout.series).median()
    above = series["log"] - series.groupby("family")["log"].transform("median")
    return np.exp(np.fmax(above.loc[layout.series].to_numpy(), 0.0) * (weights > 0))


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
        priority=sizes.priority,
        overweight=sizes.overweight,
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
