"""A surrogate apart from a job: fitted to tables of runs, or conditioned on other data."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..case.layout import layout_of, understood
from ..case.pool import Space, sampled_space
from ..case.to_arrays import Extras, data_of, error_sizes
from ..errors import Faults, InputError, refuse
from ..inverse.auto.method import Auto
from ..inverse.problem import Measurements, Problem
from ..pest.control import read_control
from ..pest.ensembles import columns_of
from ..pest.noise import Noise
from ..pest.observations import Observations
from ..pest.parameters import Parameters
from ..pest.prior import BASE, parameter_rows
from ..pest.sections import sections_of
from ..report.error_report import error_report
from ..stored.surrogate import Saved
from ..surrogate.blend import KINDS, train
from ..surrogate.features import geometry_of
from ..surrogate.guide.terms import Guidance
from ..surrogate.training import Runs

log = logging.getLogger(__name__)
_RESOLUTION = 0.01
"""With no weights, outputs are resolved to this share of their spread."""
_NO_ROW = 10**6
"""Is added to the numbers of the realizations that are not conditioned."""
_MOST_REALIZATIONS = 300
"""Of the prior, kept to be conditioned; further ones are drawn."""


def fit_standalone(
    inputs: pd.DataFrame,
    outputs: pd.DataFrame,
    prior: pd.DataFrame | None,
    pst: Any,
    log: bool | Iterable[str],
    seed: int,
) -> Saved:
    prior = inputs if prior is None else prior
    labels = inputs.index.intersection(outputs.index)
    if labels.empty:
        raise InputError(
            "parameters and outputs share no row label. Give each run one label in both."
        )
    simulated = columns_of(outputs.loc[labels], outputs.columns, "outputs", "outputs")
    table = pd.DataFrame(
        {"obsnme": outputs.columns, "obsval": np.nan, "weight": 0.0, "obgnme": "output"},
        outputs.columns,
    )
    if pst is None:
        parameters = _plain_parameters(prior, log)
    else:
        path = Path(pst.filename or "the Pst")
        control = read_control(path, Faults(), sections_of(pst, path))
        parameters = control.parameters
        table.update(control.observations.table)
    rows, prior_rows = (
        parameter_rows(parameters, t, "parameters") for t in (inputs.loc[labels], prior)
    )
    space = sampled_space(
        parameters, prior_rows, True, np.zeros(0, int), completed=False, transformed=False
    )[0]
    if space.latent.frozen.all():
        raise InputError(
            "parameters: the realizations do not differ. Give runs of different values."
        )

    observations, weights = (
        Observations(table, list(table["obgnme"].unique())),
        table["weight"].to_numpy(float),
    )
    noise = Noise(weights, np.divide(1.0, weights, out=0 * weights, where=weights > 0), [], seed)
    extras = Extras(Measurements(), 0 * weights, np.full(len(weights), ""))
    data = data_of(
        observations, noise, error_sizes(noise, weights, False), layout_of(observations)[0], extras
    )
    known, spread = data.outputs(np.arange(len(weights))), simulated.std(axis=0)
    if not weights.any():
        resolution = np.where(spread > 0, _RESOLUTION * spread, 1.0)
        known = replace(known, observed=np.median(simulated, axis=0), noise_sd=resolution)
    runs = Runs(space.values(rows), simulated, np.arange(len(rows)), *np.ones((2, len(rows)), bool))
    surrogate = train(
        geometry_of(space.latent), runs, known, tuple(KINDS), np.random.default_rng(seed)
    )
    return Saved(
        parameters=parameters,
        columns=space.columns,
        clipped=space.clipped,
        prior=space.latent,
        observations=observations,
        weights=weights,
        noise_sd=noise.sd,
        data=data,
        measurements=Measurements(),
        seed=seed,
        labels=list(prior.index[:_MOST_REALIZATIONS]),
        prior_values=space.values(prior_rows[:_MOST_REALIZATIONS]),
        kinds=tuple(KINDS),
        learns_error=False,
        predictor=surrogate,
    )


def space_of(saved: Saved) -> Space:
    return Space(saved.parameters, saved.columns, saved.clipped, saved.prior)


def condition(
    saved: Saved, observed: Floats, weights: Floats, count: int | None, seed: int | None
) -> tuple[list[str], Floats, Floats]:
    """Labels, native rows and predicted outputs of a posterior. The noise of an observation becomes
    1 / weight where its weight changes, and otherwise stays as it was."""
    seed, same = saved.seed if seed is None else seed, weights == saved.weights
    sd = np.divide(1.0, weights, out=np.full(len(weights), np.nan), where=weights > 0)
    data = replace(saved.data, observed=observed, sd=np.where(same, saved.data.sd, sd))
    noise = Noise(weights, np.where(same, saved.noise_sd, np.nan_to_num(sd)), data.correlated, seed)
    observations = replace(
        saved.observations, table=saved.observations.table.assign(obsval=observed, weight=weights)
    )

    order = np.argsort([label != BASE for label in saved.labels], kind="stable")
    kept = np.sort(order[: count or len(order)])
    labels = [saved.labels[at] for at in kept] + [
        f"extra_{n}" for n in range((count or 0) - len(kept))
    ]
    problem = replace(
        Problem.plain(saved.prior, data, seed, saved.prior_values[kept].astype(float)),
        noisy_data=lambda realizations: noise.targets(observations, realizations),
        base=labels.index(BASE) if BASE in labels else -1,
        measurements=saved.measurements,
        guidance=Guidance(saved.guide.guide, saved.prior) if saved.guide else None,
    )
    # The output terms and transforms follow the data and their weights, so they are found again.
    rng, runs = np.random.default_rng([seed, 5]), saved.predictor.native_runs()
    own = _own_realizations(runs, saved.prior_values[kept])
    runs = replace(runs, outputs=runs.outputs[:, data.weighted], realizations=own)
    method = Auto(saved.kinds, saved.learns_error)
    stepper = method.prepare(problem, runs, None, rng)
    for sentence in error_report(
        stepper.error, data, observations, understood(observations)
    ).sentences():
        log.warning("%s", sentence)
    values = method.sample(stepper, np.arange(len(labels)))
    return labels, space_of(saved).native(values), saved.predictor.predict(values)[0]


def _own_realizations(runs: Runs, prior_values: Floats) -> Ints:
    """Numbers the runs as the rows of `prior_values` are, so that each row's own runs are held out
    for it. A realization is known by its prior run."""
    probe = np.random.default_rng(0).standard_normal(prior_values.shape[1])
    of_runs, of_rows = runs.values @ probe, prior_values @ probe
    numbers = runs.realizations + _NO_ROW
    for run, row in np.argwhere(np.isclose(of_runs[:, None], of_rows, rtol=1e-6, atol=0)):
        numbers[runs.realizations == runs.realizations[run]] = row
    return numbers


def _plain_parameters(prior: pd.DataFrame, log: bool | Iterable[str]) -> Parameters:
    names = prior.columns
    if isinstance(log, bool):
        is_log = np.full(len(names), log)
    else:
        chosen = pd.Index([log] if isinstance(log, str) else list(log), dtype=str).str.lower()
        refuse(chosen.difference(names), "log", "unknown parameters", "Check the names.")
        is_log = names.isin(chosen)
    columns = {
        "parnme": names,
        "partrans": np.where(is_log, "log", "none"),
        "parval1": prior.median().to_numpy(),
        "parlbnd": np.where(is_log, 1e-300, -1e300),
        "parubnd": 1e300,
        "pargp": "parameter",
        "scale": 1.0,
        "offset": 0.0,
        "partied": "",
    }
    return Parameters(pd.DataFrame(columns, names), ["parameter"])
