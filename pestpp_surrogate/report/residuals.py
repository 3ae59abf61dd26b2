"""Sorts the data into kinds, such as heads and flows, and gives the residual statistics of each."""

import warnings

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..pest.observations import Observations
from .sides import Side

_LEAST_GAP = 10.0
"""Between the sizes of two groups of one name, if they are to count as different kinds."""


def kinds_of_data(observations: Observations, obsval: Floats, kinds: np.ndarray) -> dict[str, Ints]:
    """The weighted observations with a value, the largest kind first."""
    rows = np.flatnonzero((observations["weight"] > 0) & np.isfinite(obsval))
    groups = observations.table["obgnme"].to_numpy(object)[rows]
    found: dict[str, Ints] = {}
    for name, at in pd.Series(rows).groupby(kinds[rows]).indices.items():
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
