"""Runs that pestpp-ies has already made."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InputError, noted, refuse, some
from ..text import locate
from .control import ControlFile
from .ensembles import read_input_ensemble
from .ies_files import IesOutput
from .prior import StatedPrior, parameter_rows
from .result_sets import read_result
from .run_storage import read_finished_runs
from .unsimulated import unsimulated

_TEMPLATE_ROUNDING = 0.01
"""A run storage file holds the values that the template fields gave the model."""


@dataclass
class Reused:
    labels: list[str] = field(default_factory=list)
    rows: list[Floats] = field(default_factory=list)
    outputs: list[Floats] = field(default_factory=list)
    """NaN for an output that a file lacks, or that pestpp-ies did not simulate."""
    files: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def load_reused(control: ControlFile, prior: StatedPrior, reuse: bool | str) -> Reused:
    """The restart files, and with `reuse` every run in the case's or the named folder."""
    options, reused = control.options, Reused()
    seen: set[int] = set()
    sources: list[Path] = []

    def add(labels: pd.Index, rows: Floats, simulated: pd.DataFrame, path: Path) -> None:
        names = control.observations.names
        weighted = names[control.observations["weight"] > 0]
        refuse(
            weighted.difference(simulated.columns),
            path,
            "missing observations",
            "Use this case's file.",
        )
        if not labels.isin(simulated.index).any():
            raise InputError(
                f"{path}: none of its labels is in its parameter file. Use a matching pair."
            )
        reused.notes += noted(
            f"Cells of {path.name} that hold no number, and count as missing, for",
            weighted[simulated[weighted].isna().any()],
        )
        outputs = simulated.reindex(columns=names).to_numpy()
        for label, row, at in zip(labels, rows, simulated.index.get_indexer(labels), strict=True):
            # A realization whose step was refused appears again in the next iteration.
            if at >= 0 and (key := hash(row.tobytes())) not in seen:
                seen.add(key)
                reused.labels.append(label)
                reused.rows.append(row)
                reused.outputs.append(outputs[at])
                sources.append(path)
        reused.files.append(path)

    def read(path: Path, names: pd.Index) -> pd.DataFrame:
        table, notes = read_input_ensemble(path, options.flag("ies_csv_by_reals"), names)
        reused.notes += notes
        return table

    if name := options.text("ies_restart_obs_en"):
        if not prior.supplied:
            raise InputError(
                f"{control.path}: ies_restart_obs_en needs ies_par_en. Name the prior."
            )
        path = locate(control.folder, name)
        labels, rows = pd.Index(prior.labels), prior.rows
        if name := options.text("ies_restart_par_en"):
            reused.files.append(locate(control.folder, name))
            table = read(reused.files[-1], control.parameters.names)
            labels, rows = (
                table.index,
                parameter_rows(prior.parameters, table, reused.files[-1]),
            )
        add(labels, rows, read(path, control.observations.names), path)
    elif options.text("ies_restart_par_en"):
        raise InputError(f"{control.path}: ies_restart_par_en needs ies_restart_obs_en. Name it.")
    if reuse:
        output = _find_output(control, reuse)
        reused.notes += noted(
            "Iterations that an earlier job of pestpp-ies left, and are not reused", output.stale
        )
        parameter_labels = output.parameter_labels()
        for parameter_path, output_path in output.pairs():
            table = read_result(parameter_path, control.parameters.names)
            rows = parameter_rows(
                prior.parameters, _without_scaled_fixed(control, table), parameter_path
            )
            _check_fixed(prior, rows, parameter_path)
            simulated = read_result(output_path, control.observations.names)
            add(
                table.index,
                rows,
                _relabelled(simulated, parameter_labels, table.index),
                output_path,
            )
            reused.files.append(parameter_path)
        for path in output.run_files():
            try:
                labels, rows, outputs = _further_runs(control, prior, path, reused)
            except InputError as error:
                reused.notes.append(f"{path.name} is not reused: {error.faults[0]}")
                continue
            reused.labels += labels
            reused.rows += list(rows)
            reused.outputs += list(outputs)
            sources += [path] * len(labels)
    if sources:
        _blank_unsimulated(control, reused, sources)
    return reused


def _blank_unsimulated(control: ControlFile, reused: Reused, sources: list[Path]) -> None:
    """`sources` holds the file of each run."""
    observations, outputs = control.observations, np.array(reused.outputs)
    files = np.array(sources, object)
    # A restart file and iteration 0 are both beginnings, and either may be sound.
    starts = {sources[0], *(path for path in sources if ".0.obs." in path.name.lower())}
    is_later = np.array([path not in starts for path in sources])
    wrong = np.zeros(outputs.shape, bool)
    for start in starts:
        rows = is_later | (files == start)
        wrong[rows] |= unsimulated(outputs[rows], ~is_later[rows], observations["weight"] > 0)
    if wrong.any():
        outputs[wrong] = np.nan
        reused.outputs = list(outputs)
        runs = wrong.any(axis=1)
        reused.notes += noted(
            f"After a restart, pestpp-ies writes 0 for outputs with no weight. In {runs.sum():,} "
            f"runs of {some(dict.fromkeys(path.name for path in files[runs]))}, such zeros count "
            "as missing, for",
            observations.names[wrong.any(axis=0)],
        )


def _find_output(control: ControlFile, reuse: bool | str) -> IesOutput:
    place = locate(control.folder, reuse) if isinstance(reuse, str) else control.folder
    stem = place / control.path.stem if place.is_dir() else place
    output = IesOutput(stem.with_suffix("") if stem.suffix.lower() == ".pst" else stem)
    if not (output.pairs() or output.run_files()):
        raise InputError(
            f"{output.stem}.N.par.* and .obs.*: no pestpp-ies output to reuse. Name its folder, or "
            "its control file, after --reuse."
        )
    return output


def _relabelled(simulated: pd.DataFrame, labels: dict[str, str], known: pd.Index) -> pd.DataFrame:
    """Under the `known` labels of the parameters: as the phi file pairs them, or else in order."""
    is_listed = simulated.index.isin(list(labels))
    if is_listed.mean() > 0.5:  # A spreadsheet may have added a row of totals.
        renamed = simulated[is_listed].rename(index=labels)
        if renamed.index.is_unique and renamed.index.isin(known).all():
            return renamed
    is_shifted = simulated.index.isin(known).any() and not simulated.index.isin(known).all()
    return simulated.set_axis(known) if is_shifted and len(known) == len(simulated) else simulated


def _further_runs(
    control: ControlFile, prior: StatedPrior, path: Path, reused: Reused
) -> tuple[list[str], Floats, Floats]:
    """The labels, native rows and outputs of the runs in a run storage file that are new to us."""
    values, simulated = read_finished_runs(path)
    observations = control.observations
    weighted = observations["weight"] > 0
    absent = observations.names[weighted].difference(simulated.columns)
    refuse(absent, path, "missing observations", "It is of another case.")
    outputs = simulated.reindex(columns=observations.names).to_numpy()

    # An ensemble file and a template round the parameters differently, but not the outputs.
    digits = min(control.options.count("ensemble_output_precision"), 13)
    known, is_new = defaultdict(list), np.ones(len(outputs), bool)
    for label, row in zip(reused.labels, reused.outputs, strict=True):
        known[label].append(row[weighted])
    for at, (label, row) in enumerate(zip(simulated.index, outputs[:, weighted], strict=True)):
        is_new[at] = not any(np.allclose(row, r, 10.0 ** (1 - digits), 0) for r in known[label])
        known[label].append(row)
    if path.name.lower().endswith(".allruns.rns") and reused.labels and is_new.all():
        raise InputError("it holds none of the other files' runs, so an earlier job left it.")
    if not is_new.any():
        return [], outputs[:0], outputs[:0]
    rows = parameter_rows(prior.parameters, _native(control, prior, values[is_new]), path)
    _check_fixed(prior, rows, path)
    return list(simulated.index[is_new]), rows, outputs[is_new]


def _native(control: ControlFile, prior: StatedPrior, values: pd.DataFrame) -> pd.DataFrame:
    """From the values that the model got. Fixed ones that are as stated are left out."""
    table = prior.parameters.table.reindex(values.columns)
    native = (values - table["offset"]) / table["scale"].mask(table["scale"] == 0)
    native = native.fillna(table["parval1"])
    is_stated = np.isclose(native, table["parval1"], _TEMPLATE_ROUNDING, 0).all(axis=0)
    steady = prior.parameters.names[np.setdiff1d(prior.parameters.where("fixed"), prior.varying)]
    return _without_scaled_fixed(control, native.loc[:, ~(is_stated & native.columns.isin(steady))])


def _without_scaled_fixed(control: ControlFile, table: pd.DataFrame) -> pd.DataFrame:
    """pestpp-ies may write a fixed parameter already scaled; using that would scale it twice."""
    parameters = control.parameters
    fixed = parameters.where("fixed")
    fixed = fixed[(parameters["scale"][fixed] != 1) | (parameters["offset"][fixed] != 0)]
    return table.drop(columns=parameters.names[fixed], errors="ignore") if len(fixed) else table


def _check_fixed(prior: StatedPrior, rows: Floats, path: Path) -> None:
    parameters = prior.parameters
    steady = np.setdiff1d(parameters.where("fixed"), prior.varying)
    differs = ~np.isclose(rows[:, steady], parameters["parval1"][steady], rtol=1e-5, atol=0).all(
        axis=0
    )
    refuse(
        parameters.names[steady[differs]],
        path,
        "parameters that are now fixed at another value",
        "These runs are of another model; leave out --reuse.",
    )
