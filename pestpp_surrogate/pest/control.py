"""Reads a PEST control file into checked tables."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import Faults, InputError, some
from ..text import locate, read_lines
from .observations import Observations
from .options import Options
from .parameters import Parameters
from .sections import Sections, Table, read_sections
from .tables import numbers, refuse_repeats

_PARAMETER_COLUMNS = [
    "parnme",
    "partrans",
    "parchglim",
    "parval1",
    "parlbnd",
    "parubnd",
    "pargp",
    "scale",
    "offset",
]
_OBSERVATION_COLUMNS = ["obsnme", "obsval", "weight", "obgnme"]
_NUMBERS = ("parval1", "parlbnd", "parubnd", "scale", "offset", "obsval", "weight")
_OPTIONAL_NUMBERS = (
    "standard_deviation",
    "less_than",
    "greater_than",
    "lower_bound",
    "upper_bound",
)
_NAMES = ("parnme", "partrans", "pargp", "partied", "obsnme", "obgnme")
_SECTIONS = {
    *("", "control data", "singular value decomposition", "regularisation", "regularization"),
    *("parameter groups", "parameter data", "observation groups", "observation data"),
    *("model command line", "model input/output", "model input", "model output"),
    "prior information",
}
_BLANKS = ("", "nan", "na", "n/a", "none", "null", "<na>", "-")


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
) -> ControlFile:
    """Faults that leave the tables usable go to `faults` if it is given; all others are raised.
    `sections` stands in for the file's content."""
    found = faults or Faults()
    sections = sections or read_sections(path, found)
    counts = _classic_counts(sections, found)
    for fault in sections.options.misspelt():
        found.add(fault)
    frames = []
    for build in (_parameter_frame, _observation_frame):
        with found.gathering():
            frames.append(build(sections, path, found))
    if len(frames) < 2:
        found.stop_if_any()
    if counts.get("npar", len(frames[0])) != len(frames[0]):
        found.add(
            f"{path}: NPAR is {counts['npar']}, but {len(frames[0])} parameters are listed. "
            "Correct the count, or restore the missing lines."
        )
    options = sections.options
    parameters = Parameters(
        frames[0],
        _group_order(sections, "parameter groups", "pargpnme", frames[0]["pargp"]),
        options.flag("enforce_tied_bounds"),
    )
    observations = Observations(
        frames[1], _group_order(sections, "observation groups", "obgnme", frames[1]["obgnme"])
    )
    parameters.check(path, found, strict_initial=options.count("noptmax") != 0)
    observations.check(path, found)
    if needs_data and (observations["weight"] == 0).all():
        found.add(f"{path}: all weights are zero, so there are no data. Weight some observations.")
    for row in sections.rows("observation groups"):
        if len(row.cells) > 1 and np.isnan(numbers(row.cells[-1:])[0]):
            found.add(f"{row.where}: pestpp-ies takes no covariance file on a group. Use obscov.")
    control = ControlFile(
        path,
        parameters,
        observations,
        options,
        [text for _, text in sections.lines.get("model command line", [])],
        *_file_pairs(sections, counts.get("ntplfle"), found),
        _skipped(sections),
        sections.files,
    )
    if faults is None:
        found.stop_if_any()
    return control


def forecast_names(control: ControlFile) -> list[str]:
    names = control.options.items("forecasts")
    known = control.observations.names
    if (
        len(names) == 1
        and names[0].lower() not in known
        and locate(control.folder, names[0]).is_file()
    ):
        lines = read_lines(locate(control.folder, names[0]))
        names = " ".join(line.split("#")[0] for line in lines).replace(",", " ").split()
    names = list(dict.fromkeys(name.lower() for name in names))
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"{control.path}: forecasts that are no observations: {some(unknown)}. Correct them."
        )
    return names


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
        with faults.gathering():
            sections.options.add("noptmax", rows[6].cells[0], rows[6].where)
        return {key: int(text) for key, text in counts.items()}
    except (IndexError, ValueError):
        faults.add(
            f"{rows[0].where}: cannot read '* control data'. It needs NPAR on its 2nd "
            "line, NTPLFLE on its 3rd and NOPTMAX on its 7th."
        )
        return {}


def _parameter_frame(sections: Sections, path: Path, faults: Faults) -> pd.DataFrame:
    rows = sections.rows("parameter data")
    table = sections.external.get("parameter data", Table())
    if rows:
        table.extend(_PARAMETER_COLUMNS, [row for row in rows if len(row.cells) > 3])
    for column, default in (("scale", "1"), ("offset", "0"), ("parchglim", ""), ("partied", "")):
        table.columns.setdefault(column, [default] * len(table.places))
    frame = _frame(table, _PARAMETER_COLUMNS, path, "parameter", faults)
    ties = {row.cells[0].lower(): row.cells[1].lower() for row in rows if len(row.cells) in (2, 3)}
    faults.name(
        set(ties) - set(frame.index), path, "ties of unknown parameters", "Check the lines."
    )
    if ties:
        frame["partied"] = [ties.get(name, parent) for name, parent in frame["partied"].items()]
    return frame


def _observation_frame(sections: Sections, path: Path, faults: Faults) -> pd.DataFrame:
    table = sections.external.get("observation data", Table())
    if rows := sections.rows("observation data"):
        table.extend(_OBSERVATION_COLUMNS, rows)
    return _frame(table, _OBSERVATION_COLUMNS, path, "observation", faults)


def _frame(table: Table, needed: list[str], path: Path, what: str, faults: Faults) -> pd.DataFrame:
    if not table.places:
        raise InputError(f"{path}: no {what} data could be read. Check '* {what} data'.")
    if missing := [column for column in needed if column not in table.columns]:
        source = table.places[0].rsplit(", line", 1)[0]
        raise InputError(f"{source}: no column {some(missing)}. Its first line must name them.")
    names = [name.lower() for name in table.columns[needed[0]]]
    refuse_repeats(names, path, f"{what} names")
    columns: dict[str, object] = {}
    for column, cells in table.columns.items():
        wrong: list[int] = []
        is_pests = column in needed or column == "partied"
        if (is_pests and column in _NUMBERS) or column in _OPTIONAL_NUMBERS:
            columns[column] = values = numbers(cells)
            wrong = np.flatnonzero(~np.isfinite(values)).tolist()
            if column in _OPTIONAL_NUMBERS:
                is_limit = np.isinf(values) & (column != "standard_deviation")
                wrong = [i for i in wrong if not is_limit[i] and cells[i].lower() not in _BLANKS]
        elif is_pests and column in _NAMES:
            columns[column] = [cell.lower() for cell in cells]
            wrong = [i for i, cell in enumerate(cells) if not cell and column != "partied"]
        else:
            columns[column] = cells
        if wrong:
            at = wrong[0]
            others = f" (also: {some(names[i] for i in wrong[1:])})" if wrong[1:] else ""
            wanted = "a name" if column in _NAMES else "a finite number with a decimal point"
            faults.add(
                f"{table.places[at]}: {column} of {names[at]} is '{cells[at]}'{others}. "
                f"Make it {wanted}."
            )
    return pd.DataFrame(columns, index=pd.Index(names))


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
