"""The main job and the commands that follow it, from Python."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyemu

from .case.reading import Sources, load_case
from .data_worth.command import Question, assess_worth
from .data_worth.table import Worth
from .errors import InputError
from .forecasts.table import ForecastEnsemble
from .forecasts.text import forecasts_text
from .job.history_match import run_job
from .job.maps import Maps, check_setting, make_maps, maps_after_job
from .job.opt_setup import OptProblem, write_opt_setup
from .job.result_files import phi_of
from .job.scenario import run_scenario
from .pest.control import ControlFile
from .pest.to_pyemu import as_pst, as_table
from .report.checks import as_table as checks_table
from .report.compared import compared_job
from .report.methods import methods_text
from .report.record import facts
from .settings import Limit, Settings
from .text import control_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .emulation import Surrogate

_MOST_PRINTED = 10
"""Outputs with no weight, where the user has named no forecast."""


@dataclass(frozen=True, repr=False)
class Result:
    """The posterior of a job, as it is also written beside the control file. Printing it gives the
    verdict and the forecasts."""

    parameters: pyemu.ParameterEnsemble
    observations: pyemu.ObservationEnsemble
    """Real model output, for the realizations that were run."""
    predicted: pyemu.ObservationEnsemble | None
    """The surrogate's prediction, for every realization. None if noptmax asked for no posterior."""
    phi: pd.Series
    """Actual phi, from the real output."""
    checks: pd.DataFrame
    runs: dict[str, int]
    surrogate: "Surrogate | None"
    _control: ControlFile = field(repr=False)
    forecasts: pyemu.ObservationEnsemble | None = None
    """Every output with no weight: real runs, repeated with draws of the model's error. It is not
    model output. None if noptmax asked for no posterior."""
    _ensemble: ForecastEnsemble | None = field(default=None, repr=False)
    verdict: str = ""
    """Whether the posterior can be trusted, and what to do if not."""
    _settings: Settings = field(default_factory=Settings)
    _named: pd.DataFrame | None = None
    _limits: dict[str, Limit] = field(default_factory=dict)

    def __repr__(self) -> str:
        runs = f"{self.runs['spent']:,} spent; {len(self.phi)} realizations have real output"
        if len(self.phi):
            runs += f", with a median phi of {self.phi.median():.4g}"
        parts = [facts({"Verdict": self.verdict or "There is no posterior.", "Runs": runs})]
        if self._ensemble and len(names := self._ensemble.names):
            table = self._named
            if table is None:
                table = self._ensemble.table(list(names[:_MOST_PRINTED]), {})
            parts.append(forecasts_text(self._ensemble, table))
            if len(table) < len(names):
                parts[-1] += f"\n`bands` has all {len(names):,} outputs with no weight."
        return "\n\n".join(parts)

    @cached_property
    def bands(self) -> pd.DataFrame | None:
        """The mean, sd, 95% band and limits of each of the `forecasts`, as in the summary."""
        return self._ensemble and self._ensemble.table(list(self._ensemble.names), self._limits)

    @cached_property
    def figures(self) -> "dict[str, Figure]":
        """Matplotlib figures for a report, by name."""
        from .report.figures import all_figures

        return all_figures(compared_job(self._control, self._settings))

    @cached_property
    def methods(self) -> str:
        """A paragraph on the methods for a report, with this job's numbers."""
        return methods_text(compared_job(self._control, self._settings)) if self.verdict else ""


def run(
    pst: "str | os.PathLike[str] | pyemu.Pst",
    prior: "pyemu.ParameterEnsemble | pd.DataFrame | None" = None,
    model: Callable[[pd.Series], Any] | None = None,
    *,
    path: str | os.PathLike[str] | None = None,
    budget: int | None = None,
    method: str | None = None,
    surrogate: str | None = None,
    guide: bool | None = None,
    jacobian: str | os.PathLike[str] | None = None,
    reals: int | None = None,
    seed: int | None = None,
    batch: int | None = None,
    verify: int | None = None,
    reuse: bool | str | os.PathLike[str] | None = None,
    start_from: str | os.PathLike[str] | None = None,
    limits: dict[str, dict[str, float]] | None = None,
    arrays: list[str] | None = None,
    validation: list[str] | None = None,
    missing_values: list[float] | None = None,
    usual_flags: bool | None = None,
    missing_means: dict[str, str] | None = None,
    observations: dict[str, dict[str, Any]] | None = None,
    measurements: dict[str, dict[str, float]] | None = None,
    model_error_variance: float | dict[str, float] | None = None,
    weights_as_stated: bool | None = None,
    transforms: dict[str, str] | None = None,
    complete_prior: bool | None = None,
    transform_prior: bool | None = None,
    supplied_only: bool | None = None,
    paper: dict[str, Any] | None = None,
    workers: int | None = None,
    model_changed: str | None = None,
    give_up_after: int | None = None,
    ignore: list[str] | None = None,
    share: list[str] | None = None,
    scratch: str | None = None,
    port: int | None = None,
    listen: str | None = None,
    allow: list[str] | None = None,
    scheduler: str | None = None,
    sweep: str | None = None,
    cluster: dict[str, Any] | None = None,
    **settings: Any,
) -> Result:
    """Runs the main job. A setting that is None has its value in `CASE_kldnn.toml`, or its default.

    Args:
        pst: The control file, or a `pyemu.Pst` as it stands in memory.
        prior: Takes the place of `ies_par_en`.
        model: Takes the place of the commands, templates and instructions. It gets the model's
            parameter values by name, and returns the outputs by name or in control-file order.
        path: For a `pyemu.Pst`, the path that names the case and its folder. Default: its filename.
        budget: The most model runs, stored ones included. Default: that of pestpp-ies.
        method: "auto", or the paper's "paper", "gaussian" or "de".
        surrogate: "auto", "networks" or "kernel".
        guide: Let a coarse copy of a MODFLOW 6 model, or the Jacobian, guide the surrogate.
        jacobian: A `.jco` or `.jcb` file of PEST or pestpp-glm, for this case.
        reals: Posterior realizations. Default: planned from the budget.
        seed: Default: the control file's `random_seed`.
        batch: Plan iterations to fill this many workers.
        verify: Up to this many more runs, of realizations that lack real output.
        reuse: Also train on the output of pestpp-ies; or its folder.
        start_from: The control file of an earlier form of the model, whose job this one continues.
        limits: A `lowest` value, a `highest` or both, by forecast or group.
        arrays: MODFLOW 6 input arrays to map at the end, by variable or file; see `maps`.
        validation: Zero-weight observations or groups whose `obsval` was measured.
        missing_values: Numbers that stand for a dry cell or a gap.
        usual_flags: Whether -999, 1e30 and the like do so too.
        missing_means: "below" (dry) or "above" (never arrives), by observation or group.
        observations: The `kind`, `site`, `time`, `x` or `y`, by observation or group.
        measurements: The `value` and `sd` of parameters that were measured directly.
        model_error_variance: Added to that of the noise; for all, or by observation or group.
        weights_as_stated: Take 1 / weight as the noise, and estimate no model error.
        transforms: "log", "sqrt" or "none" inside the surrogate, by observation or group.
        complete_prior: Add the directions that a small prior ensemble lacks.
        transform_prior: Follow each parameter's prior where it is not Gaussian.
        supplied_only: Keep to the prior's own realizations and their names.
        paper: The sizes of the surrogate of the paper's methods.
        workers: Parallel runs on this machine. Default: one per core.
        model_changed: "stop", "keep" or "restart", if model files have changed since stored runs.
        give_up_after: Stop if this many first runs fail.
        ignore: Files and folders that are neither copied to workers nor watched.
        share: Those that the workers' copies link to.
        scratch: The folder for those copies.
        port: Be a master for PEST++ agents.
        listen: The one address at which a master listens.
        allow: The networks whose agents may connect.
        scheduler: Run the model on this Dask cluster.
        sweep: Run the model through this pestpp-swp command, or "wait".
        cluster: The `kind`, `jobs` and `options` of workers to submit to a batch system.
        **settings: Any other key of the settings file. An unknown one is refused, with a hint.

    Raises:
        InputError: The files or settings are faulty. No run has been made.
        SurrogateError: The job could not go on. Finished runs are stored.
    """
    settings |= {key: value for key, value in locals().items() if key in Settings.model_fields}
    in_memory = None if isinstance(pst, str | os.PathLike) else pst
    named = pst if in_memory is None else path or in_memory.filename
    if named is None:
        raise InputError("this Pst has no filename. Pass path='folder/case.pst' to name the case.")
    if isinstance(settings.get("reuse"), os.PathLike):
        settings["reuse"] = str(Path(settings["reuse"]).absolute())
    if isinstance(settings.get("jacobian"), os.PathLike):
        settings["jacobian"] = str(Path(settings["jacobian"]).absolute())
    if settings.get("start_from"):
        settings["start_from"] = str(control_path(settings["start_from"]).absolute())
    given = None if prior is None else as_table(prior, "the given ensemble")
    case = load_case(Sources(control_path(named), settings, in_memory, given, model))
    check_setting(case)
    finished = run_job(case)
    maps_after_job(case)

    control, ensemble = case.control, finished.ensemble
    owner = in_memory or as_pst(control.parameters, control.observations)
    outputs = control.observations.names
    predicted = trained = None
    if finished.surrogate is not None:
        from .emulation import Surrogate

        predicted = pyemu.ObservationEnsemble(
            owner, pd.DataFrame(finished.predicted, ensemble.labels, outputs)
        )
        trained = Surrogate._of(finished.surrogate)
    forecasts = finished.forecasts
    phi = phi_of(case, finished.weights, ensemble.outputs)
    return Result(
        parameters=pyemu.ParameterEnsemble(
            owner, pd.DataFrame(ensemble.rows, ensemble.labels, control.parameters.names)
        ),
        observations=pyemu.ObservationEnsemble(
            owner, pd.DataFrame(ensemble.outputs, ensemble.run_labels, outputs)
        ),
        predicted=predicted,
        phi=pd.Series(phi, ensemble.run_labels, name="phi"),
        checks=checks_table(finished.checks),
        runs=finished.runs,
        surrogate=trained,
        _control=control,
        forecasts=forecasts
        and pyemu.ObservationEnsemble(
            owner, pd.DataFrame(forecasts.rows, forecasts.labels, forecasts.names)
        ),
        _ensemble=forecasts,
        verdict=finished.verdict,
        _settings=case.settings,
        _named=finished.forecast_table,
        _limits=case.extras.limits,
    )


class ScenarioResult(pyemu.ObservationEnsemble):
    """The real output of a scenario's runs that ended well, and what follows from it."""

    bands: pd.DataFrame | None = None
    """As `Result.bands`, of all the scenario's outputs. None if there is no finished job."""
    change: pd.DataFrame | None = None
    """Scenario minus base, for the realizations and outputs of which both have real runs."""
    change_bands: pd.DataFrame | None = None
    """The mean, sd and 95% band of each output's change, and the chances of `change_limits`."""
    decisions: pd.Series | None = None
    """The answer of pestpp-opt, if the scenario is a set-up from `setup_opt`."""


def scenario(
    pst: str | os.PathLike[str],
    other: str | os.PathLike[str],
    ensemble: "str | os.PathLike[str] | pyemu.ParameterEnsemble | pd.DataFrame | None" = None,
    *,
    reals: int | None = None,
    workers: int | None = None,
    limits: dict[str, dict[str, float]] | None = None,
    change_limits: dict[str, dict[str, float]] | None = None,
    untested: bool | None = None,
    **settings: Any,
) -> ScenarioResult:
    """Runs the posterior of `pst`, or `ensemble`, through the control file `other`.

    Args:
        reals: Run only this many of the first realizations.
        workers: Parallel runs on this machine.
        limits: A `lowest` value, a `highest` or both, by output or group.
        change_limits: The same for the change, which is the scenario minus the first case.
        untested: Also run the realizations that the job has marked as untested.
        **settings: Others on how the model runs, such as `scheduler` or `model_changed`.
    """
    settings |= {key: value for key, value in locals().items() if key in Settings.model_fields}
    if not (ensemble is None or isinstance(ensemble, str | os.PathLike)):
        ensemble = as_table(ensemble, "the given ensemble")
    runs = run_scenario(pst, other, ensemble, settings)
    owner = as_pst(runs.control.parameters, runs.control.observations)
    result = ScenarioResult(owner, runs.outputs)
    if runs.forecasts:
        result.bands = runs.forecasts.table(list(runs.forecasts.names), runs.limits)
    result.change, result.change_bands = runs.change, runs.change_bands
    result.decisions = runs.decisions
    return result


def setup_opt(
    pst: str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    decisions: str | Iterable[str],
    risk: float,
    minimize: bool = False,
    scenario: str | os.PathLike[str] | None = None,
    limits: dict[str, dict[str, float]] | None = None,
) -> Path:
    """Writes a set-up for pestpp-opt from a finished job, and returns its control file. It runs
    nothing. Once pestpp-opt has run, `scenario(pst, that file)` confirms its answer.

    Args:
        pst: The job's control file.
        folder: A new folder, which gets a copy of the model.
        decisions: Parameters or groups; `*` is a wildcard. Their bounds hold.
        risk: As `opt_risk`: the chance that each limit is kept, such as 0.9.
        minimize: Seek the least sum of the decision variables, not the largest.
        scenario: A control file that `scenario` has run, to take in place of `pst`.
        limits: The constraints, in place of the setting of that name.
    """
    problem = OptProblem(_words(decisions), risk, minimize)
    return write_opt_setup(pst, Path(folder), problem, scenario, limits)


def maps(pst: str | os.PathLike[str], *, arrays: str | Iterable[str] | None = None) -> Maps:
    """Maps the MODFLOW 6 input arrays of a finished job's posterior, and writes them into the
    folder `CASE_kldnn.maps`. The model is not run.

    Args:
        pst: The control file.
        arrays: Variables such as "k", or files; `*` is a wildcard. Default: the setting of that
            name, or else all that parameters write and that belong to no stress period.
    """
    return make_maps(control_path(pst), _words(arrays))


def worth(
    pst: str | os.PathLike[str],
    *,
    forecasts: str | Iterable[str] | None = None,
    add: str | Iterable[str] | None = None,
    noise: float | None = None,
    pick: int | None = None,
) -> Worth:
    """Tells how the sd of each forecast would change with more data, with fewer, or with a known
    parameter or group. It needs a finished job, runs nothing, and writes `CASE_kldnn.worth.csv`.

    Args:
        pst: The control file.
        forecasts: Observations, groups or sites; `*` is a wildcard. Default: those of `pst`.
        add: What could be measured, named likewise; `NAME@FIRST..LAST` keeps to those times.
            Default: every zero-weight output that is no forecast, by site.
        noise: The sd of new measurements with no `standard_deviation` and no data of their kind.
        pick: Also find the best set of this many sites.

    Raises:
        InputError: There is no finished job, or an argument is faulty.
    """
    return assess_worth(control_path(pst), Question(_words(forecasts), _words(add), noise, pick))


def _words(given: str | Iterable[str] | None) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(map(str, given))
