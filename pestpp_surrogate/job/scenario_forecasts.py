"""Adds the error that a job learned of its model to the runs of a scenario."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..case.layout import layout_of, understood
from ..case.to_arrays import limits_by_name
from ..cores import serial_algebra
from ..forecasts.ensemble import Simulated, Wanted, forecast_ensemble
from ..forecasts.pairing import with_errors_of_job
from ..forecasts.table import ForecastEnsemble
from ..forecasts.text import forecasts_text
from ..inverse.problem import Data
from ..pest.control import ControlFile, forecast_names
from ..pest.ensembles import write_ensemble
from ..pest.flags import Flags
from ..pest.observations import Observations
from ..pest.prior import parameter_rows
from ..report.record import facts
from ..settings import Limit, Settings, ours
from ..stored.surrogate import Saved, read_surrogate
from .posterior_files import PosteriorFiles
from .standalone import space_of

log = logging.getLogger(__name__)


def limits_of(other: ControlFile, limits: dict[str, Limit]) -> dict[str, Limit]:
    """By name. Every output of a scenario is a forecast."""
    every = np.ones(len(other.observations.names), bool)
    return limits_by_name(other.observations, limits, every)


@serial_algebra()
def scenario_ensemble(
    case: Path,
    other: ControlFile,
    settings: Settings,
    rows: pd.DataFrame,
    real: pd.DataFrame,
    job: PosteriorFiles | None,
    base: pd.DataFrame,
) -> ForecastEnsemble | None:
    """Of all the scenario's outputs, if the job of the `case` has ended.

    Args:
        rows: The parameters of the scenario's runs.
        real: Their outputs, with NaN for missing values.
        base: The job's real output for those of the realizations that it ran too.
    """
    if job is None or not ours(case, ".surrogate.npz").exists() or len(real) < 2:
        return None
    saved, observations = read_surrogate(ours(case, ".surrogate.npz")), other.observations
    at_data = _at_the_data(saved, rows.loc[real.index], job.outputs.loc[base.index], settings)
    runs = np.c_[at_data, real]
    is_paired = len(base) > 0 and len(job.forecasts) > 0
    ensemble = forecast_ensemble(
        Simulated(list(real.index), runs),
        np.nan_to_num(pd.DataFrame(runs).fillna(pd.DataFrame(runs).median()).to_numpy()),
        Wanted.of(
            observations, understood(observations), at_data.shape[1] + np.arange(real.shape[1])
        ),
        _with_outputs(saved, observations),
        saved.model_error,
        saved.seed,
        least_repeats=len(job.forecasts) // len(job.outputs) if is_paired else 1,
    )[0]
    return with_errors_of_job(ensemble, job.forecasts, base) if is_paired else ensemble


def report_forecasts(
    other: ControlFile, ensemble: ForecastEnsemble | None, limits: dict[str, Limit]
) -> pd.DataFrame:
    """Writes `OTHER_kldnn.scenario.forecasts.csv`, and returns the table of the named forecasts."""
    path = ours(other.path, ".scenario.forecasts.csv")
    if ensemble is None:
        path.unlink(missing_ok=True)
        return pd.DataFrame()
    write_ensemble(path, ensemble.labels, ensemble.names, ensemble.rows, missing="")
    table = ensemble.table(list(dict.fromkeys([*forecast_names(other), *limits])), limits)
    if len(table):
        log.info("\n%s\n", forecasts_text(ensemble, table))
    for sentence in ensemble.sentences(path.name):
        log.info("%s", facts({"Note": sentence}))
    return table


def _at_the_data(
    saved: Saved, rows: pd.DataFrame, real: pd.DataFrame, settings: Settings
) -> Floats:
    """(realizations, weighted outputs of the job): the job's `real` run where it has one, and
    otherwise the surrogate's prediction."""
    weighted, parameters = saved.data.weighted, saved.parameters
    known = rows.reindex(columns=parameters.names).fillna(parameters.table["parval1"])
    given = space_of(saved).values(parameter_rows(parameters, known, "the scenario"))
    names = saved.observations.names[weighted]
    found = pd.DataFrame(saved.predictor.predict(given)[0][:, weighted], rows.index, names)
    found.update(real.reindex(columns=names))
    return Flags(saved.observations.take(weighted), settings).removed(found.to_numpy())


def _with_outputs(saved: Saved, others: Observations) -> Data:
    """The job's weighted outputs, followed by the scenario's as forecasts. Sites and kinds are
    found from the names and the columns of both together."""
    data, own = saved.data, saved.observations
    added = others.table[~others.names.isin(own.names)]
    both = Observations(pd.concat([own.table, added]), own.group_order)
    columns = np.r_[data.weighted, both.names.get_indexer(others.names)]
    unset = np.full(len(others.names), np.nan)

    def extended(values: Floats) -> Floats:
        return np.r_[values[data.weighted], unset]

    stated = np.r_[data.model_error_variance, np.zeros(len(added))][columns]
    plain = Data.plain(extended(data.observed), extended(data.sd), layout_of(both)[0].take(columns))
    lower, upper = extended(data.lower), extended(data.upper)
    return replace(plain, lower=lower, upper=upper, model_error_variance=stated)
