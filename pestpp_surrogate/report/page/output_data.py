"""What the page knows of the outputs: their sites and times, and each side's band."""

from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints, Mask
from ...pest.control import forecast_names
from ...pest.places import observation_places
from ..band import band, moments
from ..change import Change
from ..compared import Compared
from ..sides import COLOURS, OURS, PRIOR, Sample, expected_phi
from .companions import Companions
from .packing import packed

_MOST_OUTPUTS = 25_000
"""Each takes about 250 bytes of the page."""
_MOST_TIMES = 5_000
"""Of a series, if there are too many outputs: several for each pixel of its plot."""
_BINS = 14
"""Of a forecast's histogram, which has some tens of runs to show."""
_MOST_PHI_GROUPS = 200
"""The worst, of which the course of phi can be chosen."""
_GOLDEN = (5**0.5 - 1) / 2


def shown_outputs(compared: Compared, companions: Companions) -> pd.DataFrame:
    """The places of the outputs that the page holds, by site, series and time. `column` is each
    one's position in the control file, and `rank` its position among the named forecasts."""
    control = compared.control
    observations = control.observations
    places = observation_places(observations, control.parameters).drop(columns="column")
    summary = compared.sides[-1].summary.get("forecasts") or {"rows": []}
    named = [*forecast_names(control), *(row["name"] for row in summary["rows"])]
    named += [row["name"] for row in companions.change.named] if companions.change else []
    named = list(dict.fromkeys([*named, *companions.worth["forecast"]]))[: _MOST_OUTPUTS // 4]
    places["column"], places["rank"] = range(len(places)), pd.Index(named).get_indexer(places.index)
    if len(places) > _MOST_OUTPUTS:
        places = places[_most_relevant(compared, places)]
    # One name of a series may stand at several sites.
    places = places.assign(
        site_number=pd.factorize(places["site"])[0],
        series_number=places.groupby(["site", "series"], sort=False).ngroup(),
    )
    return places.sort_values(["site_number", "series_number", "time", "column"])


def _most_relevant(compared: Compared, places: pd.DataFrame) -> Mask:
    """The named forecasts, and then whole series: in turn one with measurements, worst fit first,
    and one of the rest, from all parts of the file."""
    observations, outputs = compared.control.observations, compared.sides[-1].outputs
    series, weights = pd.factorize(places["series"])[0], observations["weight"]
    squares = observations.squares(outputs[:1], compared.obsval, weights)
    misfit = np.bincount(series, np.nansum(squares, axis=0))
    has_data = np.bincount(series, (weights > 0) | compared.is_held_back) > 0
    # Multiples of the golden ratio, modulo 1, are evenly spread however many are taken.
    key = np.where(has_data, -misfit, np.arange(len(misfit)) * _GOLDEN % 1)
    turn = pd.Series(key).groupby(has_data).rank(method="first").to_numpy() - has_data / 2

    by_series = pd.Series(series).groupby(series)
    step = -(-by_series.transform("size").to_numpy() // _MOST_TIMES)
    is_named = places["rank"].to_numpy() >= 0
    candidates = np.flatnonzero(is_named | (by_series.cumcount().to_numpy() % step == 0))
    order = np.argsort(np.where(is_named, -1, turn[series])[candidates], kind="stable")
    return np.isin(np.arange(len(places)), candidates[order[:_MOST_OUTPUTS]])


def output_data(compared: Compared, shown: pd.DataFrame, companions: Companions) -> dict[str, Any]:
    observations, columns = compared.control.observations, shown["column"].to_numpy()
    group_numbers, groups = pd.factorize(observations.table["obgnme"].iloc[columns])
    series = shown.groupby("series_number", sort=False)
    sites = shown.groupby("site_number", sort=False)[["site", "x", "y", "in_cells"]].first()
    outliers = companions.model_error.drop_duplicates("name").set_index("name")["not_believed"]
    reason_numbers, reasons = pd.factorize(outliers[outliers != ""].reindex(shown.index))
    is_forecast = (observations["weight"][columns] == 0) | (shown["rank"].to_numpy() >= 0)
    ensemble = compared.sides[-1].summary.get("forecast_ensemble") or {}
    kind = np.full(len(observations.names), -1)
    for number, rows in enumerate(compared.kinds.values()):
        kind[rows] = number
    return {
        "kinds": list(compared.kinds),
        "kind": packed(kind[columns], "i4"),
        "names": shown.index.tolist(),
        "groups": groups.tolist(),
        "unsupported": ensemble.get("unsupported", []),
        "group": packed(group_numbers, "i4"),
        "rank": packed(shown["rank"], "i4"),
        "time": packed(shown["time"], "f8"),
        "weight": packed(observations["weight"][columns]),
        "obsval": packed(compared.obsval[columns]),
        "truth": packed(compared.truth.outputs[columns]) if compared.truth else None,
        "isHeldBack": packed(compared.is_held_back[columns], "u1"),
        "reasons": reasons.tolist(),
        "outlier": packed(reason_numbers, "i4"),
        "forecasts": packed(np.flatnonzero(is_forecast), "i4"),
        "bins": _BINS,
        "series": {
            "names": series["series"].first().tolist(),
            "size": packed(series.size(), "i4"),
            "site": packed(series["site_number"].first(), "i4"),
            "isDate": packed(series["is_date"].all(), "u1"),
        },
        "sites": {
            "names": sites["site"].tolist(),
            "x": packed(sites["x"], "f8"),
            "y": packed(sites["y"], "f8"),
            "inCells": packed(sites["in_cells"], "u1"),
        },
        "samples": [
            _sample_data(compared, sample, columns, is_forecast)
            for side in compared.sides
            for sample in side.samples(columns)
        ],
    }


def change_data(change: Change, shown: pd.DataFrame) -> dict[str, Any]:
    is_shared = shown.index.isin(change.runs.columns)
    sample = Sample("change", change.runs.reindex(columns=shown.index).to_numpy())
    return {
        "rows": packed(np.flatnonzero(is_shared), "i4"),
        "sample": _statistics(sample, is_shared)[0] | {"colour": COLOURS[OURS]},
    }


def _sample_data(
    compared: Compared, sample: Sample, columns: Ints, is_forecast: Mask
) -> dict[str, Any]:
    simulated = np.full(len(compared.obsval), np.nan)
    found, simulated[columns] = _statistics(sample, is_forecast)
    residual = -compared.control.observations.residuals(simulated, compared.obsval)[columns]
    return found | {
        "colour": COLOURS[sample.name],
        "residual": packed(residual) if sample.is_model_output else None,
    }


def _statistics(sample: Sample, has_histogram: Mask) -> tuple[dict[str, Any], Floats]:
    """Also the median: (outputs,)."""
    rows = sample.rows
    ordered, counts = np.sort(rows, axis=0), np.isfinite(rows).sum(axis=0)
    lower, upper, highest = np.take_along_axis(
        ordered, np.array([(counts - 1) // 2, counts // 2, counts - 1]).clip(0), axis=0
    )
    median, (low, high) = (lower + upper) / 2, band(rows, sample.runs)
    mean, sd = moments(rows[:, has_histogram], sample.runs)
    return {
        "name": sample.name,
        "runs": sample.runs or len(rows),
        "low": packed(low),
        "median": packed(median),
        "high": packed(high),
        "missing": packed(np.ceil(100 - 100 * counts / len(rows)), "u1"),
        "mean": packed(mean),
        "sd": packed(sd),
        "lowest": packed(ordered[0, has_histogram]),
        "highest": packed(highest[has_histogram]),
        "heights": packed(_heights(ordered[:, has_histogram], highest[has_histogram]), "u1"),
    }, median


def _heights(ordered: Floats, highest: Floats) -> Floats:
    """Of each column's histogram between its own ends, from 0 to 255."""
    with np.errstate(all="ignore"):
        places = np.nan_to_num((ordered - ordered[0]) / (highest - ordered[0]))
    bins = (places * _BINS).clip(0, _BINS - 1).astype(int) + _BINS * np.arange(len(highest))
    counts = np.bincount(bins[np.isfinite(ordered)], minlength=_BINS * len(highest))
    counts = counts.reshape(-1, _BINS)
    return np.ceil(255 * counts / counts.max(axis=1, keepdims=True, initial=1))


def phi_data(compared: Compared) -> dict[str, Any]:
    """Lowest, median and highest phi by iteration: in total, and then for each group."""
    sides, expected = compared.sides, expected_phi(compared.control, compared.sides)
    tools = [side for side in sides if side.iterations and (side.name != PRIOR or len(sides) == 1)]
    if not tools or expected.empty:
        return {"groups": [], "tools": []}
    worst = tools[-1].iterations[-1].phi[expected.index].median().sort_values(ascending=False)
    groups = worst.index[:_MOST_PHI_GROUPS].tolist()

    def course(phi: pd.DataFrame) -> Floats:
        return np.quantile(np.c_[phi.sum(axis=1), phi[groups]], [0, 0.5, 1], axis=0).T

    return {
        "groups": groups,
        "expected": packed([expected.sum(), *expected[groups]], "f8"),
        "tools": [
            {
                "name": side.name,
                "colour": COLOURS[side.name],
                "runs": [int(step.runs) for step in side.iterations],
                "phi": [packed(course(step.phi), "f8") for step in side.iterations],
            }
            for side in tools
        ],
    }
