"""Scores each tool on the measurements that the setting `validation` holds back."""

import numpy as np
import pandas as pd
import scipy.special

from ..arrays import Floats
from ..pest.observations import Observations
from .band import band
from .scores import crps
from .sides import OURS, PRIOR, WITH_ERROR, Side

IN_GROUP, OF_KIND = "validation in ", "validation of "
"""Start the names of the table's rows that score one group, or one kind, of held-back data."""
COUNT, INSIDE = "values", "inside the 95% band"
_MEASURES = (COUNT, "rmse", "crps", INSIDE)


def validation_table(
    labels: np.ndarray, sides: list[Side], measured: Floats, noise_sd: Floats
) -> pd.DataFrame:
    """By the `labels` of the observations, in the model's units, the most values first. The columns
    are pairs of a measure and a side or our forecast ensemble. `measured` is NaN wherever there is
    nothing to score."""
    columns, rows = np.flatnonzero(np.isfinite(measured)), {}
    groups = pd.Series(columns).groupby(labels[columns])
    for label, members in sorted(groups, key=lambda group: -len(group[1])):
        at = members.to_numpy()
        found = {
            sample.name: _scores(
                _with_noise(sample.rows, noise_sd[at]), sample.rows, sample.runs, measured[at]
            )
            for side in sides
            for sample in side.samples(at)
        }
        if found:
            rows[label] = {(m, name): found[name][m] for m in _MEASURES for name in found}
    return pd.DataFrame.from_dict(rows, orient="index")


def measurement_noise(observations: Observations, kinds: np.ndarray) -> Floats:
    """The sd of each: as stated, or else the median of its group's data, or of its kind's."""
    weights, stated = observations["weight"], observations["standard_deviation"]
    sd = pd.Series(np.where(stated > 0, stated, 1 / np.where(weights > 0, weights, np.nan)))
    of_data = sd.where(weights > 0)
    for labels in (observations.table["obgnme"].to_numpy(), kinds):
        sd = sd.fillna(of_data.groupby(labels).transform("median"))
    return sd.fillna(0.0).to_numpy()


def _with_noise(rows: Floats, sd: Floats) -> Floats:
    """Each row gets one quantile of the noise, so that the order of the outputs has no effect."""
    ranks = np.random.default_rng(0).permutation(len(rows))
    return rows + np.outer(scipy.special.ndtri((ranks + 0.5) / len(rows)), sd)


def _scores(noisy: Floats, rows: Floats, runs: int | None, measured: Floats) -> dict[str, float]:
    """A measurement that all runs but one leave dry has no error, and is outside the band."""
    low, high = band(noisy, runs)
    inside = float(np.mean((low <= measured) & (measured <= high)))
    known = np.isfinite(rows).sum(axis=0) > 1
    if not known.any():
        return {COUNT: 0, "rmse": np.nan, "crps": np.nan, INSIDE: inside}
    rows, measured = rows[:, known], measured[known]
    rmse = float(np.sqrt(np.mean((np.nanmean(rows, axis=0) - measured) ** 2)))
    return {
        COUNT: len(measured),
        "rmse": rmse,
        "crps": crps(noisy[:, known], measured),
        INSIDE: inside,
    }


def with_validation(table: pd.DataFrame, scores: pd.DataFrame, start: str) -> pd.DataFrame:
    """The summary, with a row for each score of each group or kind. Those of the forecast ensemble
    get rows of their own, so that the columns stay the tools."""
    rows: dict[str, dict[str, float]] = {}
    for group, scored in scores.iterrows():
        for (measure, name), value in zip(scores.columns, scored, strict=True):
            label, side = f"{start}{group}: {measure}", name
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


def validation_text(scores: pd.DataFrame) -> str:
    """Of our forecast ensemble, by kind."""
    if (INSIDE, WITH_ERROR) not in scores:
        return ""
    table = scores.xs(WITH_ERROR, axis=1, level=1).sort_values(INSIDE, kind="stable")
    table = table.astype({COUNT: int}).assign(**{INSIDE: table[INSIDE].map("{:.0%}".format)})
    heading = "Validation of the forecasts on the measurements held back, allowing for their noise:"
    return f"{heading}\n{table.to_string(float_format='{:.3g}'.format, na_rep='-', max_rows=20)}"
