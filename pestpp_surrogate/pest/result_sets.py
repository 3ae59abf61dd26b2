"""Finds the result files that pestpp-ies, or we, left in a folder."""

import re
from pathlib import Path

import pandas as pd

from ..errors import InputError
from ..settings import ours
from .ensembles import read_ensemble
from .tables import numbers, read_rows


def ensemble_files(stem: Path, kind: str) -> dict[int, Path]:
    """`stem.N.kind.*` by N, in order. Of one N in two formats, the newer file."""
    pattern = re.compile(rf"{re.escape(stem.name)}\.(\d+)\.{kind}\.(csv|jcb|bin)", re.IGNORECASE)
    paths = stem.parent.iterdir() if stem.parent.is_dir() else ()
    matches = [(found, path) for path in paths if (found := pattern.fullmatch(path.name))]
    matches.sort(key=lambda match: (int(match[0][1]), match[1].stat().st_mtime))
    return {int(found[1]): path for found, path in matches}


def is_unfinished(control_path: Path) -> bool:
    """Whether our job has started but not ended, or has been written over, so that its last
    iteration is no posterior of ours."""
    has_ended = ours(control_path, ".summary.json").exists()
    return (ours(control_path, ".store").exists() and not has_ended) or _is_replaced(control_path)


def is_rerun_by_pestpp(control_path: Path) -> bool:
    """Whether PEST++ has run `CASE_kldnn.pst` since our job, which replaces our phi files."""
    try:
        with ours(control_path, ".rec").open("rb") as stream:
            return b"pest++ development team" in stream.read(1000).lower()
    except OSError:
        return False


def refuse_replaced(control_path: Path) -> None:
    if _is_replaced(control_path):
        raise InputError(
            f"{ours(control_path, '.pst')}: PEST++ has run this file, and has written over the "
            "results of pestpp-surrogate. Move what you want to keep, then repeat the main job, "
            "which writes ours again with no new run."
        )


def _is_replaced(control_path: Path) -> bool:
    """The single run of noptmax 0 leaves the ensembles alone."""
    if not is_rerun_by_pestpp(control_path):
        return False
    stem, summary = ours(control_path), ours(control_path, ".summary.json")
    if not summary.exists() or runs_by_iteration(stem) != {0: 1}:
        return True
    ensembles = ensemble_files(stem, "par").values()
    return any(path.stat().st_mtime > summary.stat().st_mtime for path in ensembles)


def read_result(path: Path, names: pd.Index) -> pd.DataFrame:
    """An ensemble that pestpp-ies wrote, whichever way `ies_csv_by_reals` turned it."""
    table = read_ensemble(path)
    return table.T if names.isin(table.index).sum() > names.isin(table.columns).sum() else table


def runs_by_iteration(stem: Path) -> dict[int, int]:
    """The cumulative runs in `stem.phi.actual.csv`; empty if there is no such file."""
    path = stem.with_name(stem.name + ".phi.actual.csv")
    if not path.exists() or not path.stat().st_size:
        return {}
    header, *rows = read_rows(path)
    # Later columns bear realization labels, and the label `mean` repeats a summary column.
    if [cell.lower() for cell in header.cells[:2]] != ["iteration", "total_runs"]:
        raise InputError(
            f"{header.where}: expected 'iteration,total_runs'. Restore or remove the file."
        )
    spent = {}
    for row in rows:
        iteration, runs = numbers([*row.cells, ""][:2])
        if not (iteration.is_integer() and runs.is_integer() and min(iteration, runs) >= 0):
            raise InputError(
                f"{row.where}: expected two whole numbers first. Restore or remove the file."
            )
        spent[int(iteration)] = int(runs)
    return spent


def stale_iterations(stem: Path) -> list[int]:
    """pestpp-ies starts its phi file anew, but keeps the ensembles of a longer, earlier job."""
    last = max(runs_by_iteration(stem), default=0)
    # A phi file with iteration 0 alone is left by a trial run, and says nothing of the others.
    return [number for number in ensemble_files(stem, "par") if 0 < last < number]
