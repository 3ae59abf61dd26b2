"""Scores each tool on the measurements that the setting `validation` holds back."""

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..pest.observations import Observations
from .band import band
from .scores import crps
from .sides import OURS, PRIOR, WITH_ERROR, Side

VALIDATION = "validation in "
"""Starts the name of each row of the table that scores one group of held-back measurements."""
COUNT, INSIDE = "values", "inside the 95% band"
_MEASURES = (COUNT, "rmse", "crps", INSIDE)


def validation_table(
    observations: Observations, sides: list[Side], measured: Floats
) -> pd.DataFrame:
    """By group, in the model's units; the columns are pairs of a measure and a side or our forecast
    ensemble. `measured` is NaN wherever there is nothing to score."""
    columns = np.flatnonzero(np.isfinite(measured))
    groups = observations.table["obgnme"].to_numpy()[columns]
    rows = {}
    for group, members in pd.Series(columns).groupby(groups, sort=False):
        at = members.to_numpy()
        found = {
            sample.name: _scores(sample.rows, sample.runs, measured[at])
            for side in sides
            for sample in side.samples(at)
        }
        if found:
            rows[group] = {(m, name): found[name][m] for m in _MEASURES for name in found}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("group")


def _scores(rows: Floats, runs: int | None, measured: Floats) -> dict[str, float]:
    """A measurement that all runs but one leave dry has no error, and is outside the band."""
    low, high = band(rows, runs)
    inside = float(np.mean((low <= measured) & (measured <= high)))
    known = np.isfinite(rows).sum(axis=0) > 1
    if not known.any():
        return {COUNT: 0, "rmse": np.nan, "crps": np.nan, INSIDE: inside}
    rows, measured = rows[:, known], measured[known]
    rmse = float(np.sqrt(np.mean((np.nanmean(rows, axis=0) - measured) ** 2)))
    return {COUNT: len(measured), "rmse": rmse, "crps": crps(rows, measured), INSIDE: inside}


def with_validation(table: pd.DataFrame, scores: pd.DataFrame) -> pd.DataFrame:
    """The summary, with a row for each score of each group. Those of the forecast ensemble get rows
    of their own, so that the columns stay the tools."""
    rows: dict[str, dict[str, float]] = {}
    for group, scored in scores.iterrows():
        for (measure, name), value in zip(scores.columns, scored, strict=True):
            label, side = f"{VALIDATION}{group}: {measure}", name
            if name == WITH_ERROR:
                label, side = f"{label}, {WITH_ERROR}", OURS
            if (measure, name) != (COUNT, WITH_ERROR):
                rows.setdefault(label, {})[side] = value
    if not rows:
        return table
    added = pd.DataFrame.from_dict(rows, orient="index").reindex(list(rows))
    return pd.concat([table, added]).rename_axis(table.index.name)


def validation_findings(scores: pd.DataFrame) -> list[str]:
    if scores.empty:
        return []
    counts = scores[COUNT].max(axis=1)
    shares = scores[INSIDE].mul(counts, axis=0).sum() / max(counts.sum(), 1)
    parts = [
        f"{share:.0%} for {f'{OURS} {name}' if name == WITH_ERROR else name}"
        for name, share in shares.drop(PRIOR, errors="ignore").items()
    ]
    sentence = f"Of {counts.sum():,.0f} held-back measurements, the 95% band holds "
    return [sentence + ", ".join(parts) + "."] if parts else []
