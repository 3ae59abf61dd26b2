"""Runs a posterior through another control file with the same parameters."""

import glob
import itertools
import logging
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..case.pool import build_pool
from ..case.simulator import Simulator
from ..cores import serial_algebra
from ..errors import Faults, SurrogateError, noted
from ..forecasts.table import ForecastEnsemble
from ..pest.control import ControlFile, read_control
from ..pest.descriptions import with_descriptions
from ..pest.draws import PestStream
from ..pest.ensembles import read_ensemble, write_ensemble
from ..pest.flags import ABOVE, Flags
from ..pest.parameters import Parameters
from ..pest.prior import BASE, load_prior, parameter_rows
from ..report.record import facts
from ..runs.manager import RunManager
from ..runs.model_run.model import load_model
from ..runs.store.fingerprint import digest
from ..settings import Limit, Settings, ours, read_settings
from ..text import control_path
from .opt_answer import plain_control, read_answer
from .posterior_files import PosteriorFiles, needed_posterior, read_posterior, untested_labels
from .scenario_change import change_limits_of, report_change
from .scenario_forecasts import limits_of, report_forecasts, scenario_ensemble
from .session import open_session

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ScenarioRuns:
    control: ControlFile
    outputs: pd.DataFrame
    forecasts: ForecastEnsemble | None
    limits: dict[str, Limit]
    change: pd.DataFrame | None
    change_bands: pd.DataFrame | None
    decisions: pd.Series | None


def run_scenario(
    case: str | os.PathLike[str],
    other: str | os.PathLike[str],
    ensemble: str | os.PathLike[str] | pd.DataFrame | None,
    overrides: dict[str, Any],
    show_bar: bool = False,
) -> ScenarioRuns:
    """Writes `OTHER_kldnn.scenario.*` and, beside the `case`, the change."""
    faults, path, named = Faults(), control_path(case), control_path(other)
    answer = read_answer(named)
    if answer and overrides.get("limits") is None:
        overrides = overrides | {"limits": answer.limits}
    # A scenario needs no data, so it may well have no weights.
    control = read_control(plain_control(named), faults, needs_data=False)
    settings, model = read_settings(control.path, overrides), load_model(control, faults)
    if answer:  # What pestpp-opt writes beside the model is no part of that.
        written = f"{glob.escape(named.stem)}.*"
        settings = settings.model_copy(update={"ignore": [*settings.ignore, written]})
    job, table, source = _realizations(
        path, answer.stack if answer and ensemble is None else ensemble
    )
    notes = []
    if job is not None and table is job.parameters and not settings.untested:
        table = table.drop(untested := untested_labels(path), errors="ignore")
        notes += noted(
            "Untested realizations that are left out", untested, "--untested runs them too."
        )
    table = table.head(overrides.get("reals") or len(table))
    decisions = answer.decisions if answer else pd.Series(dtype=float)
    with faults.gathering():
        control = with_descriptions(control, read_settings(path, {}), strict=False)
        control = with_descriptions(control, settings)
    flags = Flags(control.observations, settings)
    with faults.gathering():
        flags.check()
    with faults.gathering():
        limits = limits_of(control, settings.limits)
    with faults.gathering():
        change_limits = change_limits_of(control, settings, job)
    lacking = control.parameters.names[control.parameters.adjustable].difference(
        [*table.columns, *decisions.index], sort=False
    )
    if (
        job is not None
        and ensemble is None
        and 0 < len(lacking) < len(control.parameters.adjustable)
    ):
        faults.stop_if_any()
        table = _with_drawn(table, control, settings, lacking)
        notes += noted(
            "Parameters that the posterior lacks, and that are drawn from the scenario's prior",
            lacking,
        )
    varying = _varying(control.parameters, table, decisions)
    with faults.gathering():
        rows = _rows(control.parameters, table, varying, decisions, source)
    simulator = Simulator(control, settings, model, control.parameters, varying, [])
    simulator.check(faults)
    faults.stop_if_any()

    given = pd.DataFrame(rows, table.index, control.parameters.names)
    with open_session(simulator, 0, show_bar) as manager:
        manager.begin(f"scenario-{digest(list(table.index), rows)[:16]}", settings.model_changed)
        overruled = control.parameters.names[
            np.intersect1d(varying, control.parameters.where("fixed"))
        ]
        for note in (
            notes
            + simulator.notes()
            + noted(
                "Fixed parameters that vary in the ensemble, whose values there are used",
                overruled.difference(decisions.index),
                "To set them, give them one value in a file for --ensemble.",
            )
        ):
            log.info("Note: %s", note)
        if answer:
            chosen = ", ".join(f"{name} = {value:.6g}" for name, value in decisions.items())
            log.info("%s", facts({"The answer of pestpp-opt": chosen}))
        log.info("Running %d realizations of %s through %s.", len(table), source, control.path.name)
        outputs = _run(manager, control, given)

        real = _without_flags(outputs, flags)
        is_above = flags.sides(outputs.to_numpy(), real.to_numpy()) == ABOVE
        base = pd.DataFrame()
        if job is not None:
            paired = job.paired(
                table.loc[real.index].drop(columns=decisions.index, errors="ignore")
            )
            base = _without_flags(job.outputs, flags).loc[paired]
        forecasts = scenario_ensemble(path, control, settings, given, real, job, base)
        forecasts = forecasts and replace(forecasts, missing_is_above=is_above)
        stated = report_forecasts(control, forecasts, limits)
        change, bands = report_change(path, control, real, base, change_limits, stated, is_above)
        if answer:
            is_confirmed, verdict = answer.verdict(stated, len(given) - len(real), named)
            level = logging.INFO if is_confirmed else logging.WARNING
            log.log(level, "\n%s", facts({"Verdict": verdict}))
    return ScenarioRuns(
        control, outputs, forecasts, limits, change, bands, answer.decisions if answer else None
    )


def _realizations(
    case: Path, given: str | os.PathLike[str] | pd.DataFrame | None
) -> tuple[PosteriorFiles | None, pd.DataFrame, str]:
    """The job's posterior if there is one, the ensemble to run, and what to call that."""
    if given is None:
        job = needed_posterior(case, ", or give --ensemble")
        return job, job.parameters, job.path.name
    if isinstance(given, pd.DataFrame):
        return read_posterior(case), given, "the given ensemble"
    return read_posterior(case), read_ensemble(Path(given)), Path(given).name


@serial_algebra()
def _with_drawn(
    table: pd.DataFrame, control: ControlFile, settings: Settings, lacking: pd.Index
) -> pd.DataFrame:
    """Given the values of the others, since a new period's recharge may go with the last one's."""
    seed = control.options.count("random_seed") % 2**32 if settings.seed is None else settings.seed
    stated, names = load_prior(control, PestStream(seed)), control.parameters.names
    pool = build_pool(
        stated,
        seed,
        np.zeros(0, int),
        completed=settings.complete_prior,
        transformed=settings.transform_prior,
    )
    others = (number for number in itertools.count() if number != pool.base)
    numbers = [
        pool.base if label == BASE and pool.base >= 0 else next(others) for label in table.index
    ]
    rows = pool.completed(table.reindex(columns=names).to_numpy(float), np.array(numbers))
    return pd.concat([table, pd.DataFrame(rows, table.index, names)[lacking]], axis=1)


def _varying(parameters: Parameters, table: pd.DataFrame, decisions: pd.Series) -> Ints:
    """The parameters that do not take the scenario's own fixed values."""
    fixed = parameters.names[parameters.where("fixed")]
    listed = fixed.intersection(table.columns)
    varied = listed[np.ptp(table[listed].to_numpy(), axis=0) > 0]
    overruled = varied.union(fixed.intersection(decisions.index))
    return np.r_[parameters.adjustable, parameters.names.get_indexer(overruled)]


def _rows(
    parameters: Parameters, table: pd.DataFrame, varying: Ints, decisions: pd.Series, source: str
) -> Floats:
    """Native values: (realizations, parameters)."""
    used = table.columns.intersection(parameters.names[varying]).difference(decisions.index)
    decided = pd.DataFrame(decisions.to_dict(), table.index)
    return parameter_rows(parameters, pd.concat([table[used], decided], axis=1), source)


def _run(manager: RunManager, control: ControlFile, given: pd.DataFrame) -> pd.DataFrame:
    labels, rows = list(given.index), given.to_numpy().copy(order="C")
    runs = manager.run(labels, rows, 0, len(labels) * manager.rules.attempts, in_budget=False)
    found = {
        label: run.outputs
        for label, run in zip(labels, runs, strict=True)
        if run and run.outputs is not None
    }
    if not found:
        raise SurrogateError("every run of the scenario failed. The log gives the reasons.")
    outputs = pd.DataFrame(np.array(list(found.values())), list(found), control.observations.names)
    write_ensemble(ours(control.path, ".scenario.par.csv"), labels, given.columns, rows)
    target = ours(control.path, ".scenario.obs.csv")
    write_ensemble(target, list(found), outputs.columns, outputs.to_numpy())
    log.info(
        "%d runs launched; the real output of %d realizations is in %s.",
        manager.launched,
        len(found),
        target,
    )
    return outputs


def _without_flags(outputs: pd.DataFrame, flags: Flags) -> pd.DataFrame:
    """Of the scenario's outputs, with NaN for dry cells and the like."""
    every = outputs.reindex(columns=flags.observations.names)
    cleaned = pd.DataFrame(flags.removed(every.to_numpy(float)), every.index, every.columns)
    return cleaned.loc[:, every.columns.isin(outputs.columns)]
