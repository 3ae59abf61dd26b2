"""Writes our results in the files and layouts of pestpp-ies, under the name `CASE_kldnn`."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..files import PARTIAL_SUFFIX, replace_text
from ..settings import ours
from ..spreadsheets import protected_table
from .control import ControlFile
from .ensembles import write_ensemble
from .held_files import HeldFiles
from .parameters import Parameters
from .prior import BASE
from .result_control import control_files, is_written_by_us, table_paths
from .weighting import conflicts

_RESULT_ENDING = (
    r"\.((rejected\.)?(\d+|mean|base)\.(par|obs|predicted|pcs|pdc)\.(csv|jcb|bin)"
    r"|(\d+\.)?(base|mean)\.(par|rei)|phi\.\w+\.csv|compare\.(csv|html)"
    r"|(model_error|worth|backtest|fit|kinds|realizations)\.csv"
    r"|(obs\+noise|weights|adjusted\.\w+|forecasts)\.(csv|jcb|bin)"
    r"|rec|rei|log|rmr|rns|summary\.json|surrogate\.npz)"
)
"""What follows `CASE_kldnn` in the name of a result file."""
_PESTPP_TABLE = re.compile(r"phi\.\w+|\d+\.(pcs|pdc)|adjusted\.\w+")
"""Programs read these, so they stay as pestpp-ies writes them."""


@dataclass(frozen=True)
class Ensemble:
    labels: list[str]
    realizations: Ints
    """Their numbers in the order of the prior."""
    rows: Floats
    """Native values of all parameters."""
    was_run: Ints
    """The rows that have real model output."""
    outputs: Floats
    targets: Floats
    """Observed values plus noise, for the rows that were run."""

    @property
    def run_labels(self) -> list[str]:
        return [self.labels[row] for row in self.was_run]


def is_our_result(control_path: Path, path: Path) -> bool:
    whole = path.with_name(path.name.removesuffix(PARTIAL_SUFFIX) or path.name)
    if whole == ours(control_path, ".pst"):
        return whole != path or is_written_by_us(path)
    pattern = f"{re.escape(ours(control_path).name)}{_RESULT_ENDING}"
    is_named = whole in table_paths(control_path).values() or re.fullmatch(pattern, whole.name)
    return path.parent == control_path.parent and bool(is_named)


class Results:
    def __init__(self, control: ControlFile) -> None:
        self._control = control
        options = control.options
        binary = "jcb" if options.flag("save_binary") else "csv"
        self._format = "bin" if options.flag("save_dense") else binary
        self._phi: dict[str, dict[int, pd.Series]] = {"actual": {}, "meas": {}}
        self._groups: dict[int, pd.DataFrame] = {}
        self._prior_labels: list[str] = []
        self._prior_moments: Floats = np.zeros((2, 0))
        self._held = HeldFiles()
        self._shown_label: str | None = None

    def path(self, ending: str) -> Path:
        return ours(self._control.path, ending)

    def clear(self, pattern: str = "") -> None:
        """pyEMU would read the files of an earlier job as part of this one. Only those
        whose name holds the `pattern` are removed."""
        for path in self._control.folder.iterdir():
            if (
                re.search(pattern, path.name)
                and is_our_result(self._control.path, path)
                and path != self.path(".log")
            ):
                self._held.remove(path)

    def settle(self) -> list[str]:
        """For the end of a job: writes what was open in another program, and gives the notes."""
        notes, name = self._held.try_again(), self.path(".pst").name
        if self._has_foreign_control():
            notes.append(
                f"{name} is not ours, and is left alone. Rename it to get the posterior's."
            )
        elif self._shown_label not in (None, BASE):
            notes.append(
                f"{name} holds realization {self._shown_label}, since there is no run of base."
            )
        return notes

    def write_text(self, ending: str, text: str) -> None:
        self._write(self.path(ending), text)

    def write_forecasts(self, labels: list[str], names: pd.Index, rows: Floats) -> Path | None:
        """Unless there are no `names`. NaN is written as an empty cell."""
        if not len(names):
            return None
        return self._write_ensemble("forecasts", labels, names, rows, missing="")

    def write_parameters(self, name: str, labels: list[str], rows: Floats) -> Path:
        return self._write_ensemble(name, labels, self._control.parameters.names, rows)

    def write_observations(self, name: str, labels: list[str], rows: Floats) -> Path:
        return self._write_ensemble(name, labels, self._control.observations.names, rows)

    def write_weights(self, name: str, labels: list[str], weights: Floats) -> None:
        weighted = self._control.observations["weight"] > 0
        rows = np.tile(weights[weighted], (len(labels), 1))
        self._write_ensemble(name, labels, self._control.observations.names[weighted], rows)

    def write_adjusted(self, labels: list[str], weights: Floats) -> None:
        self.write_weights("adjusted.weights", labels, weights)
        table = self._control.observations.table
        adjusted = pd.DataFrame(
            {"value": table["obsval"], "group": table["obgnme"], "weight": weights}
        )
        self.write_table("adjusted.obs_data", adjusted.rename_axis("name"), digits=12)

    def write_table(self, name: str, table: pd.DataFrame, digits: int = 6) -> None:
        text = table.to_csv(float_format=f"%.{digits}g", lineterminator="\n")
        self.write_text(
            f".{name}.csv", text if _PESTPP_TABLE.fullmatch(name) else protected_table(text)
        )

    def write_iteration(self, number: int, ensemble: Ensemble, weights: Floats, runs: int) -> None:
        self.write_parameters(f"{number}.par", ensemble.labels, ensemble.rows)
        if number == 0:
            self._prior_labels = ensemble.labels
            self._prior_moments = _moments(self._control.parameters, ensemble.rows)
        else:
            changes = _changes(self._control.parameters, self._prior_moments, ensemble.rows)
            self.write_table(f"{number}.pcs", changes, digits=17)
        self.write_base(f"{number}.", ensemble, weights)
        if len(ensemble.was_run):
            self.write_observations(f"{number}.obs", ensemble.run_labels, ensemble.outputs)
            self.write_phi(number, ensemble, weights, runs)
        if len(ensemble.was_run) and number > 0:
            observations, options = self._control.observations, self._control.options
            found = conflicts(observations, weights, ensemble.outputs, ensemble.targets, options)
            self.write_table(f"{number}.pdc", found)

    def write_phi(self, number: int, ensemble: Ensemble, weights: Floats, runs: int) -> None:
        observations, labels = self._control.observations, ensemble.run_labels
        actual = observations.squares(ensemble.outputs, observations["obsval"], weights)
        measured = observations.squares(ensemble.outputs, ensemble.targets, weights)
        for kind, squares in (("actual", actual), ("meas", measured)):
            self._phi[kind][number] = pd.Series(squares.sum(axis=1), labels, name=(number, runs))
            phi = pd.DataFrame(list(self._phi[kind].values()))
            phi.index = pd.MultiIndex.from_tuples(phi.index, names=["iteration", "total_runs"])
            phi = phi.reindex(columns=list(dict.fromkeys([*self._prior_labels, *phi.columns])))
            summary = phi.agg(["mean", "std", "min", "max"], axis=1).fillna(0.0)
            table = pd.concat([summary.rename(columns={"std": "standard_deviation"}), phi], axis=1)
            self.write_table(f"phi.{kind}", table)
        self.write_table("phi.composite", table)
        self.write_table("phi.regul", table.iloc[:0])
        groups = observations.by_group(actual)
        groups.index = pd.MultiIndex.from_tuples(
            [(number, runs, label, label) for label in labels],
            names=["iteration", "total_runs", "obs_realization", "par_realization"],
        )
        self._groups[number] = groups
        self.write_table("phi.group", pd.concat(list(self._groups.values())))

    def phi_summary(self) -> str:
        lines = [
            f"{'iteration':>9}{'total_runs':>12}{'real runs':>11}{'mean phi':>13}{'median phi':>13}"
        ]
        for phi in self._phi["actual"].values():
            number, runs = phi.name
            lines.append(
                f"{number:>9}{runs:>12}{len(phi):>11}{phi.mean():>13.6g}{phi.median():>13.6g}"
            )
        return "\n".join(lines)

    def write_base(
        self, prefix: str, ensemble: Ensemble, weights: Floats, label: str = BASE
    ) -> None:
        """The numbered files, and the unnumbered ones that always hold the latest."""
        texts, iteration = {}, prefix.rstrip(".") or "0"
        # pyEMU would take either for the residuals of the control file that follows.
        self._held.remove(self.path(f".{label}.rei"))
        self._held.remove(self.path(".rei"))
        if label in ensemble.labels:
            row = ensemble.rows[ensemble.labels.index(label)]
            texts["par"] = _par_text(self._control.parameters, row)
        if label in ensemble.run_labels:
            simulated = ensemble.outputs[ensemble.run_labels.index(label)]
            texts["rei"] = self._rei_text(iteration, simulated, weights)
        for kind, text in texts.items():
            for start in {prefix, ""}:
                self.write_text(f".{start}{label}.{kind}", text)
        if ensemble.labels and not self._has_foreign_control():
            self._write_control(iteration, ensemble, weights)

    def _has_foreign_control(self) -> bool:
        return self.path(".pst").exists() and not is_written_by_us(self.path(".pst"))

    def _write_control(self, iteration: str, ensemble: Ensemble, weights: Floats) -> None:
        """Its parval1 and its residuals must be of one real run. Without one of base, the run with
        the median phi stands in."""
        label = BASE if BASE in ensemble.labels else ensemble.labels[0]
        if len(ensemble.was_run) and BASE not in ensemble.run_labels:
            observations = self._control.observations
            phi = observations.squares(ensemble.outputs, observations["obsval"], weights).sum(1)
            middle = int(np.argsort(phi, kind="stable")[(len(phi) - 1) // 2])
            label = ensemble.run_labels[middle]
            self.write_text(".rei", self._rei_text(iteration, ensemble.outputs[middle], weights))
        row = ensemble.rows[ensemble.labels.index(label)]
        for path, text in control_files(self._control, label, row, weights).items():
            self._write(path, text)
        self._shown_label = label

    def _write(self, path: Path, text: str) -> None:
        self._held.change(path, lambda: replace_text(path, text))

    def _write_ensemble(
        self, name: str, labels: list[str], names: pd.Index, rows: Floats, missing: str = "nan"
    ) -> Path:
        path = self.path(f".{name}.{self._format}")
        digits = max(self._control.options.count("ensemble_output_precision"), 1)
        self._held.change(
            path, lambda: write_ensemble(path, labels, names, rows, digits, missing=missing)
        )
        return path

    def _rei_text(self, iteration: str, simulated: Floats, weights: Floats) -> str:
        table = self._control.observations.table
        lines = [
            f" MODEL OUTPUTS AT END OF OPTIMISATION ITERATION NO. {iteration}:-\n\n",
            " "
            + " ".join(
                f"{h:<20}" for h in ("Name", "Group", "Measured", "Modelled", "Residual", "Weight")
            ),
        ]
        for name, group, *values in zip(
            table.index,
            table["obgnme"],
            table["obsval"],
            simulated,
            table["obsval"] - simulated,
            weights,
            strict=True,
        ):
            lines.append(f" {name:<20} {group:<20} " + " ".join(f"{v:<20.12g}" for v in values))
        return "\n".join(lines) + "\n"


def _par_text(parameters: Parameters, row: Floats) -> str:
    columns = (
        parameters.names,
        row.tolist(),
        parameters["scale"].tolist(),
        parameters["offset"].tolist(),
    )
    lines = (
        f" {n:<20} {v:>23.16g} {s:>12.16g} {o:>12.16g}\n"
        for n, v, s, o in zip(*columns, strict=True)
    )
    return "single point\n" + "".join(lines)


def _moments(parameters: Parameters, rows: Floats) -> Floats:
    """Row by row, since a copy of the ensemble may not fit in memory."""
    columns = parameters.adjustable
    mean, squares = np.zeros((2, len(columns)))
    for count, row in enumerate(rows, 1):
        values = parameters.transform(row[columns], columns)
        change = values - mean
        mean += change / count
        squares += change * (values - mean)
    return np.array([mean, np.sqrt(squares / max(len(rows) - 1, 1))])


def _changes(parameters: Parameters, prior: Floats, rows: Floats) -> pd.DataFrame:
    """The table of `.pcs.csv`, in transformed units."""
    columns = parameters.adjustable
    current = _moments(parameters, rows)
    at_lower, at_upper = parameters.count_near_bounds(
        (row[columns] for row in rows), of_range=False
    )

    def ratio(top: Floats, bottom: Floats) -> Floats:
        return np.abs(top / np.where(bottom == 0, np.nan, bottom))

    each = pd.DataFrame(
        {
            "mean_change": 100 * ratio(current[0] - prior[0], prior[0]),
            "std_change": 100 * ratio(current[1] - prior[1], prior[1]),
            "num_at_near_lbound": at_lower,
            "percent_at_near_lbound": 100 * at_lower / len(rows),
            "num_at_near_ubound": at_upper,
            "percent_at_near_ubound": 100 * at_upper / len(rows),
            "initial_cv": np.nan_to_num(ratio(prior[1], prior[0])),
            "current_cv": np.nan_to_num(ratio(current[1], current[0])),
        }
    )
    by_group = each.groupby(parameters.table["pargp"].to_numpy()[columns], sort=False)
    table = by_group.agg({name: "sum" if name.startswith("num") else "mean" for name in each})
    return table.fillna(0.0).rename_axis("group")
