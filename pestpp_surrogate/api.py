"""The main job, scenarios and the worth of data, from Python."""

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
from .job.history_match import run_job
from .job.result_files import phi_of
from .job.scenario import run_scenario
from .pest.control import ControlFile
from .pest.to_pyemu import as_pst, as_table
from .report.checks import as_table as checks_table
from .text import control_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .emulation import Surrogate


@dataclass(frozen=True)
class Result:
    """The posterior of a job. The same is written beside the control file."""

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

    @cached_property
    def bands(self) -> pd.DataFrame | None:
        """The mean, sd and 95% band of each of the `forecasts`, as in the summary."""
        return self._ensemble and self._ensemble.table(list(self._ensemble.names), {})

    @cached_property
    def figures(self) -> "dict[str, Figure]":
        """The figures of the comparison page, by name."""
        from .report.comparison import draw_figures

        return draw_figures(self._control)


def run(
    pst: "str | os.PathLike[str] | pyemu.Pst",
    prior: "pyemu.ParameterEnsemble | pd.DataFrame | None" = None,
    model: Callable[[pd.Series], Any] | None = None,
    *,
    path: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Result:
    """Runs the main job.

    Args:
        pst: The control file, or a `pyemu.Pst` as it stands in memory.
        prior: Takes the place of `ies_par_en`.
        model: Takes the place of the commands, templates and instructions. It gets the model's
            parameter values by name, and returns the outputs by name or in control-file order.
        path: For a `pyemu.Pst`, the path that names the case and its folder. Default: its filename.
        **settings: Any key of the settings file, such as `budget`, `method`, `reals` or `seed`.

    Raises:
        InputError: The files or settings are faulty. No run has been made.
        SurrogateError: The job could not go on. Finished runs are stored.
    """
    in_memory = None if isinstance(pst, str | os.PathLike) else pst
    named = pst if in_memory is None else path or in_memory.filename
    if named is None:
        raise InputError("this Pst has no filename. Pass path='folder/case.pst' to name the case.")
    if isinstance(settings.get("reuse"), os.PathLike):
        settings["reuse"] = str(Path(settings["reuse"]).absolute())
    given = None if prior is None else as_table(prior, "the given ensemble")
    case = load_case(Sources(control_path(named), settings, in_memory, given, model))
    finished = run_job(case)

    control, ensemble = case.control, finished.ensemble
    owner = in_memory or as_pst(control.parameters, control.observations)
    outputs = control.observations.names
    predicted = surrogate = None
    if finished.surrogate is not None:
        from .emulation import Surrogate

        predicted = pyemu.ObservationEnsemble(
            owner, pd.DataFrame(finished.predicted, ensemble.labels, outputs)
        )
        surrogate = Surrogate._of(finished.surrogate)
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
        surrogate=surrogate,
        _control=control,
        forecasts=forecasts
        and pyemu.ObservationEnsemble(
            owner, pd.DataFrame(forecasts.rows, forecasts.labels, forecasts.names)
        ),
        _ensemble=forecasts,
    )


def scenario(
    pst: str | os.PathLike[str],
    other: str | os.PathLike[str],
    ensemble: "str | os.PathLike[str] | pyemu.ParameterEnsemble | pd.DataFrame | None" = None,
    **settings: Any,
) -> pyemu.ObservationEnsemble:
    """Runs the posterior of `pst`, or `ensemble`, through the control file `other`.

    Returns the real output of the runs that ended well. `settings` may hold `reals`, `workers`,
    `scheduler`, `sweep` and `model_changed`.
    """
    if not (ensemble is None or isinstance(ensemble, str | os.PathLike)):
        ensemble = as_table(ensemble, "the given ensemble")
    control, outputs = run_scenario(pst, other, ensemble, settings)
    return pyemu.ObservationEnsemble(as_pst(control.parameters, control.observations), outputs)


def worth(
    pst: str | os.PathLike[str],
    *,
    forecasts: str | Iterable[str] | None = None,
    add: str | Iterable[str] | None = None,
    noise: float | None = None,
    pick: int | None = None,
) -> Worth:
    """Tells how the sd of each forecast would change with more data, with fewer, or with a known
    parameter group. It needs a finished job, runs nothing, and writes `CASE_kldnn.worth.csv`.

    Args:
        pst: The control file.
        forecasts: Observations, groups or sites; `*` is a wildcard. Default: those of `pst`.
        add: What could be measured, named likewise. Default: every zero-weight output that is no
            forecast, by site.
        noise: The sd of new measurements with no `standard_deviation` and no data of their kind.
        pick: Also find the best set of this many sites.

    Raises:
        InputError: There is no finished job, or an argument is faulty.
    """
    return assess_worth(control_path(pst), Question(_words(forecasts), _words(add), noise, pick))


def _words(given: str | Iterable[str] | None) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(map(str, given))
