"""Fits a surrogate to tables of runs, with or without a control file."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import Faults, InputError, refuse
from ..inverse.problem import Measurements
from ..pest.control import read_control
from ..pest.ensembles import columns_of
from ..pest.noise import Noise
from ..pest.observations import Observations
from ..pest.parameters import Parameters
from ..pest.prior import parameter_rows
from ..pest.sections import sections_of
from ..surrogate.emulator import Runs
from .conditioning import Conditioning, Extras
from .methods import Trainer
from .pool import sampled_space
from .saved import Saved

_RESOLUTION = 0.01
"""With no weights, outputs are resolved to this share of their spread."""
_MOST_ANCHORS = 300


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
    observed = pd.DataFrame(
        {"obsnme": outputs.columns, "obsval": np.nan, "weight": 0.0, "obgnme": "output"},
        outputs.columns,
    )
    if pst is None:
        parameters = _plain_parameters(prior, log)
    else:
        path = Path(pst.filename or "the Pst")
        control = read_control(path, Faults(), sections_of(pst, path))
        parameters = control.parameters
        observed.update(control.observations.table)
    rows, prior_rows = (
        parameter_rows(parameters, table, "parameters") for table in (inputs.loc[labels], prior)
    )
    space = sampled_space(parameters, prior_rows, clipped=True)
    if space.frozen.all():
        raise InputError(
            "parameters: the realizations do not differ. Give runs of different values."
        )

    weights, none = observed["weight"].to_numpy(float), np.zeros(len(observed), bool)
    noise = Noise(weights, np.divide(1.0, weights, out=0 * weights, where=weights > 0), [], seed)
    observations = Observations(observed, list(observed["obgnme"].unique()))
    extras = Extras(Measurements(), 0 * weights, none, none)
    spread = simulated.std(axis=0)
    resolved = weights if weights.any() else 1 / np.where(spread > 0, _RESOLUTION * spread, 1.0)
    runs = Runs(space.latent(rows), simulated, np.arange(len(rows)), np.ones(len(rows), bool))
    trainer = Trainer(Conditioning(space, observations, noise, resolved, extras))
    trained = trainer.focused(runs, np.arange(len(weights)), np.random.default_rng(seed))
    anchors = space.latent(prior_rows[:_MOST_ANCHORS])
    conditioning = Conditioning(space, observations, noise, weights, extras)
    return Saved(
        conditioning, trained, list(prior.index[:_MOST_ANCHORS]), np.arange(len(anchors)), anchors
    )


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
