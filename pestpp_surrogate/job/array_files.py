"""Finds the model input arrays that parameters write, and writes them again for any realization.

The templates are filled as in a run, and pyEMU applies the multipliers of a PstFrom set-up. That
costs no model run, and serves whichever launcher made the posterior's.
"""

import fnmatch
import os
import subprocess
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from subprocess import PIPE

import pandas as pd

from ..arrays import Floats
from ..errors import InputError, SurrogateError, noted, refuse, some
from ..modflow.coded_files import key_of
from ..modflow.multiplier_table import MULTIPLIERS, files_of, multipliers_in_use
from ..modflow.simulation import simulation_folders
from ..pest.control import ControlFile
from ..runs.model_run.folder import ModelFolder
from ..runs.model_run.model import Model
from ..text import decode, locate, read_bytes
from .modflow_inputs import ArrayInput, array_inputs

_CHOSEN = "pestpp-surrogate-arrays.csv"
_SCRIPTS = (".py", ".bat", ".cmd", ".ps1", ".sh", ".r")
_APPLY = f"""
import sys
answers, sys.stdout = sys.stdout, sys.stderr
import pyemu
for _ in sys.stdin:
    pyemu.helpers.apply_list_and_array_pars({_CHOSEN!r}, chunk_len=10**9)
    print("applied", file=answers, flush=True)
"""
"""pyEMU works in the current directory, so it gets a process of its own."""


@dataclass(frozen=True)
class ArrayFiles:
    inputs: list[ArrayInput]
    multipliers: pd.DataFrame
    """The rows of PstFrom's table that lead to them."""
    sources: set[str]
    """The files that they are made from, in lower case."""
    notes: list[str]


def find_arrays(
    control: ControlFile, model: Model, folder: ModelFolder, patterns: Sequence[str], where: str
) -> ArrayFiles:
    """By the name of the file or of the variable. Default: all that belong to no stress period."""
    root = control.folder
    filled = {key_of(locate(root, name)) for name, *_ in model.inputs}
    table = multipliers_in_use(root, filled)
    written = filled | {key_of(locate(root, name)) for name in table["model_file"]}
    simulations = simulation_folders(root, folder.files)
    if not simulations:
        raise InputError(f"{where}: there is no mfsim.nam in {root}. Only MODFLOW 6 can be mapped.")
    offered = [
        each for at in simulations for each in array_inputs(at) if key_of(each.path) in written
    ]
    if not offered:
        raise InputError(
            f"{where}: no template, and no line of {MULTIPLIERS}, writes an array that MODFLOW 6 "
            "reads by OPEN/CLOSE. Arrays that a script of your own writes cannot be mapped."
        )
    remedy = f"Name one of: {some(dict.fromkeys(each.variable for each in offered), 20)}."
    refuse(
        (p for p in patterns if not any(_is_named(each, root, p) for each in offered)),
        where,
        "no array that parameters write has this name",
        remedy,
    )
    chosen = [each for each in offered if any(_is_named(each, root, p) for p in patterns)]
    chosen = chosen or [each for each in offered if each.period is None]
    if not chosen:
        raise InputError(f"{where}: parameters write arrays of stress periods only. {remedy}")
    table = _leading_to(table, root, {key_of(each.path) for each in chosen})
    sources = [MULTIPLIERS, *table.filter(regex="_file$").to_numpy().ravel()]
    sources += [template for template, _ in control.templates]
    named = {Path(name.replace("\\", "/")).as_posix().lower() for name in sources}
    return ArrayFiles(chosen, table, named, _script_notes(control, chosen))


def _is_named(array: ArrayInput, root: Path, pattern: str) -> bool:
    forms = (array.variable, array.path.name, Path(os.path.relpath(array.path, root)).as_posix())
    pattern = pattern.strip().lower().replace("\\", "/")
    return any(fnmatch.fnmatchcase(form.lower(), pattern) for form in forms)


def _leading_to(table: pd.DataFrame, root: Path, wanted: set[str]) -> pd.DataFrame:
    """With `apply_order`, one row's model file may be another's original or multiplier."""
    files = files_of(table, root)
    while not wanted.issuperset(
        needed := files[files["model_file"].isin(wanted)].to_numpy().ravel()
    ):
        wanted = wanted.union(needed)
    return table[files["model_file"].isin(wanted)]


def _script_notes(control: ControlFile, chosen: list[ArrayInput]) -> list[str]:
    """A script that names an array's file may alter it after the multipliers."""
    words = (word.strip("\"'") for command in control.commands for word in command.split())
    scripts = [locate(control.folder, word) for word in words if word.lower().endswith(_SCRIPTS)]
    texts = [decode(read_bytes(path)) for path in scripts if path.is_file()]
    text = " ".join([*control.commands, *texts]).lower()
    return noted(
        "The model's commands or scripts name these files",
        dict.fromkeys(each.path.name for each in chosen if each.path.name.lower() in text),
        "If they change them, the maps show the arrays before that change.",
    )


def rewritten(
    arrays: ArrayFiles, model: Model, original: Path, copy: Path, root: Path, rows: Floats
) -> Generator[list[Path], None, None]:
    """For each row of (realizations, parameters), the arrays' files in the `copy` of the case.
    Nothing is written outside `root`, to which links in the copy might lead."""
    table = arrays.multipliers
    kriged = table["mlt_file"][table["pp_file"] != ""] if "pp_file" in table else []
    made = [locate(copy, name) for name in (*table["model_file"], *kriged)]
    for path in [*made, *(copy / name for name, *_ in model.inputs)]:
        if not path.parent.resolve().is_relative_to(root.resolve()):
            raise InputError(f"{path.name} lies in a folder of the setting share. Take it out.")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
    names = [os.path.relpath(each.path, original) for each in arrays.inputs]
    with _applying(table, copy) if len(table) else nullcontext(lambda: None) as apply:
        for row in rows:
            for name, content in model.input_files(row).items():
                (copy / name).write_bytes(content)
            apply()
            yield [locate(copy, name) for name in names]


@contextmanager
def _applying(table: pd.DataFrame, copy: Path) -> Iterator[Callable[[], None]]:
    table.to_csv(copy / _CHOSEN, index=False)
    command, log = [sys.executable, "-c", _APPLY], (copy / _CHOSEN).with_suffix(".log")
    with (
        log.open("wb") as screen,
        subprocess.Popen(command, 0, stdin=PIPE, stdout=PIPE, stderr=screen, cwd=copy) as child,
    ):

        def apply() -> None:
            assert child.stdin and child.stdout
            with suppress(OSError):  # It has ended, and its log says why.
                child.stdin.write(b"\n")
            if not child.stdout.readline():
                said = decode(read_bytes(log)).strip().splitlines()[-1:]
                raise SurrogateError(f"pyEMU could not apply {MULTIPLIERS}: {''.join(said)}")

        yield apply
