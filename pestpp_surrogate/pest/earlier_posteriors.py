"""Keeps a copy of each posterior that a later command replaces, in `CASE_kldnn.earlier/N`."""

import filecmp
import shutil
from pathlib import Path

import pandas as pd

from ..files import PARTIAL_SUFFIX, patiently
from ..settings import ours
from .ensembles import read_ensemble
from .result_sets import ensemble_files, is_unfinished

_ALSO_KEPT = (
    ".forecasts.csv",
    ".forecasts.jcb",
    ".forecasts.bin",
    ".realizations.csv",
    ".summary.json",
    ".rec",
)


def keep_posterior(case: Path) -> None:
    """Before a command clears the results. Nothing is copied twice."""
    files = _posterior_files(ours(case)) if ours(case, ".summary.json").exists() else []
    if not files or is_unfinished(case) or _is_latest_copy(case):
        return
    number = max((int(copy.name) for copy in _copies(case)), default=0) + 1
    target = ours(case, ".earlier") / str(number)
    partial = target.with_name(target.name + PARTIAL_SUFFIX)
    partial.mkdir(parents=True, exist_ok=True)
    for path in filter(Path.exists, [*files, *(ours(case, ending) for ending in _ALSO_KEPT)]):
        shutil.copyfile(path, partial / path.name)
    patiently(lambda: partial.rename(target))


def replaced_posterior(case: Path) -> Path | None:
    """At the end of a command: the latest copy. It is removed if the command has changed
    nothing."""
    if _is_latest_copy(case):
        shutil.rmtree(_copies(case)[-1], ignore_errors=True)
    if not (copies := _copies(case)):
        shutil.rmtree(ours(case, ".earlier"), ignore_errors=True)
    return copies[-1] if copies else None


def real_outputs(case: Path) -> pd.DataFrame:
    """Of the latest finished posterior, in place or kept. Empty if there is none."""
    stems = [copy / ours(case).name for copy in _copies(case)]
    if ours(case, ".summary.json").exists() and not is_unfinished(case):
        stems.append(ours(case))
    found = [files[1] for files in map(_posterior_files, stems) if len(files) > 1]
    return read_ensemble(found[-1]) if found else pd.DataFrame()


def _copies(case: Path) -> list[Path]:
    folders = (path for path in ours(case, ".earlier").glob("*") if path.name.isdecimal())
    return sorted(folders, key=lambda path: int(path.name))


def _posterior_files(stem: Path) -> list[Path]:
    """The parameters of the last iteration after the prior, and its real output if it has any."""
    parameters, outputs = (ensemble_files(stem, kind) for kind in ("par", "obs"))
    last = max(parameters, default=0)
    return [files[last] for files in (parameters, outputs) if last and last in files]


def _is_latest_copy(case: Path) -> bool:
    own = _posterior_files(ours(case))
    kept = [_posterior_files(copy / ours(case).name) for copy in _copies(case)[-1:]]
    return bool(own and kept and kept[0]) and filecmp.cmp(own[0], kept[0][0], shallow=False)
