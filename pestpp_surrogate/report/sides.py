"""Loads what is to be compared: the prior, the results of pestpp-ies, ours, and the truth."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..errors import InputError, noted, refuse, some
from ..pest.control import ControlFile
from ..pest.ensembles import columns_of, read_ensemble
from ..pest.flags import Flags
from ..pest.ies_files import IesOutput
from ..pest.result_sets import (
    ensemble_files,
    is_rerun_by_pestpp,
    read_result,
    refuse_replaced,
    runs_by_iteration,
    stale_iterations,
)
from ..pest.tables import numbers, refuse_repeats, words
from ..pest.unsimulated import unsimulated
from ..settings import Settings, ours
from ..text import decode, read_bytes, read_lines

PRIOR, IES, OURS = "prior", "pestpp-ies", "pestpp-surrogate"
WITH_ERROR = "with model error"
"""Names our forecast ensemble, which is not model output."""
COLOURS = {PRIOR: "#8c8c8c", IES: "#d55e00", OURS: "#0072b2", WITH_ERROR: "#009e73"}


@dataclass(frozen=True)
class IterationPhi:
    runs: int
    phi: pd.DataFrame
    """By realization and observation group, with the control file's weights."""


@dataclass(frozen=True)
class ForecastRows:
    rows: Floats
    positions: Ints
    """The column of each observation, or -1."""
    runs: int | None
    """How many real runs its rows repeat."""


@dataclass(frozen=True)
class Sample:
    """Rows of some outputs, from which to take a band."""

    name: str
    rows: Floats
    runs: int | None = None

    @property
    def is_model_output(self) -> bool:
        return self.name != WITH_ERROR


@dataclass(frozen=True)
class Side:
    name: str
    parameters: Floats
    """The adjustable ones, as natural logarithms where they are log-transformed."""
    near_bounds: tuple[np.ndarray, np.ndarray]
    outputs: Floats
    """Real model output of all observations, with NaN in place of flags; it may have no rows."""
    iterations: list[IterationPhi]
    runs: int
    summary: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    forecasts: ForecastRows | None = None

    def samples(self, columns: Ints) -> list[Sample]:
        """The real runs and the forecast ensemble, as far as there are any."""
        found = [Sample(self.name, self.outputs[:, columns])] if len(self.outputs) else []
        if self.forecasts is not None:
            positions = self.forecasts.positions[columns]
            rows = np.where(positions >= 0, self.forecasts.rows[:, positions], np.nan)
            found.append(Sample(WITH_ERROR, rows, self.forecasts.runs))
        return found

    @property
    def phi(self) -> pd.DataFrame:
        return self.iterations[-1].phi if len(self.outputs) else pd.DataFrame()


@dataclass(frozen=True)
class Truth:
    """Laid out like a side's columns, with NaN where nothing is known."""

    parameters: Floats
    outputs: Floats


def load_sides(
    control: ControlFile,
    ies_folder: Path | None = None,
    *,
    settings: Settings | None = None,
    with_ies: bool = True,
) -> list[Side]:
    """The `settings` say which values are flags."""
    flags = Flags(control.observations, settings or Settings())
    refuse_replaced(control.path)
    stems = {IES: (ies_folder or control.folder) / control.path.stem, OURS: ours(control.path)}
    found = {
        name: _ResultSet(control, name, stem)
        for name, stem in stems.items()
        if (with_ies or name == OURS) and ensemble_files(stem, "par")
    }
    if not found or (ies_folder and IES not in found):
        raise InputError(
            f"{stems[IES]}.N.par.*: no results to compare. Run pestpp-surrogate or pestpp-ies on "
            "the case first; --ies names the folder of the latter."
        )
    sides = []
    with_prior = [results for results in found.values() if 0 in results.parameter_files]
    if with_prior:
        fullest = max(with_prior, key=lambda results: results.spent.get(0, 0))
        sides.append(fullest.side(0, flags))
    sides += [results.side(results.last, flags) for results in found.values() if results.last]
    if not sides:
        raise InputError(
            f"{stems[IES]}.phi.actual.csv: lists none of the iterations beside it. "
            "Restore or remove it."
        )
    return sides


class _ResultSet:
    """The files of one tool, each read once."""

    def __init__(self, control: ControlFile, name: str, stem: Path) -> None:
        self._control, self._name, self._stem = control, name, stem
        self.parameter_files = ensemble_files(stem, "par")
        stale = stale_iterations(stem) if name == IES else []
        reinflated = IesOutput(stem).reinflated() if name == IES else []
        self.last = max(set(self.parameter_files) - {*stale, *reinflated}, default=0)
        self._summary = _summary(stem) if name == OURS else {}
        self.spent = runs_by_iteration(stem)
        self._notes = noted(
            f"Iterations that an earlier job of {name} left, and are passed over", stale
        )
        if max(reinflated, default=0) > self.last:
            self._notes.append(
                f"{name} ended on a reinflated ensemble, which is no fit. Its last fitted one, of "
                f"iteration {self.last}, is compared, with the runs up to it."
            )
        if name == OURS and is_rerun_by_pestpp(control.path):
            self.spent = {}
            self._notes.append(
                f"PEST++ has run {stem.name}.pst and replaced our phi files, so our runs by "
                "iteration are counted from the ensembles. Repeat the main job to restore them."
            )

    def side(self, number: int, flags: Flags) -> Side:
        """The prior for iteration 0, and else the tool's posterior."""
        parameters, observations = self._control.parameters, self._control.observations
        path = self.parameter_files[number]
        values = columns_of(
            read_result(path, parameters.names),
            parameters.names[parameters.adjustable],
            path,
            "parameters",
            may_share=True,
        )
        values = np.require(values, requirements="W")
        near_bounds = parameters.count_near_bounds(values, of_range=True)
        np.log(values, out=values, where=parameters.is_log[parameters.adjustable])

        summary = self._summary if number else {}
        counts, (phi, outputs) = summary.get("runs", {}), self._real_runs
        iterations, runs = [], 0
        for earlier in (n for n in phi if n <= number):
            runs = self.spent.get(earlier, runs + len(phi[earlier]))
            iterations.append(IterationPhi(runs + counts.get("reused", 0), phi[earlier]))
        simulated = outputs.get(number, np.zeros((0, len(observations.names))))
        return Side(
            name=self._name if number else PRIOR,
            parameters=values,
            near_bounds=near_bounds,
            outputs=flags.removed(simulated, outputs.get(0)),
            iterations=iterations,
            runs=counts.get("spent", runs) + counts.get("reused", 0),
            summary=summary,
            notes=self._notes if number else [],
            forecasts=self._forecasts() if summary else None,
        )

    @cached_property
    def _real_runs(self) -> tuple[dict[int, pd.DataFrame], dict[int, Floats]]:
        """By iteration: phi, which keeps any flags, and the outputs of the first and the last."""
        observations = self._control.observations
        weights, phi, outputs = observations["weight"], {}, {}
        for number, path in ensemble_files(self._stem, "obs").items():
            if number <= self.last:
                table = read_result(path, observations.names)
                absent = observations.names[weights > 0].difference(table.columns)
                refuse(absent, path, "missing observations", "Use this case's results.")
                simulated = table.reindex(columns=observations.names).to_numpy()
                squares = observations.squares(simulated, observations["obsval"], weights)
                phi[number] = observations.by_group(squares)
                if number in (0, self.last):
                    outputs[number] = simulated
        if self._name == IES and outputs:
            rows = np.vstack(list(outputs.values()))
            first = len(outputs.get(0, ()))
            rows[unsimulated(rows, np.arange(len(rows)) < first, weights > 0)] = np.nan
            outputs = {n: rows[first:] if n else rows[:first] for n in outputs}
        return phi, outputs

    def _forecasts(self) -> ForecastRows | None:
        paths = [Path(f"{self._stem}.forecasts.{suffix}") for suffix in ("csv", "jcb", "bin")]
        if not (present := [path for path in paths if path.exists()]):
            return None
        table = read_ensemble(max(present, key=lambda path: path.stat().st_mtime))
        runs = (self._summary.get("forecast_ensemble") or {}).get("runs")
        return ForecastRows(
            table.to_numpy(),
            table.columns.get_indexer(self._control.observations.names),
            runs if runs and len(table) % runs == 0 else None,
        )


def _summary(stem: Path) -> dict[str, Any]:
    path = stem.with_name(stem.name + ".summary.json")
    try:
        return dict(json.loads(decode(read_bytes(path)))) if path.exists() else {}
    except ValueError:
        raise InputError(f"{path}: damaged. Repeat the main job, which writes it again.") from None


def expected_phi(control: ControlFile, sides: list[Side]) -> pd.Series:
    """By weighted group: the yardstick of the check `real fit` or, with no job of ours, the phi
    that the stated noise gives, which is 1 for each observation that states none."""
    observations = control.observations
    weights, sd = observations["weight"], observations["standard_deviation"]
    squares = pd.Series(np.where(sd > 0, weights * sd, 1.0) ** 2)[weights > 0]
    stated = squares.groupby(observations.table["obgnme"].to_numpy()[weights > 0], sort=False).sum()
    return (
        pd.Series(sides[-1].summary.get("expected_phi") or {}, dtype=float)
        .reindex(stated.index)
        .fillna(stated)
    )


def load_truth(control: ControlFile, paths: Iterable[Path], row: str | None) -> Truth:
    """A folder stands for its `truth.par.csv` and `truth.obs.csv`, and the one brings the other."""
    parameters, observations = control.parameters, control.observations
    names = parameters.names[parameters.adjustable]
    truth = Truth(np.full(len(names), np.nan), np.full(len(observations.names), np.nan))
    for given in paths:
        first = given / "truth.par.csv" if given.is_dir() else given
        partner = first.with_name(first.name.replace(".par.", ".obs."))
        for path in dict.fromkeys([first, partner] if partner.exists() else [first]):
            values = _true_values(
                path, names.append(observations.names), row, control.path.stem.lower()
            )
            if (
                not values.index.isin(names).any()
                and not values.index.isin(observations.names).any()
            ):
                raise InputError(f"{path}: names nothing in {control.path.name}. Check the file.")
            for target, index in ((truth.parameters, names), (truth.outputs, observations.names)):
                known = index.isin(values.index)
                target[known] = values[index[known]]
    is_log = parameters.is_log[parameters.adjustable]
    if (wrong := is_log & (truth.parameters <= 0)).any():
        raise InputError(
            f"true log parameters are not positive: {some(names[wrong])}. Give native values."
        )
    np.log(truth.parameters, out=truth.parameters, where=is_log)
    return truth


def _true_values(path: Path, names: pd.Index, row: str | None, case: str) -> pd.Series:
    if path.suffix.lower() == ".par":
        cells = [found for line in read_lines(path)[1:] if len(found := words(line)) > 1]
        return _finite(
            pd.Series(numbers([c[1] for c in cells]), [c[0].lower() for c in cells]), path, names
        )
    table = read_result(path, names)
    if table.empty or not table.columns.isin(names).any():
        return pd.Series(dtype=float)
    # Beside the values there may be a line of remarks, which holds no number.
    if table.notna().any(axis=None):
        table = table.dropna(how="all")
    fitting = [
        label for label in table.index if label == (row.lower() if row else case.split("_")[0])
    ]
    if not fitting and (len(table) > 1 or row):
        raise InputError(
            f"{path}: which row is the truth: {some(table.index)}? Name it with --truth-row."
        )
    return _finite(table.loc[(fitting or table.index)[0]], path, names)


def _finite(values: pd.Series, path: Path, names: pd.Index) -> pd.Series:
    refuse_repeats(list(values.index), path, "names")
    wrong = values.index[values.index.isin(names) & ~np.isfinite(values)]
    refuse(wrong, path, "true values that are not numbers", "Correct or remove them.")
    return values
