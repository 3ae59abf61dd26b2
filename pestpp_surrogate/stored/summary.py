"""The format of `CASE_kldnn.summary.json`. Keys marked * are absent from format 1,
and those marked ** from format 2 as well.

format, method   the format version; the setting
runs             budget, spent, failed, lost*, verify, reused, launched_now
checks           a list of name, meaning, value, threshold, verdict, remedy
verdict*         one sentence and its remedy; empty if there is no posterior
expected_phi*    null, or by group: what noise and model error would give, with the stated weights
notes*           sentences on the learned error and the like
forecasts*       null, or `source` and `rows`: a name and the columns of its table
forecast_ensemble**  null, or `runs`, `rows` and the `unsupported` groups of the forecasts' file
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..files import FORMAT_VERSION, write_text


@dataclass(frozen=True)
class Summary:
    method: str
    runs: dict[str, int]
    checks: pd.DataFrame
    verdict: str
    expected_phi: dict[str, float] | None
    notes: list[str]
    forecasts: tuple[str, pd.DataFrame] | None
    forecast_ensemble: dict[str, Any] | None
    guided_data: int


def write_summary(path: Path, summary: Summary) -> None:
    forecasts = summary.forecasts and {
        "source": summary.forecasts[0],
        "rows": _rows(summary.forecasts[1]),
    }
    content = {
        "format": FORMAT_VERSION,
        "method": summary.method,
        "runs": summary.runs,
        "checks": _rows(summary.checks),
        "verdict": summary.verdict,
        "expected_phi": summary.expected_phi,
        "notes": summary.notes,
        "forecasts": forecasts,
        "forecast_ensemble": summary.forecast_ensemble,
        "guided_data": summary.guided_data,
    }
    write_text(path, json.dumps(content, indent=1) + "\n")


def _rows(table: pd.DataFrame) -> list[dict[Any, Any]]:
    return table.rename_axis("name").reset_index().replace({np.nan: None}).to_dict("records")
