"""Sorts the data into kinds, such as heads and flows, and gives the residual statistics of each."""

import re
import warnings

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..pest.observations import Observations
from ..pest.places import observation_places
from .field_maps import short_name
from .sides import Side

_LEAST_GAP = 10.0
"""Between the sizes of two groups of one name, if they are to count as different kinds."""


def kinds_of_data(observations: Observations, obsval: Floats) -> dict[str, Ints]:
    """The weighted observations with a value, the largest kind first. Groups are of one kind if
    their names differ only by a site or by numbers, and they are from one file of PstFrom."""
    rows = np.flatnonzero((observations["weight"] > 0) & np.isfinite(obsval))
    groups = observations.table["obgnme"].to_numpy(object)[rows]
    sites = observation_places(observations)["site"].to_numpy(object)[rows]
    names = [_kind(*each) for each in zip(observations.names[rows], groups, sites, strict=True)]
    found: dict[str, Ints] = {}
    for name, at in pd.Series(rows).groupby(np.array(names, object)).indices.items():
        size = pd.Series(np.abs(obsval[rows[at]])).groupby(groups[at]).transform("max").to_numpy()
        ordered = np.unique(size[size > 0])
        gaps = ordered[1:] / ordered[:-1]
        # One file of observations may hold both stages and flows.
        if len(gaps) and gaps.max() >= _LEAST_GAP:
            is_large = size > ordered[gaps.argmax()]
            found |= {f"{name} (small)": rows[at[~is_large]], f"{name} (large)": rows[at[is_large]]}
        else:
            found[str(name)] = rows[at]
    return dict(sorted(found.items(), key=lambda kind: (-len(kind[1]), kind[0])))


def _kind(name: str, group: str, site: str) -> str:
    source = found[1] if (found := re.match(r"oname:(.+?)_otype:", name)) else ""
    stem = group.replace(site, "") if source or site != group else group
    stem = _letters(short_name(stem, len(stem)))
    if _letters(source) in stem and stem:
        return stem
    return f"{source} {stem}".strip() or "data"


def _letters(name: str) -> str:
    return re.sub(r"[\W\d_]+", " ", name).strip()


def residual_statistics(
    observations: Observations, obsval: Floats, side: Side, rows: Ints
) -> dict[str, float]:
    """Of measured less the median of the runs, unweighted. An inequality that holds has none."""
    simulated = np.full(len(obsval), np.nan)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN")
        simulated[rows] = np.nanmedian(side.outputs[:, rows], axis=0)
    rows = rows[np.isfinite(simulated[rows])]
    residuals, measured = (
        pd.Series(-observations.residuals(simulated, obsval)[rows]),
        pd.Series(obsval[rows]),
    )
    rmse, extent = np.sqrt((residuals**2).mean()), measured.max() - measured.min()
    return {
        "values": len(rows),
        "mean error": residuals.mean(),
        "mean absolute error": residuals.abs().mean(),
        "rmse": rmse,
        "scaled rmse, %": 100 * rmse / extent if extent else np.nan,
        "Nash-Sutcliffe": 1 - rmse**2 / measured.var(ddof=0) if extent else np.nan,
    }
