"""Loads what is to be compared: the prior, the results of pestpp-ies, ours, and the truth."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InputError, noted, refuse, some
from ..pest.control import ControlFile
from ..pest.ensembles import columns_of
from ..pest.folder import ensemble_files, read_result, runs_by_iteration, stale_iterations
from ..pest.tables import numbers, refuse_repeats, words
from ..runs.screening import without_nonsense
from ..settings import ours
from ..text import decode, read_bytes, read_lines

PRIOR, IES, OURS = "prior", "pestpp-ies", "pestpp-surrogate"


@dataclass(frozen=True)
class Iteration:
    runs: int
    phi: pd.DataFrame
    """By realization and observation group, with the control file's weights."""


@dataclass(frozen=True)
class Side:
    name: str
    parameters: Floats
    """The adjustable ones, as natural logarithms where they are log-transformed."""
    near_bounds: tuple[np.ndarray, np.ndarray]
    outputs: Floats
    """Real model output of all observations; it may have no rows."""
    iterations: list[Iteration]
    runs: int
    summary: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def phi(self) -> pd.DataFrame:
        return self.iterations[-1].phi if len(self.outputs) else pd.DataFrame()


@dataclass(frozen=True)
class Truth:
    """Laid out like a side's columns, with NaN where nothing is known."""

    parameters: Floats
    outputs: Floats


def load_sides(control: ControlFile, ies_folder: Path | None = None) -> list[Side]:
    stems = {IES: (ies_folder or control.folder) / control.path.stem, OURS: ours(control.path)}
    found = {name: stem for name, stem in stems.items() if ensemble_files(stem, "par")}
    if not found or (ies_folder and IES not in found):
        raise InputError(
            f"{stems[IES]}.N.par.*: no results to compare. Run pestpp-surrogate or pestpp-ies on "
            "the case first; --ies names the folder of the latter."
        )
    sides = []
    with_prior = [stem for stem in found.values() if 0 in ensemble_files(stem, "par")]
    if with_prior:
        fullest = max(with_prior, key=lambda stem: runs_by_iteration(stem).get(0, 0))
        sides.append(_side(control, PRIOR, fullest, 0))
    for name, stem in found.items():
        present = list(ensemble_files(stem, "par"))
        stale = stale_iterations(stem) if name == IES else []
        if last := max(set(present) - set(stale), default=0):
            sides.append(_side(control, name, stem, last))
            sides[-1].notes.extend(
                noted(f"Iterations that an earlier job of {name} left, and are passed over", stale)
            )
    if not sides:
        raise InputError(
            f"{stems[IES]}.phi.actual.csv: lists none of the iterations beside it. "
            "Restore or remove it."
        )
    return sides


def _side(control: ControlFile, name: str, stem: Path, last: int) -> Side:
    parameters, observations = control.parameters, control.observations
    path = ensemble_files(stem, "par")[last]
    values = columns_of(
        read_result(path, parameters.names),
        parameters.names[parameters.adjustable],
        path,
        "parameters",
    )
    near_bounds = parameters.count_near_bounds(values, of_range=True)
    np.log(values, out=values, where=parameters.is_log[parameters.adjustable])

    summary = _summary(stem) if name == OURS else {}
    counts = summary.get("runs", {})
    spent, weights = runs_by_iteration(stem), observations["weight"]
    iterations, runs = [], 0
    outputs: Floats = np.zeros((0, len(weights)))
    for number, path in ensemble_files(stem, "obs").items():
        if number <= last:
            table = read_result(path, observations.names)
            columns_of(table, observations.names[weights > 0], path, "observations")
            simulated = table.reindex(columns=observations.names).to_numpy(copy=True)
            simulated = without_nonsense(simulated, observations["obsval"], weights > 0)
            runs = spent.get(number, runs + len(table))
            phi = observations.by_group(
                observations.squares(simulated, observations["obsval"], weights)
            )
            iterations.append(Iteration(runs + counts.get("reused", 0), phi))
            outputs = simulated if number == last else outputs
    total = counts.get("spent", runs) + counts.get("reused", 0)
    return Side(name, values, near_bounds, outputs, iterations, total, summary)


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
