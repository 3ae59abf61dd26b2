"""Runs a posterior through another control file with the same parameters."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..case.simulator import Simulator
from ..errors import Faults, InputError, SurrogateError
from ..pest.control import ControlFile, read_control
from ..pest.ensembles import read_ensemble, write_ensemble
from ..pest.prior import parameter_rows
from ..pest.result_sets import ensemble_files, is_unfinished, refuse_replaced
from ..runs.model_run.model import load_model
from ..runs.store.fingerprint import digest
from ..settings import ours, read_settings
from ..text import control_path
from .scenario_forecasts import limits_of, report_forecasts
from .session import open_session

log = logging.getLogger(__name__)


def run_scenario(
    case: str | os.PathLike[str],
    other: str | os.PathLike[str],
    ensemble: str | os.PathLike[str] | pd.DataFrame | None,
    overrides: dict[str, Any],
    show_bar: bool = False,
) -> tuple[ControlFile, pd.DataFrame]:
    """Writes `OTHER_kldnn.scenario.par.csv` and `.obs.csv`, and returns the outputs."""
    faults, path = Faults(), control_path(case)
    # A scenario needs no data, so it may well have no weights.
    control = read_control(control_path(other), faults, needs_data=False)
    settings, model = read_settings(control.path, overrides), load_model(control, faults)
    table, source = _posterior(path, ensemble)
    table = table.head(overrides.get("reals") or len(table))
    # The scenario's own fixed values hold, unless the posterior varies them.
    fixed = control.parameters.names[control.parameters.where("fixed")].intersection(table.columns)
    steady = fixed[np.ptp(table[fixed].to_numpy(), axis=0) == 0]
    with faults.gathering():
        rows = parameter_rows(control.parameters, table.drop(columns=steady), source)
    varying = np.r_[
        control.parameters.adjustable,
        control.parameters.names.get_indexer(fixed.difference(steady)),
    ]
    simulator = Simulator(control, settings, model, control.parameters, varying, [])
    simulator.check(faults)
    with faults.gathering():
        limits_of(control, settings)
    faults.stop_if_any()

    labels = list(table.index)
    with open_session(simulator, 0, show_bar) as manager:
        manager.begin(f"scenario-{digest(labels, rows)[:16]}", settings.model_changed)
        for note in simulator.notes():
            log.info("Note: %s", note)
        log.info(
            "Running %d realizations of %s through %s.", len(labels), source, control.path.name
        )
        runs = manager.run(labels, rows, 0, len(labels) * manager.rules.attempts, in_budget=False)
        found = {
            label: run.outputs
            for label, run in zip(labels, runs, strict=True)
            if run and run.outputs is not None
        }
        if not found:
            raise SurrogateError("every run of the scenario failed. The log gives the reasons.")
        outputs = pd.DataFrame(
            np.array(list(found.values())), list(found), control.observations.names
        )
        write_ensemble(
            ours(control.path, ".scenario.par.csv"), labels, control.parameters.names, rows
        )
        target = ours(control.path, ".scenario.obs.csv")
        write_ensemble(target, list(found), outputs.columns, outputs.to_numpy())
        log.info(
            "%d runs launched; the real output of %d realizations is in %s.",
            manager.launched,
            len(found),
            target,
        )
        given = pd.DataFrame(rows, labels, control.parameters.names)
        report_forecasts(path, control, settings, given.loc[outputs.index], outputs)
    return control, outputs


def _posterior(
    path: Path, given: str | os.PathLike[str] | pd.DataFrame | None
) -> tuple[pd.DataFrame, str]:
    if isinstance(given, pd.DataFrame):
        return given, "the given ensemble"
    if given is None:
        refuse_replaced(path)
        files = ensemble_files(ours(path), "par")
        if max(files, default=0) == 0 or is_unfinished(path):
            raise InputError(
                f"{path}: has no posterior yet. Run the main job to its end, or give --ensemble."
            )
        given = files[max(files)]
    return read_ensemble(Path(given)), Path(given).name
