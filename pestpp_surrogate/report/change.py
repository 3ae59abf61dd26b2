"""The files of the last scenario's change, which lie beside the first case.

`CASE_kldnn.scenario.change.csv` is an ensemble. `CASE_kldnn.scenario.summary.json` has the keys:

scenario    the path of its control file, from the case's folder
posterior   a digest of the job's real runs, from which the change was taken
change      rows like those of the job's summary, for the named forecasts and the limits
forecasts   the same for the scenario's forecast ensemble
"""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..files import replace_text
from ..pest.ensembles import read_ensemble, write_ensemble
from ..pest.result_sets import ensemble_files
from ..settings import ours
from ..text import decode, read_bytes

CHANGE, _SUMMARY = ".scenario.change.csv", ".scenario.summary.json"


@dataclass(frozen=True)
class Change:
    scenario: str
    runs: pd.DataFrame
    """Scenario minus base: (realizations, outputs)."""
    named: list[dict[str, Any]]
    forecasts: list[dict[str, Any]]


def write_change(
    case: Path, scenario: Path, runs: pd.DataFrame, named: pd.DataFrame, forecasts: pd.DataFrame
) -> None:
    remove_change(case)
    write_ensemble(ours(case, CHANGE), list(runs.index), runs.columns, runs.to_numpy(), missing="")
    with suppress(ValueError):  # On another drive.
        scenario = Path(os.path.relpath(scenario, case.parent))
    summary = {
        "scenario": scenario.as_posix(),
        "posterior": posterior_digest(case),
        "change": _rows(named),
        "forecasts": _rows(forecasts),
    }
    replace_text(ours(case, _SUMMARY), json.dumps(summary, indent=1) + "\n")


def remove_change(case: Path) -> None:
    for ending in (_SUMMARY, CHANGE):
        ours(case, ending).unlink(missing_ok=True)


def read_change(case: Path) -> Change | None:
    path = ours(case, _SUMMARY)
    if not (path.exists() and ours(case, CHANGE).exists()):
        return None
    try:
        summary = json.loads(decode(read_bytes(path)))
        if summary["posterior"] != posterior_digest(case):
            raise InputError("It is that of an earlier posterior. Repeat the command scenario.")
        runs = read_ensemble(ours(case, CHANGE))
        return Change(summary["scenario"], runs, summary["change"], summary["forecasts"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: damaged. Repeat the command scenario.") from None


def posterior_digest(case: Path) -> str:
    """Of the job's last real runs, by which later files show that they are still its own."""
    files = ensemble_files(ours(case), "obs")
    return hashlib.sha256(read_bytes(files[max(files)])).hexdigest()[:32] if files else ""


def _rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    rows = table.rename_axis("name").reset_index().to_dict("records")
    return [{str(key): None if pd.isna(cell) else cell for key, cell in r.items()} for r in rows]
