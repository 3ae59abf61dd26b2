"""Writes `CASE_kldnn.pst`: the case with the values of one realization, for pyEMU and PEST++.

pyEMU finds residuals and ensembles by the name of the control file, so this one leads it to ours.
It is written from our tables, since pyEMU cannot read every control file, and is slow to import.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InputError
from ..settings import SUFFIX, ours
from .control import ControlFile, forecast_names

_MARK = "# A result of pestpp-surrogate"
_TABLES = {
    "parameter data": "par",
    "observation data": "obs",
    "model input": "tpl",
    "model output": "ins",
}
_KEPT_OPTIONS = re.compile(
    r"additional_ins_delimiters|check_tplins|fill_tpl_zeros|tpl_force_decimal|enforce_tied_bounds"
    r"|max_run_fail|overdue_\w+|panther_(agent|transfer)_\w+|par_sigma_range"
)
"""Those that shape a single run. Options that tie parameters or change weights have had their
effect on the tables, and the rest concern a history match."""
_UNSAFE_IN_CELL = re.compile(r'[,"\r\n]')
"""PEST++ knows no quoted cells."""


def table_paths(control_path: Path) -> dict[str, Path]:
    """By section. pyEMU ends the name of an external file at a blank, and PEST++ at a `#` too.
    Both read it in the system's code page."""
    stem = re.sub(r"[^\w.-]", lambda odd: f"_{ord(odd[0]):x}", ours(control_path).name, flags=re.A)
    return {
        title: control_path.with_name(f"{stem}.pst_{kind}.csv") for title, kind in _TABLES.items()
    }


def is_written_by_us(path: Path) -> bool:
    """A user may have a control file of that name, or have rewritten ours with pyEMU."""
    try:
        with path.open("rb") as stream:
            return _MARK.encode() in stream.read(200)
    except OSError:
        return False


def refuse_as_case(path: Path) -> None:
    """Its parval1 are fitted already, so a job on it would use the data twice."""
    if path.stem.lower().endswith(SUFFIX) and is_written_by_us(path):
        raise InputError(
            f"{path}: this is a result, for pyEMU and for single runs of PEST++, and not a case. "
            f"Name {path.stem[: -len(SUFFIX)]}{path.suffix} instead."
        )


def control_files(
    control: ControlFile, label: str, row: Floats, weights: Floats
) -> dict[Path, str]:
    """The text of each table and, last, of the control file."""
    parameters = control.parameters.table.assign(parnme=control.parameters.names, parval1=row)
    parameters["parchglim"] = parameters["parchglim"].replace("", "relative")
    parameters["dercom"] = "1"
    if not len(control.parameters.ties[0]):
        del parameters["partied"]
    observations = control.observations.table.assign(
        obsnme=control.observations.names, weight=weights
    )
    tables = {
        "parameter data": parameters,
        "observation data": observations,
        "model input": pd.DataFrame(control.templates, columns=["pest_file", "model_file"]),
        "model output": pd.DataFrame(control.instructions, columns=["pest_file", "model_file"]),
    }
    paths = table_paths(control.path)
    texts = {paths[title]: _table_text(table) for title, table in tables.items()}
    return texts | {ours(control.path, ".pst"): _control_text(control, label, paths)}


def _control_text(control: ControlFile, label: str, paths: Mapping[str, Path]) -> str:
    stated = control.options.stated
    options = {key: text for key, text in stated.items() if _KEPT_OPTIONS.fullmatch(key)}
    options["forecasts"] = ",".join(forecast_names(control))
    lines = [
        "pcf version=2",
        f"{_MARK}: parval1 is realization {label}. Each job replaces this file.",
        "# PEST++ names its output after this file, and so writes over our results. Run a copy.",
        "* control data keyword",
        "noptmax 0",
        *(f"{key} {text}" for key, text in options.items() if text),
        "* model command line",
        # pyEMU stops reading at an empty section.
        *(control.commands or ["the-model-is-a-python-function"]),
        *(line for title, path in paths.items() for line in (f"* {title} external", path.name)),
    ]
    return "\n".join(lines) + "\n"


def _table_text(table: pd.DataFrame) -> str:
    # pyEMU refuses a table with a column of the user's that bears an alias of one of PEST's.
    aliases = ["name", "value", "group", "transform", "change_limit"]
    aliases += ["lower_bound", "upper_bound"] * ("parnme" in table)
    names = [name for name in table.columns if name and name not in aliases]
    names.sort(key=lambda name: name not in ("parnme", "obsnme"))
    rows = zip(*(_cells(table[name]) for name in names), strict=True)
    return "\n".join(map(",".join, [_safe(names), *rows])) + "\n"


def _cells(column: pd.Series) -> Sequence[str]:
    if column.dtype.kind != "f":
        return _safe(column.tolist())
    # Most columns hold few different numbers, and writing a number is the slow part.
    numbers, codes = np.unique(column.to_numpy(), return_inverse=True)
    texts = np.array([repr(number) for number in numbers.tolist()], object)
    return np.where(np.isfinite(numbers), texts, "")[codes].tolist()


def _safe(cells: list[str]) -> list[str]:
    if not _UNSAFE_IN_CELL.search("".join(cells)):
        return cells
    return [_UNSAFE_IN_CELL.sub(" ", cell) for cell in cells]
