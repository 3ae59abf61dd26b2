"""Made-up field records, on models that are wrong in the ways that real ones are.

The measurements come from a richer model than the one that is fitted, driven by weather that is
known only roughly. The later part of each record, or one more site, is held back.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyemu
import scipy.signal
import scipy.special
from scoring import fit_scores, forecast_scores

import pestpp_surrogate
from pestpp_surrogate.arrays import Floats


@dataclass(frozen=True)
class Record:
    bounds: dict[str, tuple[float, float]]
    """Of log parameters; they give the prior."""
    observations: pd.DataFrame
    simulate: Callable[..., Floats]
    can_fit: bool = False

    @property
    def held_back(self) -> pd.Series:
        return self.observations.loc[self.observations["weight"] == 0, "obsval"]

    def run(self, folder: Path, **settings: Any) -> pestpp_surrogate.Result:
        pst = pyemu.Pst.from_par_obs_names(list(self.bounds), list(self.observations.index))
        low, high = np.array([self.bounds[name] for name in pst.par_names]).T
        pst.parameter_data[["parlbnd", "parval1", "parubnd"]] = np.c_[
            low, np.sqrt(low * high), high
        ]
        for column, values in self.observations.items():
            pst.observation_data[column] = values
        folder.mkdir(parents=True, exist_ok=True)

        def model(values: pd.Series) -> pd.Series:
            return pd.Series(self.simulate(**values), self.observations.index)

        return pestpp_surrogate.run(pst, None, model, path=folder / "case.pst", **settings)

    def score(self, result: pestpp_surrogate.Result) -> dict[str, float]:
        def simulate(values: Floats) -> Floats:
            return self.simulate(**dict(zip(self.bounds, values, strict=True)))[is_fitted]

        is_fitted = self.observations["weight"].to_numpy() > 0
        data, posterior = self.observations[is_fitted], result.parameters._df[list(self.bounds)]
        return {
            **fit_scores(posterior.to_numpy(), simulate, data["obsval"], 1 / data["weight"]),
            **forecast_scores(result, self.held_back),
        }


def _store(inflow: Floats, memory: float) -> Floats:
    kept = np.exp(-1 / memory)
    return scipy.signal.lfilter([1 - kept], [1, -kept], inflow, zi=[kept * inflow.mean()])[0]


def _rain(rng: np.random.Generator, count: int) -> tuple[Floats, Floats]:
    """As it was gauged, and as it fell."""
    gauged = rng.exponential(8, count) * (rng.random(count) < 0.3)
    return gauged, gauged * rng.lognormal(-0.05, 0.3, count)


def _table(names: list[str], values: Floats, sd: Floats | float, is_fitted: Any) -> pd.DataFrame:
    groups = np.where(is_fitted, "fitted", "held_back")
    return pd.DataFrame({"obsval": values, "weight": is_fitted / sd, "obgnme": groups}, names)


def river(seed: int) -> Record:
    """Daily flow. The real catchment sheds more of its rain when wet; the model's does not."""
    rng, days = np.random.default_rng([seed, 11]), np.arange(900)
    gauged, fallen = _rain(rng, len(days))
    wetness = _store(fallen, 25) * (1 + 0.4 * np.sin(days / 58))
    shed = fallen * wetness / (wetness + 4)
    flow = 0.7 * _store(_store(shed, 2), 1.5) + 0.3 * _store(shed, 40)
    measured = flow * rng.lognormal(0, 0.03, len(days))

    def simulate(quick: float, slow: float, quick_days: float, slow_days: float) -> Floats:
        return quick * _store(_store(gauged, quick_days), 1.5) + slow * _store(gauged, slow_days)

    bounds = {
        "quick": (0.05, 1),
        "slow": (0.02, 1),
        "quick_days": (0.5, 9),
        "slow_days": (10, 200.0),
    }
    names = [f"flow_day{day}" for day in days]
    return Record(bounds, _table(names, measured, 0.05 * measured + 0.03, days < 500), simulate)


def spring(seed: int) -> Record:
    """Weekly flow, which stops in dry spells. The real one has a slow second store."""
    rng, weeks = np.random.default_rng([seed, 14]), np.arange(400)
    gauged, fallen = _rain(rng, len(weeks))
    level = 0.7 * _store(fallen, 5) + 0.3 * _store(fallen, 40)
    measured = 3 * (level - 2.1).clip(0) * rng.lognormal(0, 0.05, len(weeks))

    def simulate(gain: float, sill: float, memory: float) -> Floats:
        return gain * (_store(gauged, memory) - sill).clip(0)

    bounds = {"gain": (0.5, 10), "sill": (1, 4), "memory": (1, 30.0)}
    names = [f"flow_t{week}" for week in weeks]
    return Record(bounds, _table(names, measured, 0.05 * measured + 0.05, weeks < 250), simulate)


def well(seed: int) -> Record:
    """Weekly heads. The real aquifer has a drain and a slow second store; the model has neither."""
    rng, weeks = np.random.default_rng([seed, 12]), np.arange(600)
    gauged, fallen = _rain(rng, len(weeks))
    demand = 1.5 * (1 + np.sin(weeks / 8.3))
    rise = 0.5 * _store(fallen - demand, 6) + 0.4 * _store(fallen - demand, 60)
    measured = 20 + rise - 0.6 * (rise - 1).clip(0) + 0.02 * rng.standard_normal(len(weeks))

    def simulate(gain: float, crop: float, memory: float, base: float) -> Floats:
        return base + gain * _store(gauged - crop * demand, memory)

    bounds = {"gain": (0.05, 3), "crop": (0.4, 2.5), "memory": (1, 60), "base": (18, 22.0)}
    names = [f"head_t{week}" for week in weeks]
    return Record(bounds, _table(names, measured, 0.02, weeks < 400), simulate)


def pumping_test(seed: int) -> Record:
    """Theis's solution, in an aquifer that leaks and is not uniform. One site is held back."""
    rng, distances = np.random.default_rng([seed, 13]), np.array([15.0, 40.0, 110.0, 70.0])
    site, reading = np.divmod(np.arange(80), 20)
    radius, time = distances[site], np.geomspace(0.01, 2, 20)[reading]

    def simulate(transmissivity: float, storage: float, radius: Floats = radius) -> Floats:
        spread = radius**2 * storage / (4 * transmissivity * time)
        return 800 / (4 * np.pi * transmissivity) * scipy.special.exp1(spread)

    apparent = radius * rng.lognormal(0, 0.2, len(distances))[site]
    drawdown = simulate(400, 3e-4, apparent) - 0.12 * np.log1p(time / rng.uniform(0.5, 2))
    names = [f"p{number}_t{step}" for number, step in zip(site, reading, strict=True)]
    table = _table(names, drawdown + 0.004 * rng.standard_normal(80), 0.004, site < 3)
    bounds = {"transmissivity": (40, 4000), "storage": (1e-5, 1e-2)}
    return Record(bounds, table.assign(x=radius, y=0.0), simulate)


KINDS = {kind.__name__: kind for kind in (river, spring, well, pumping_test)}
