"""The scores that twins and records share."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import pestpp_surrogate
from pestpp_surrogate.arrays import Floats
from pestpp_surrogate.report.scores import crps

_FAILED_PHI = 1e6


def fit_scores(
    posterior: Floats, simulate: Callable[[Floats], Floats], measured: pd.Series, sd: pd.Series
) -> dict[str, float]:
    """Runs every delivered realization, those too that the job never ran. Phi is per datum, in
    units of the noise. `posterior` is (realizations, parameters)."""
    values, noise = measured.to_numpy(), sd.to_numpy()

    def phi_of(row: Floats) -> float:
        try:
            return float(np.mean(((simulate(row)[: len(values)] - values) / noise) ** 2))
        except ArithmeticError:
            return _FAILED_PHI

    phi = np.array([phi_of(row) for row in posterior])
    return {
        "phi": float(np.median(phi)),
        "phi, 90%": float(np.quantile(phi, 0.9, method="lower")),
        "would fail": float(np.mean(phi == _FAILED_PHI)),
    }


def forecast_scores(result: pestpp_surrogate.Result, true: pd.Series) -> dict[str, float]:
    """Of the forecast ensemble, and of the real runs alone."""
    if true.empty:
        return {}
    assert result.forecasts is not None and result.bands is not None
    bands = result.bands.loc[true.index]

    def coverage(suffix: str) -> float:
        return float(true.between(bands[f"2.5%{suffix}"], bands[f"97.5%{suffix}"]).mean())

    forecasts, runs = result.forecasts._df[true.index], result.observations._df[true.index]
    return {
        "forecast crps": crps(forecasts.to_numpy(), true.to_numpy()),
        "forecast coverage": coverage(" with model error"),
        "crps of real runs": crps(runs.to_numpy(), true.to_numpy()),
        "coverage of real runs": coverage(""),
    }
