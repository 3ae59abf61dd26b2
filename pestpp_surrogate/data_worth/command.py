"""The command `worth`: from the files of a finished job to `CASE_kldnn.worth.csv`."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..case.layout import layout_of
from ..cores import serial_algebra
from ..errors import InputError, noted, some
from ..files import write_text
from ..forecasts.related_data import related_data
from ..inverse.layout import Layout
from ..pest.control import ControlFile, forecast_names, read_control
from ..pest.descriptions import with_descriptions
from ..pest.ensembles import read_ensemble
from ..pest.result_control import refuse_as_case
from ..report.page.writing import write_job_page
from ..settings import ours, read_settings
from ..stored.surrogate import Saved, read_surrogate
from ..surrogate.training import FEWEST_RUNS
from .choices import (
    Outputs,
    Sets,
    candidates,
    chosen_forecasts,
    droppable,
    expected_noise,
    knowable,
)
from .site_selection import best_set
from .table import Effects, Worth, worth_table
from .uncertainty import Matched, Uncertainty

_MOST_FORECASTS, _MOST_PAIRS = 5_000, 100_000_000
"""The pairs of a forecast and an action are all held in memory."""
_ROUGH, _MOST_UNEXPLAINED = 0.25, 0.75
"""Of a forecast's variance: the surrogate's error is half of its sd, or nearly all of it."""


@dataclass(frozen=True)
class Question:
    forecasts: Sequence[str] = ()
    add: Sequence[str] = ()
    noise: float | None = None
    pick: int | None = None

    def __post_init__(self) -> None:
        noise, pick = self.noise, self.pick
        if noise is not None and not (isinstance(noise, Real) and 0 < noise < np.inf):
            raise InputError(f"--noise is {noise!r}. Give a standard deviation above zero.")
        if pick is not None and not (isinstance(pick, Integral) and pick > 0):
            raise InputError(f"--pick is {pick!r}. Give a whole number of sites, 1 or more.")


@serial_algebra()
def assess_worth(path: Path, question: Question) -> Worth:
    refuse_as_case(path)
    control, settings = read_control(path, needs_data=False), read_settings(path, {})
    control = with_descriptions(control, settings)
    saved, notes = _finished(control)
    layout, sites = layout_of(control.observations)
    outputs, names = Outputs(control.observations, sites), control.observations.names
    forecasts = chosen_forecasts(control, outputs, question.forecasts)
    matched = _matched(saved, layout)
    offered, noise_sd = _offered(control, outputs, matched, forecasts, question, notes)
    dropped, groups = droppable(outputs, matched.measured), knowable(saved)
    _check_size(len(forecasts), len(offered) + len(dropped) + len(groups))
    if question.pick and question.pick > len(offered):
        fault = (
            f"--pick is {question.pick}, but {len(offered)} sites could be measured. Pick fewer."
        )
        raise InputError(" ".join([fault, *notes]))
    if uncounted := len(saved.data.weighted) - len(matched.measured):
        notes.append(f"Inequalities and dry observations do not count as data here: {uncounted:,}.")

    uncertainty = Uncertainty(matched, forecasts, noise_sd, saved.seed)
    today = uncertainty.today
    sd_now = _sd_now(control, names[forecasts], np.sqrt(today.variance), notes)
    varies = (today.variance > 0) & (sd_now > 0)
    is_answered = varies & (uncertainty.unexplained <= _MOST_UNEXPLAINED)
    notes += noted("Forecasts that do not vary, or have no value", names[forecasts][~varies])
    notes += noted(
        "The surrogate knows these forecasts too poorly to answer",
        names[forecasts][varies & ~is_answered],
        "A larger --budget for the job may help.",
    )
    notes += noted(
        "The surrogate knows these forecasts only roughly",
        names[forecasts][is_answered & (uncertainty.unexplained > _ROUGH)],
        "Rely on their large effects only.",
    )

    def effects(action: str, labels: Sequence[str], variances: Floats) -> Effects:
        variances /= np.where(is_answered, today.variance, np.nan)
        return Effects(action, list(labels), np.sqrt(variances, out=variances))

    added = [uncertainty.rows(columns) for columns in offered.values()]
    removed = [uncertainty.rows(columns) for columns in dropped.values()]
    found = [
        effects("add", list(offered), today.adding(added)),
        effects("drop", list(dropped), today.dropping(removed)),
        effects("know", list(groups), _knowing(uncertainty, groups, notes)),
        effects("parameter", *_knowing_each(uncertainty, saved, notes)),
    ]
    picked: list[str] = []
    if question.pick and is_answered.any():
        chosen, variance = best_set(today, added, question.pick, is_answered)
        picked = [found[0].names[at] for at in chosen]
        found.append(effects("pick", [" + ".join(picked)], variance[None].copy()))

    known = pd.DataFrame(
        {"sd_now": sd_now, "unexplained": uncertainty.unexplained}, names[forecasts]
    )
    table, cuts = worth_table(known, found)
    csv = ours(path, ".worth.csv")
    write_text(csv, table.to_csv(index=False, float_format="%.6g", lineterminator="\n"))
    page = write_job_page(control, settings)
    return Worth(
        table,
        picked,
        notes + cuts,
        csv,
        page,
        [each.overall(uncertainty.unexplained) for each in found],
    )


def _finished(control: ControlFile) -> tuple[Saved, list[str]]:
    """The job's surrogate, and notes on how far it still suits the control file."""
    path, again = ours(control.path, ".surrogate.npz"), f"'pestpp-surrogate {control.path.name}'"
    if not path.is_file():
        raise InputError(
            f"{path}: no such file. worth needs a finished job with a posterior: run {again} first."
        )
    saved, notes = read_surrogate(path), []
    if not saved.observations.names.equals(control.observations.names):
        raise InputError(
            f"{control.path}: its observations are not those of the finished job. "
            f"Run {again} first."
        )
    if not np.allclose(saved.observations["weight"], control.observations["weight"], atol=0):
        notes.append(
            f"The weights have changed since the job. These answers are for the old ones: "
            f"run {again} to use the new."
        )
    if saved.original or (saved.learns_error and not saved.model_error.runs):
        notes.append(
            "The job stored no error of the model, so none is allowed for. If it is from an "
            f"earlier release, run {again} with a larger --budget."
        )
    return saved, notes


def _matched(saved: Saved, layout: Layout) -> Matched:
    runs, data = saved.predictor.native_runs(), saved.data
    wide = runs.outputs[runs.is_prior] if runs.is_prior.sum() >= FEWEST_RUNS else runs.outputs
    related = related_data(layout, wide, np.isfinite(data.sd))
    guide = saved.guide.guide if saved.guide else None
    return Matched(saved.prior, runs, data, saved.measurements, saved.model_error, related, guide)


def _offered(
    control: ControlFile,
    outputs: Outputs,
    matched: Matched,
    forecasts: Ints,
    question: Question,
    notes: list[str],
) -> tuple[Sets, Floats]:
    """What could be measured, and its noise; NaN for every other output."""
    observations = control.observations
    is_forecast = observations.names.isin(forecast_names(control))
    is_forecast[forecasts] = True
    offered = candidates(outputs, np.isnan(matched.data.sd), is_forecast, question.add)
    if not offered:
        notes.append(
            "Nothing is left to add: every output is data or a forecast. Name forecasts that could "
            "be measured with --add, or put more zero-weight observations in the control file."
        )
    is_offered = np.zeros(len(is_forecast), bool)
    for columns in offered.values():
        is_offered[columns] = True
    noise_sd = np.where(is_offered, expected_noise(observations, matched, question.noise), np.nan)
    unknown = observations.table["obgnme"][is_offered & np.isnan(noise_sd)].unique()
    remedy = "Give them a standard_deviation, or use --noise SD."
    if len(unknown) and question.add:
        raise InputError(f"--add: no data tell the noise of outputs in: {some(unknown)}. {remedy}")
    notes += noted("Left out of 'add', since no data tell their noise: outputs in", unknown, remedy)
    kept = {name: columns[np.isfinite(noise_sd[columns])] for name, columns in offered.items()}
    return {name: columns for name, columns in kept.items() if len(columns)}, noise_sd


def _check_size(forecasts: int, actions: int) -> None:
    most = min(_MOST_FORECASTS, _MOST_PAIRS // max(actions, 1))
    if forecasts > most:
        raise InputError(
            f"{forecasts:,} forecasts are too many for {actions:,} sites and groups. Name at most "
            f"{most:,} with --forecast."
        )


def _knowing(uncertainty: Uncertainty, groups: Sets, notes: list[str]) -> Floats:
    found = {name: uncertainty.knowing(columns) for name, columns in groups.items()}
    notes += noted(
        "'know' takes these groups to be independent of the other parameters",
        (name for name, (_, is_exact) in found.items() if not is_exact),
    )
    return np.array([variance for variance, _ in found.values()])


def _knowing_each(
    uncertainty: Uncertainty, saved: Saved, notes: list[str]
) -> tuple[list[str], Floats]:
    varying = np.flatnonzero(saved.prior.sd > 0)
    most = _MOST_PAIRS // 10 // len(uncertainty.unexplained)
    columns, variances = uncertainty.knowing_each(varying, most)
    if len(columns) < len(varying):
        notes.append(f"Of the single parameters, the {most:,} that matter most are ranked.")
    return list(saved.parameters.names[saved.columns[columns]]), variances


def _sd_now(control: ControlFile, names: pd.Index, linear: Floats, notes: list[str]) -> Floats:
    """That of the forecast ensemble, as the job's own table gives it; else the `linear` one."""
    paths = (ours(control.path, f".forecasts.{ending}") for ending in ("csv", "jcb", "bin"))
    path = next((path for path in paths if path.is_file()), None)
    ensemble = read_ensemble(path) if path else pd.DataFrame()
    is_held = names.isin(ensemble.columns)
    notes += noted(
        "The forecast ensemble lacks these, so their sd_now is a linear estimate", names[~is_held]
    )
    # Repeats of the same runs tell no more of their variance than the runs do.
    repeats = len({label.rpartition("_e")[2] for label in ensemble.index})
    rows = ensemble[names[is_held]]
    count, sd = rows.count(), linear.copy()
    sd[is_held] = np.sqrt(rows.var(ddof=0) * count / (count - repeats).where(count > repeats))
    return sd
