"""Reads a PEST control file into checked tables."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import Faults, InputError, noted, refuse
from ..text import locate, read_lines
from .columns import OBSERVATION_COLUMNS, PARAMETER_COLUMNS, typed_frame
from .observations import Observations
from .options import Options
from .parameters import TRANSFORMS, Parameters
from .sections import Sections, Table, read_sections
from .tables import Row, numbers

_SECTIONS = {
    *("", "control data", "singular value decomposition", "regularisation", "regularization"),
    *("parameter groups", "parameter data", "observation groups", "observation data"),
    *("model command line", "model input/output", "model input", "model output"),
    "prior information",
}


@dataclass(frozen=True)
class ControlFile:
    path: Path
    parameters: Parameters
    observations: Observations
    options: Options
    commands: list[str]
    templates: list[tuple[str, str]]
    instructions: list[tuple[str, str]]
    """Pairs of a PEST file and a model file, spelt as in the control file."""
    notes: list[str]
    files: list[Path]
    """The control file and its external tables."""
    wants_posterior: bool = True
    """False if only a single run or the prior runs are asked for, which need less of the input."""

    @property
    def folder(self) -> Path:
        return self.path.parent

    @property
    def attempts(self) -> int:
        """How often one parameter set may be launched."""
        return max(self.options.count("max_run_fail"), 1)


def read_control(
    path: Path,
    faults: Faults | None = None,
    sections: Sections | None = None,
    needs_data: bool = True,
    has_budget: bool = False,
) -> ControlFile:
    """Reads and checks the file.

    Args:
        path: The control file.
        faults: Takes the faults that leave the tables usable. All others are raised.
        sections: Stands in for the file's content.
        needs_data: False for uses other than history matching.
        has_budget: Whether a stated budget asks for a posterior, whatever noptmax says.
    """
    found = faults or Faults()
    sections = sections or read_sections(path, found)
    counts, options = _classic_counts(sections, found), sections.options
    options.check(found)
    notes = [*_skipped(sections), *sections.notes, *options.notes]
    parameters = observations = None
    with found.gathering():
        parameters = _parameters(sections, path, found, notes)
    with found.gathering():
        observations = _observations(sections, path, found, notes)
    if parameters is None or observations is None:
        raise InputError(*found.found)
    for key, listed in (("npar", parameters.names), ("nobs", observations.names)):
        if counts.get(key, len(listed)) != len(listed):
            notes.append(
                f"{key.upper()} is {counts[key]:,}, but {len(listed):,} are listed, and those are "
                "used. Check that no line is lost."
            )
    templates, instructions = _file_pairs(sections, counts.get("ntplfle"), found)
    control = ControlFile(
        path,
        parameters,
        observations,
        options,
        commands=[text for _, text in sections.lines.get("model command line", [])],
        templates=templates,
        instructions=instructions,
        notes=notes,
        files=sections.files,
        wants_posterior=needs_data and (has_budget or options.count("noptmax") > 0),
    )
    _check_for_purpose(control, found)
    if faults is None:
        found.stop_if_any()
    return control


def _check_for_purpose(control: ControlFile, faults: Faults) -> None:
    """What a posterior cannot do with is only noted where pestpp-ies would go on."""
    parameters, notes = control.parameters, control.notes
    is_single_run = control.options.count("noptmax") == 0

    def judge(is_fault: bool, names: pd.Index, problem: str, remedy: str) -> None:
        if is_fault:
            faults.name(names, control.path, problem, remedy)
        else:
            notes.extend(noted(problem, names, remedy))

    judge(
        control.wants_posterior or not is_single_run,
        parameters.without_range(),
        "parlbnd is not below parubnd",
        "Widen the bounds or fix the parameter.",
    )
    judge(
        not is_single_run,
        parameters.starting_outside(),
        "parval1 is outside the bounds",
        "Move the value or the bound.",
    )
    if (control.observations["weight"] == 0).all():
        if control.wants_posterior:
            faults.add(
                f"{control.path}: all weights are zero, so there are no data. "
                "Weight some observations."
            )
        else:
            notes.append("All weights are zero, so phi is 0. A posterior would need some data.")
    if not _checks_forecasts(control):
        stated = stated_forecasts(control)
        unknown = stated[~stated.isin(control.observations.names)]
        notes += noted("Forecasts that are no observations, and are left out", unknown)


def forecast_names(control: ControlFile) -> list[str]:
    stated = stated_forecasts(control)
    is_known = stated.isin(control.observations.names)
    if _checks_forecasts(control):
        refuse(
            stated[~is_known], control.path, "forecasts that are no observations", "Correct them."
        )
    return list(stated[is_known])


def _checks_forecasts(control: ControlFile) -> bool:
    """Whether pestpp-ies would stop at an unknown forecast."""
    return control.options.count("noptmax") != 0 and control.options.flag("uncertainty")


def stated_forecasts(control: ControlFile) -> pd.Index:
    """A single entry may name a file that lists them."""
    names = control.options.items("forecasts")
    if len(names) == 1 and names[0].lower() not in control.observations.names:
        path = locate(control.folder, names[0])
        if path.is_file():
            text = " ".join(line.split("#")[0] for line in read_lines(path))
            names = text.replace(",", " ").split()
    return pd.Index([name.lower() for name in names], dtype=object).unique()


def _skipped(sections: Sections) -> list[str]:
    titles = {*sections.lines, *sections.external}
    notes = [
        f"Section '* {title}' is unknown, and is skipped." for title in sorted(titles - _SECTIONS)
    ]
    if stray := sections.lines.get(""):
        notes.append(f"{stray[0][0]}: {len(stray)} line(s) in no section are skipped.")
    if "prior information" in titles:
        notes.append(
            "Prior information is left out, as in pestpp-ies; see the setting measurements."
        )
    return notes


def _classic_counts(sections: Sections, faults: Faults) -> dict[str, int]:
    rows = sections.rows("control data")
    if not rows:
        return {}
    try:
        counts = {"npar": rows[1].cells[0], "ntplfle": rows[2].cells[0]}
        # pestpp-ies never reads NOBS, so it need not be there.
        if len(rows[1].cells) > 1 and rows[1].cells[1].isdecimal():
            counts["nobs"] = rows[1].cells[1]
        if "noptmax" in sections.options.stated and sections.options.flag("forgive_unknown_args"):
            sections.options.forget("noptmax")
            sections.notes.append("++noptmax is skipped: NOPTMAX in '* control data' holds.")
        with faults.gathering():
            sections.options.add("noptmax", rows[6].cells[0], rows[6].where)
        return {key: int(text) for key, text in counts.items()}
    except (IndexError, ValueError):
        faults.add(
            f"{rows[0].where}: cannot read '* control data'. It needs NPAR on its 2nd "
            "line, NTPLFLE on its 3rd and NOPTMAX on its 7th."
        )
        return {}


def _parameters(sections: Sections, path: Path, faults: Faults, notes: list[str]) -> Parameters:
    table = sections.external.get("parameter data", Table())
    rows, ties = _rows_and_ties(sections, notes)
    if rows:
        table.extend(PARAMETER_COLUMNS.needed, rows)
    for column, default in (("scale", "1"), ("offset", "0"), ("parchglim", ""), ("partied", "")):
        table.columns.setdefault(column, [default] * len(table.places))
    frame = typed_frame(table, PARAMETER_COLUMNS, path, faults, notes)
    if ties:
        frame = _with_ties(frame, ties, notes)
    parameters = Parameters(
        frame,
        _group_order(sections, "parameter groups", "pargpnme", frame["pargp"]),
        sections.options.flag("enforce_tied_bounds"),
    )
    parameters.check(path, faults)
    if sections.options.flag("tie_by_group"):
        before, parameters = len(parameters.adjustable), parameters.tied_by_group()
        notes.append(
            "tie_by_group ties the adjustable parameters of each group to its first, which leaves "
            f"{len(parameters.adjustable):,} of {before:,}."
        )
    notes += parameters.notes()
    return parameters


def _with_ties(frame: pd.DataFrame, ties: dict[str, str], notes: list[str]) -> pd.DataFrame:
    """As in pestpp-ies, a tie line binds an adjustable parameter too."""
    unknown = [name for name in ties if name not in frame.index]
    notes += noted("Ties of unknown parameters, which are skipped", unknown)
    frame["partied"] = [ties.get(name, parent) for name, parent in frame["partied"].items()]
    is_bound = frame.index.isin(ties) & frame["partrans"].isin(("log", "none"))
    notes += noted(
        "Parameters that a tie line ties, although their partrans is not tied",
        frame.index[is_bound],
    )
    frame.loc[is_bound, "partrans"] = "tied"
    return frame


def _rows_and_ties(sections: Sections, notes: list[str]) -> tuple[list[Row], dict[str, str]]:
    """Splits a classic section. A tie has a parent, listed above, where a row has its partrans."""
    rows, ties, listed = [], {}, set()
    for row in sections.rows("parameter data"):
        name, second = [cell.lower() for cell in [*row.cells, ""][:2]]
        is_tie = second in listed and (name in listed or second not in TRANSFORMS)
        if is_tie or len(row.cells) in (2, 3):
            ties[name] = second
            if len(row.cells) > 2:
                notes.append(f"{row.where}: the text after '{name} {second}' is skipped.")
        elif len(row.cells) == 1:
            notes.append(f"{row.where}: '{name}' is no parameter and no tie, and is skipped.")
        else:
            rows.append(row)
            listed.add(name)
    return rows, ties


def _observations(sections: Sections, path: Path, faults: Faults, notes: list[str]) -> Observations:
    table = sections.external.get("observation data", Table())
    if rows := sections.rows("observation data"):
        table.extend(OBSERVATION_COLUMNS.needed, rows)
    frame = typed_frame(table, OBSERVATION_COLUMNS, path, faults, notes)
    observations = Observations(
        frame, _group_order(sections, "observation groups", "obgnme", frame["obgnme"])
    )
    observations.check(path, faults)
    with_data, without_data = set(frame["obgnme"][observations["weight"] > 0]), []
    for row in sections.rows("observation groups"):
        if len(row.cells) > 1 and np.isnan(numbers(row.cells[-1:])[0]):
            if row.cells[0].lower() in with_data:
                faults.add(
                    f"{row.where}: pestpp-ies takes no covariance file on a group. Use obscov."
                )
            else:
                without_data.append(f"{row.cells[-1]} of {row.cells[0].lower()}")
    notes += noted(
        "Covariance files that are not used, since their groups hold no weighted observation",
        without_data,
        "If they describe the parameters, give them as parcov.",
    )
    notes += observations.notes()
    return observations


def _group_order(sections: Sections, title: str, column: str, used: pd.Series) -> list[str]:
    listed = [row.cells[0] for row in sections.rows(title)]
    listed += sections.external.get(title, Table()).columns.get(column, [])
    return list(dict.fromkeys([*(name.lower() for name in listed), *used.unique()]))


def _file_pairs(
    sections: Sections, template_count: int | None, faults: Faults
) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    both = sections.rows("model input/output")
    if template_count is None:
        template_count = sum(row.cells[0].lower().endswith(".tpl") for row in both)
    found = []
    for title, shared in (
        ("model input", both[:template_count]),
        ("model output", both[template_count:]),
    ):
        table = sections.external.get(title, Table())
        rows = shared + sections.rows(title)
        for row in rows:
            if len(row.cells) != 2:
                faults.add(
                    f"{row.where}: expected two file names. Put quotes around one with blanks."
                )
        table.extend(["pest_file", "model_file"], [row for row in rows if len(row.cells) == 2])
        pairs = list(zip(table.columns["pest_file"], table.columns["model_file"], strict=True))
        for place, pair in zip(table.places, pairs, strict=True):
            if not all(pair):
                faults.add(f"{place}: needs a pest_file and a model_file. Add the missing one.")
        found.append([pair for pair in dict.fromkeys(pairs) if all(pair)])
    return found[0], found[1]
