"""What a scenario changes: its real runs less the job's, realization by realization."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Mask
from ..case.layout import understood
from ..errors import InputError, SurrogateError, noted, refuse
from ..forecasts.table import ForecastEnsemble, of_runs_alone, series_of
from ..forecasts.text import forecasts_text
from ..pest.control import ControlFile, forecast_names, read_control
from ..report.change import CHANGE, remove_change, write_change
from ..report.page.writing import write_job_page
from ..report.record import facts
from ..settings import Limit, Settings, ours, read_settings
from .posterior_files import PosteriorFiles
from .scenario_forecasts import limits_of

log = logging.getLogger(__name__)

_MOST_UNNAMED = 10
"""Outputs whose change is printed, if no forecast is named."""


def change_limits_of(
    other: ControlFile, settings: Settings, job: PosteriorFiles | None
) -> dict[str, Limit]:
    try:
        limits = limits_of(other, settings.change_limits)
    except InputError as error:
        faults = (text.replace("setting limits", "setting change_limits") for text in error.faults)
        raise InputError(*faults) from None
    refuse(
        (name for name in limits if job is None or name not in job.outputs),
        "setting change_limits",
        "the first case has no real runs of these outputs, so they have no change",
        "Name outputs that both cases have, after a finished job.",
    )
    return limits


def report_change(
    case: Path,
    other: ControlFile,
    outputs: pd.DataFrame,
    base: pd.DataFrame,
    limits: dict[str, Limit],
    forecasts: pd.DataFrame,
    missing_is_above: Mask,
) -> tuple[pd.DataFrame, pd.DataFrame] | tuple[None, None]:
    """Writes the change and the page, and returns the change and its statistics.

    `outputs` and `base` are real runs, with NaN for missing values; `base` holds only realizations
    that are paired. `forecasts` is the table of the scenario's named forecasts.
    """
    names = outputs.columns.intersection(base.columns, sort=False)
    if len(base) < 2 or names.empty:
        remove_change(case)
        lacking = "real runs of these realizations" if len(base) < 2 else "outputs of these names"
        log.info("Note: No change is given, since the first case has no %s.", lacking)
        return None, None
    change = outputs.loc[base.index, names] - base[names]
    values = change.to_numpy()
    ensemble = ForecastEnsemble(
        list(change.index),
        names,
        values,
        values,
        True,
        False,
        [],
        missing_is_above=missing_is_above[outputs.columns.get_indexer(names)],
        series=series_of(understood(other.observations).loc[names]),
    )
    table = ensemble.table(list(names), limits)
    named = [name for name in dict.fromkeys([*forecast_names(other), *limits]) if name in names]
    shown = table.loc[named or _most_changed(change, base[names])]
    bands = of_runs_alone(table)
    write_change(case, other.path, change, bands.loc[shown.index], forecasts)

    heading = f"Change, scenario minus base, from {len(change)} pairs of real runs:"
    log.info("\n%s\n", forecasts_text(ensemble, shown, heading, "the change in "))
    notes = [f"{ours(case, CHANGE)} holds the change of {len(names):,} outputs."]
    if not change.any(axis=None):
        notes.append("No output has changed. Check that the scenario differs from the first case.")
    notes += noted(
        "Realizations with no change, since the job has no real run of them",
        outputs.index.difference(base.index, sort=False),
        "The job's flag --verify runs those of its posterior.",
    )
    for note in notes:
        log.info("%s", facts({"Note": note}))
    _write_page(case)
    return change, bands


def _most_changed(change: pd.DataFrame, base: pd.DataFrame) -> list[str]:
    """In units of each output's own sd, since their kinds may differ."""
    size = (change.mean().abs() / (base.std() + change.std())).replace(np.inf, 0.0).fillna(0.0)
    return list(size.sort_index().nlargest(_MOST_UNNAMED).index)


def _write_page(case: Path) -> None:
    try:
        page = write_job_page(read_control(case, needs_data=False), read_settings(case, {}))
    except SurrogateError as error:
        log.warning("The page could not be written (%s).", error)
    else:
        if page:
            log.info("Page: %s", page)
