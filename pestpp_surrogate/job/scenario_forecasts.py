"""Adds the error that a job learned of its model to the runs of a scenario."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..case.to_arrays import layout_of, limits_by_name
from ..cores import serial_algebra
from ..forecasts.ensemble import Simulated, Wanted, forecast_ensemble
from ..forecasts.table import forecasts_text
from ..inverse.problem import Data
from ..pest.control import ControlFile, forecast_names
from ..pest.ensembles import read_ensemble, write_ensemble
from ..pest.observations import Observations
from ..pest.prior import parameter_rows
from ..pest.result_sets import ensemble_files
from ..report.flags import without_flagged_outputs
from ..report.record import facts
from ..settings import Limit, Settings, ours
from ..stored.surrogate import Saved, read_surrogate
from .standalone import space_of

log = logging.getLogger(__name__)


def limits_of(other: ControlFile, settings: Settings) -> dict[str, Limit]:
    """Every output of a scenario is a forecast."""
    every = np.ones(len(other.observations.names), bool)
    return limits_by_name(other.observations, settings.limits, every)


@serial_algebra()
def report_forecasts(
    case: Path, other: ControlFile, settings: Settings, rows: pd.DataFrame, outputs: pd.DataFrame
) -> None:
    """Writes `OTHER_kldnn.scenario.forecasts.csv`, with all outputs of the scenario, if the job of
    the `case` has ended. `rows` are the parameters that gave these `outputs`."""
    if not ours(case, ".surrogate.npz").exists() or len(outputs) < 2:
        return
    saved, observations = read_surrogate(ours(case, ".surrogate.npz")), other.observations
    real = without_flagged_outputs(
        outputs.to_numpy(), observations["obsval"], settings.missing_values
    )
    runs = np.c_[_at_the_data(case, saved, rows, settings), real]
    first = runs.shape[1] - real.shape[1]
    groups = observations.table["obgnme"].to_numpy()
    ensemble = forecast_ensemble(
        Simulated(list(outputs.index), runs),
        np.nan_to_num(pd.DataFrame(runs).fillna(pd.DataFrame(runs).median()).to_numpy()),
        Wanted(first + np.arange(len(groups)), observations.names, groups),
        _with_outputs(saved, observations),
        saved.model_error,
        saved.seed,
    )[0]
    path = ours(other.path, ".scenario.forecasts.csv")
    write_ensemble(path, ensemble.labels, ensemble.names, ensemble.rows, missing="")
    limits = limits_of(other, settings)
    if named := list(dict.fromkeys([*forecast_names(other), *limits])):
        log.info("\n%s\n", forecasts_text(ensemble, ensemble.table(named, limits)))
    for sentence in ensemble.sentences(path.name):
        log.info("%s", facts({"Note": sentence}))


def _at_the_data(case: Path, saved: Saved, rows: pd.DataFrame, settings: Settings) -> Floats:
    """What each realization gives for the job's weighted outputs: its real run, if the job has one
    of these very parameters, and otherwise the surrogate's prediction."""
    names, space = saved.observations.names[saved.data.weighted], space_of(saved)

    def values(table: pd.DataFrame) -> Floats:
        known = table.reindex(columns=saved.parameters.names).fillna(
            saved.parameters.table["parval1"]
        )
        return space.values(parameter_rows(saved.parameters, known, "the scenario"))

    given = values(rows)
    found = pd.DataFrame(
        saved.predictor.predict(given)[0][:, saved.data.weighted], rows.index, names
    )
    parameters, outputs = (ensemble_files(ours(case), kind) for kind in ("par", "obs"))
    if parameters and max(parameters) in outputs:
        own, real = (read_ensemble(files[max(parameters)]) for files in (parameters, outputs))
        shared = rows.index.intersection(real.index)
        is_same = np.isclose(
            values(own.loc[shared]), given[rows.index.get_indexer(shared)], atol=1e-4
        )
        found.update(real.loc[shared[is_same.all(axis=1)]].reindex(columns=names))
    observed = saved.data.observed[saved.data.weighted]
    return without_flagged_outputs(found.to_numpy(), observed, settings.missing_values)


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
