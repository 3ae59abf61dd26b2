"""The command `setup-opt`: a folder in which pestpp-opt decides under the posterior's uncertainty.

pestpp-opt runs the realizations as its stack, and knows nothing of the model's error. So each
constraint is moved by a margin: what pestpp-opt will take for the quantile at the stated risk, less
that quantile of the forecast ensemble. The margin is exact at the starting decisions.
"""

import fnmatch
import json
import logging
import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..case.simulator import Simulator
from ..errors import Faults, InputError, noted, refuse, some
from ..files import replace_text
from ..pest.control import ControlFile, read_control
from ..pest.ensembles import write_ensemble
from ..pest.opt_control import ITERATIONS, opt_files, shifted_by_pestpp
from ..pest.prior import parameter_rows
from ..pest.result_control import refuse_as_case
from ..report.field_maps import short_name
from ..report.record import facts
from ..runs.model_run.copies import make_copy, remove_folder, remove_outer_links
from ..runs.model_run.model import Model, load_model
from ..settings import Limit, Settings, ours, read_settings
from ..text import control_path
from .opt_answer import OPT_SUFFIX, RECORD, STACK, is_too_few, plain_control, read_answer
from .posterior_files import PosteriorFiles, needed_posterior, scenario_posterior
from .scenario_forecasts import limits_of

log = logging.getLogger(__name__)

_FEWEST_RUNS = 3
"""pestpp-opt refuses a smaller stack."""


@dataclass(frozen=True)
class OptProblem:
    decisions: Sequence[str]
    risk: float
    minimize: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.risk, Real) and 0.5 < self.risk <= 0.999):
            raise InputError(
                f"--risk is {self.risk!r}. As in pestpp-opt, give the chance that each limit is "
                "kept, above 0.5 and up to 0.999: 0.9 allows a 10% chance of passing it."
            )
        if not self.decisions:
            raise InputError("--decision: name at least one parameter or group.")


def write_opt_setup(
    case: str | os.PathLike[str],
    folder: Path,
    problem: OptProblem,
    scenario: str | os.PathLike[str] | None = None,
    limits: dict[str, Any] | None = None,
) -> Path:
    """Returns the control file for pestpp-opt."""
    path, faults = control_path(case), Faults()
    refuse_as_case(path)
    source = path if scenario is None else plain_control(control_path(scenario))
    control = read_control(source, needs_data=False)
    if limits is None and scenario is not None and (answer := read_answer(control_path(scenario))):
        limits = answer.limits
    settings = read_settings(source, {"limits": limits})
    posterior = needed_posterior(path) if scenario is None else scenario_posterior(source)
    with faults.gathering():
        _check_folder(folder, control.folder)
    with faults.gathering():
        decisions = _decisions(control, problem.decisions)
    with faults.gathering():
        stated = _limits(control, settings, posterior)
    model = load_model(control, faults)
    faults.stop_if_any()

    real = posterior.parameters.loc[posterior.outputs.index]
    rows = parameter_rows(control.parameters, real, posterior.path)
    stack = pd.DataFrame(rows, real.index, control.parameters.names)
    central = _central(posterior.outputs, list(stated))
    constraints = _constraints(posterior, stated, central, problem.risk)
    options: dict[str, object] = {
        "opt_direction": "min" if problem.minimize else "max",
        "opt_risk": float(problem.risk),
        "opt_par_stack": STACK,
    }
    record = {
        "decisions": list(decisions),
        "risk": float(problem.risk),
        "limits": {name: limit.model_dump(exclude_none=True) for name, limit in stated.items()},
    }
    try:
        copy = _copy_case(control, settings, model, folder)
        target, start = copy.with_stem(copy.stem + OPT_SUFFIX), stack.loc[central]
        write_ensemble(copy.with_name(STACK), list(stack.index), stack.columns, rows)
        texts = opt_files(control, target, stack, start, decisions, constraints, options)
        texts[ours(copy, RECORD)] = json.dumps(record, indent=1) + "\n"
        for file, text in texts.items():
            replace_text(file, text)
    except BaseException:
        remove_folder(folder)
        raise
    notes = _notes(settings, problem, stack[decisions])
    log.info("%s", _report(control, problem, stack[decisions], constraints, notes))
    log.info(
        "\nNext, run 'pestpp-opt %s' in %s. Then confirm its answer:\n"
        "  pestpp-surrogate scenario %s %s",
        *(target.name, target.parent, _quoted(case), _quoted(target)),
    )
    return target


def _copy_case(control: ControlFile, settings: Settings, model: Model, folder: Path) -> Path:
    """Returns the control file's copy. It lies deeper in `folder` if the model reaches upwards."""
    # With the setting sweep, a copy holds the files of PEST too.
    settings, parameters = settings.model_copy(update={"sweep": "wait"}), control.parameters
    files = Simulator(control, settings, model, parameters, parameters.adjustable, []).folder
    # An earlier answer must not pass for the new one.
    earlier = f"{control.path.stem}{OPT_SUFFIX}."
    files = replace(
        files, files={n: f for n, f in files.files.items() if not n.startswith(earlier)}
    )
    copy = (files.place(folder) if files.around else folder) / control.path.name
    make_copy(files, control.folder, copy.parent)
    remove_outer_links(files, copy.parent)
    if ours(control.path, ".toml").exists():
        shutil.copyfile(ours(control.path, ".toml"), ours(copy, ".toml"))
    return copy


def _quoted(path: str | os.PathLike[str]) -> str:
    return f'"{path}"' if " " in str(path) else str(path)


def _check_folder(folder: Path, model: Path) -> None:
    if folder.resolve().is_relative_to(model.resolve()):
        raise InputError(
            f"{folder}: lies in the model's folder, where it would count as a change of the "
            "model. Name a folder beside that, such as ../opt."
        )
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder}: holds other files. Name a new or empty folder.")


def _decisions(control: ControlFile, words: Sequence[str]) -> pd.Index:
    table, faults = control.parameters.table, Faults()
    chosen = np.zeros(len(table), bool)
    for word in words:
        pattern = word.strip().lower()
        hits = {*fnmatch.filter([*table.index, *table["pargp"].unique()], pattern), pattern}
        matched = table.index.isin(hits) | table["pargp"].isin(hits).to_numpy()
        if not matched.any():
            faults.add(f"--decision: no parameter or group has the name {word}. Correct it.")
        elif (table["partrans"][matched] == "tied").all():
            faults.add(f"--decision: {word} is tied. Name the parameter that it follows.")
        chosen |= matched
    found = table[chosen & (table["partrans"] != "tied")]
    faults.name(
        found.index[~(found["parlbnd"] < found["parubnd"])],
        control.path,
        "decision variables whose parlbnd is not below parubnd",
        "Give them the range that may be chosen from.",
    )
    if not table["partrans"][~chosen].isin(("log", "none")).any():
        faults.add("--decision: no other parameter is left to be uncertain. Name fewer.")
    faults.stop_if_any()
    return found.index


def _limits(
    control: ControlFile, settings: Settings, posterior: PosteriorFiles
) -> dict[str, Limit]:
    where, limits = ours(control.path, ".toml"), limits_of(control, settings.limits)
    if len(posterior.outputs) < _FEWEST_RUNS or posterior.forecasts.empty:
        raise InputError(
            f"{control.path}: there is no forecast ensemble of real runs. It needs outputs with "
            "weight 0, and a job in which enough realizations were run: see --verify."
        )
    # A pattern may match data too, which have no limit.
    limits = {name: limit for name, limit in limits.items() if name in posterior.forecasts}
    if not limits:
        raise InputError(
            f"{where}: no forecast has a limit. Give the constraints under [limits], such as "
            "NAME = { lowest = 31.5 }."
        )
    refuse(
        (name for name, limit in limits.items() if None not in (limit.lowest, limit.highest)),
        where,
        "pestpp-opt takes one limit for an output, and these have two",
        "Keep the one that the decisions could pass.",
    )
    refuse(
        (name for name in limits if posterior.forecasts[name].isna().any()),
        where,
        "outputs with a limit that are dry or missing in some runs, which pestpp-opt cannot use",
        "Put the limit on an output that always has a value.",
    )
    return limits


def _central(outputs: pd.DataFrame, constrained: list[str]) -> str:
    """The realization whose run gives the response matrix: the nearest to the mean at the
    constraints or, if those do not vary yet, at all outputs."""
    scores = ((outputs - outputs.mean()) / outputs.std().where(outputs.max() > outputs.min())) ** 2
    near = scores[constrained] if scores[constrained].notna().any(axis=None) else scores
    return str(near.sum(axis=1).sort_index().idxmin())


def _constraints(
    posterior: PosteriorFiles, limits: dict[str, Limit], central: str, risk: float
) -> pd.DataFrame:
    names = list(limits)
    is_highest = np.array([limit.highest is not None for limit in limits.values()])
    limit = np.array([x.lowest if x.highest is None else x.highest for x in limits.values()], float)
    runs = posterior.outputs[names]
    low, high = np.quantile(posterior.forecasts[names], [1 - risk, risk], axis=0)
    taken = shifted_by_pestpp(runs.to_numpy(), runs.loc[central].to_numpy(), is_highest, risk)
    columns = {
        "obgnme": np.where(is_highest, "less_than_limit", "greater_than_limit"),
        "limit": limit,
        "obsval": limit + taken - np.where(is_highest, high, low),
    }
    return pd.DataFrame(columns, names)


def _notes(settings: Settings, problem: OptProblem, decisions: pd.DataFrame) -> list[str]:
    notes = noted(
        "Decision variables that vary between the realizations, which makes the margins rough",
        decisions.columns[decisions.max() > decisions.min()],
        "Fix them for the history match, or start again from the answer with --scenario.",
    )
    if is_too_few(len(decisions), problem.risk):
        notes.append(
            f"{len(decisions)} realizations are too few for a risk of {problem.risk:g}: "
            "the worst of them decides, and the true chance may be larger."
        )
    if settings.change_limits:
        notes.append("The setting change_limits gives no constraints. Only limits does.")
    return notes


def _report(
    control: ControlFile,
    problem: OptProblem,
    decisions: pd.DataFrame,
    constraints: pd.DataFrame,
    notes: list[str],
) -> str:
    bounds = control.parameters.table.loc[decisions.columns]
    ranges = (
        f"{short_name(str(n))} ({p.parlbnd:g} to {p.parubnd:g})" for n, p in bounds.iterrows()
    )
    limits = (
        f"{short_name(str(name))} {'<=' if row.obgnme[0] == 'l' else '>='} {row.limit:g} "
        f"(obsval {row.obsval:.6g})"
        for name, row in constraints.iterrows()
    )
    runs = ITERATIONS * (len(decisions) + decisions.shape[1] + 1) + 2
    lines = {
        "Objective": f"the {'least' if problem.minimize else 'largest'} sum of {some(ranges)}",
        "Constraints": f"{some(limits, 4)}. Each obsval allows for the model's error",
        "Risk": f"{problem.risk:g}: a chance of {100 - 100 * problem.risk:.3g}% of passing "
        "each limit",
        "Stack": f"the {len(decisions)} realizations with real runs. pestpp-opt will make up to "
        f"{runs:,} runs, which are no part of the budget",
    }
    return "\n".join([facts(lines), *(facts({"Note": note}) for note in notes)])
