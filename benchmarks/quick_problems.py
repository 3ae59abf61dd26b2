"""Seeded twin experiments on simulators that take milliseconds, for exploring and for the tests.

Each seed gives another size, heterogeneity, network of wells, noise, prior and truth.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyemu
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial.distance

import pestpp_surrogate
from pestpp_surrogate.arrays import Floats, Ints
from pestpp_surrogate.report.scores import covered, crps


@dataclass(frozen=True)
class Twin:
    parameters: list[str]
    prior: Floats | None
    """An ensemble; if None, independent standard normals."""
    truth: Floats
    observations: pd.DataFrame
    """With obsval, weight, obgnme and standard_deviation."""
    simulate: Callable[[Floats], Floats]
    highest: float = 12.0
    """The upper bound of every parameter."""
    reference: Floats | None = None
    """Samples of the exact posterior. They stand in for the truth, if there are few parameters."""

    def run(self, folder: Path, **settings: Any) -> pestpp_surrogate.Result:
        pst = pyemu.Pst.from_par_obs_names(self.parameters, list(self.observations.index))
        table = pst.parameter_data
        table[["partrans", "parval1", "parlbnd", "parubnd"]] = "none", 0.0, -12.0, self.highest
        table["pargp"] = table.index.str.split("_").str[0]
        table["standard_deviation"] = np.nan if self.prior is not None else 1.0
        for column, values in self.observations.items():
            pst.observation_data[column] = values
        prior = None if self.prior is None else pd.DataFrame(self.prior, columns=self.parameters)
        pst.pestpp_options["ies_num_reals"] = 50
        folder.mkdir(parents=True, exist_ok=True)

        def model(values: pd.Series) -> dict[str, float]:
            outputs = self.simulate(values[self.parameters].to_numpy())
            return dict(zip(self.observations.index, outputs, strict=True))

        return pestpp_surrogate.run(pst, prior, model, path=folder / "case.pst", **settings)

    def score(self, result: pestpp_surrogate.Result) -> dict[str, float]:
        posterior, table = result.parameters._df[self.parameters].to_numpy(), self.observations
        residuals = (result.observations._df[table.index] - table["obsval"]) / table[
            "standard_deviation"
        ]
        truths = [self.truth] if self.reference is None else list(self.reference)
        return {
            "crps": float(np.mean([crps(posterior, truth) for truth in truths])),
            "coverage": float(np.mean([covered(posterior, truth) for truth in truths])),
            "phi": float((residuals**2).mean(axis=1).median()),
        }


def observed(names: list[str], true: Floats, sd: Floats, rng: np.random.Generator) -> pd.DataFrame:
    columns = {
        "obsval": true + sd * rng.standard_normal(len(true)),
        "weight": 1 / sd,
        "obgnme": [name.split("_")[0] for name in names],
        "standard_deviation": sd,
    }
    return pd.DataFrame(columns, names)


@dataclass(frozen=True)
class _Aquifer:
    """A confined square between two fixed heads, on a grid of unit cells."""

    size: int
    wells: Ints
    draw: Callable[[int], Floats]
    """Fields of ln K."""

    @classmethod
    def random(cls, rng: np.random.Generator, sd: tuple[float, float]) -> "_Aquifer":
        size = int(rng.integers(14, 21))
        cells = np.indices((size, size)).reshape(2, -1).T
        points = cells / (size * rng.uniform(0.15, 0.45, 2))
        root = rng.uniform(*sd) * np.linalg.cholesky(
            np.exp(-scipy.spatial.distance.cdist(points, points))
        )
        inner = np.flatnonzero((cells > 1).all(axis=1) & (cells < size - 2).all(axis=1))
        wells = rng.choice(inner, rng.integers(8, 15), replace=False)
        return cls(size, wells, lambda count: rng.standard_normal((count, size * size)) @ root.T)

    @property
    def parameters(self) -> list[str]:
        return [f"k_{row}_{column}" for row in range(self.size) for column in range(self.size)]

    def names(self, kind: str, count: int) -> list[str]:
        sites = [f"{kind}_{well // self.size}_{well % self.size}" for well in self.wells]
        return [f"{site}_t{time}" for time in range(count) for site in sites]

    def conductances(self, ln_k: Floats) -> tuple[Floats, Floats]:
        resistance = np.exp(-ln_k).reshape(self.size, self.size)
        return 2 / (resistance[:, 1:] + resistance[:, :-1]), 2 / (resistance[1:] + resistance[:-1])

    def solver(self, ln_k: Floats, storage: float) -> Callable[[Floats], Floats]:
        """From sources to heads, with 1 on the left edge and 0 on the right."""
        across, down = self.conductances(ln_k)
        diagonal, fixed = np.full((2, self.size, self.size), [[[storage]], [[0.0]]])
        diagonal[:, [0, -1]] += 1e8
        fixed[:, 0] = 1e8
        diagonal += np.pad(across, ((0, 0), (0, 1))) + np.pad(across, ((0, 0), (1, 0)))
        diagonal += np.pad(down, ((0, 1), (0, 0))) + np.pad(down, ((1, 0), (0, 0)))
        bands = np.zeros((self.size + 1, diagonal.size))
        bands[0], bands[1] = diagonal.ravel(), -np.pad(across, ((0, 0), (0, 1))).ravel()
        bands[-1, : down.size] = -down.ravel()
        root = scipy.linalg.cholesky_banded(bands, lower=True)
        return lambda sources: scipy.linalg.cho_solve_banded((root, True), sources + fixed.ravel())


def pumping(seed: int, storage_error: float = 1.0) -> Twin:
    """Heads through ten periods of changing pumping. The truth may have another storage."""
    rng = np.random.default_rng([seed, 1])
    aquifer, storage = _Aquifer.random(rng, (0.6, 1.4)), rng.uniform(0.02, 0.06)
    rates = rng.uniform(0, 1, (10, 3)) * (rng.random((10, 3)) < 0.6)

    def simulate(ln_k: Floats, storage: float = storage) -> Floats:
        heads, solve, found = aquifer.solver(ln_k, 0.0)(0 * ln_k), aquifer.solver(ln_k, storage), []
        for rate in rates:
            sources = storage * heads
            sources[aquifer.wells[:3]] -= rate
            heads = solve(sources)
            found.append(heads[aquifer.wells])
        return np.concatenate(found)

    truth, names = aquifer.draw(1)[0], aquifer.names("head", len(rates))
    sd = np.full(len(names), rng.choice([0.005, 0.01, 0.02]))
    table = observed(names, simulate(truth, storage * storage_error), sd, rng)
    return Twin(
        aquifer.parameters, aquifer.draw(int(rng.choice([50, 100, 200]))), truth, table, simulate
    )


def tracer(seed: int) -> Twin:
    """A pulse from the left edge, with noise that grows with the concentration."""
    rng = np.random.default_rng([seed, 2])
    aquifer = _Aquifer.random(rng, (0.5, 1.0))
    size = aquifer.size
    cells = np.arange(size * size).reshape(size, size)
    first, second = (
        np.r_[cells[:, :-1].ravel(), cells[:-1].ravel()],
        np.r_[cells[:, 1:].ravel(), cells[1:].ravel()],
    )

    def simulate(ln_k: Floats) -> Floats:
        heads = aquifer.solver(ln_k, 0.0)(0 * ln_k)
        flow = np.concatenate([c.ravel() for c in aquifer.conductances(ln_k)]) * (
            heads[first] - heads[second]
        )
        source, target = np.where(flow > 0, first, second), np.where(flow > 0, second, first)
        inflow = scipy.sparse.csc_array(
            (np.abs(flow) * size**2 / 6, (target, source)), (size**2,) * 2
        )
        inflow /= size / 12
        step = scipy.sparse.linalg.splu(
            scipy.sparse.diags_array(1 + inflow.sum(axis=1)).tocsc() - inflow
        )
        concentration, found = np.zeros(size**2), [heads[aquifer.wells]]
        for time in range(8):
            concentration[cells[:, 0]] = 10.0 * (time < 2)
            concentration = step.solve(concentration)
            found.append(concentration[aquifer.wells])
        return np.concatenate(found)

    truth = aquifer.draw(1)[0]
    true, names = simulate(truth), aquifer.names("head", 1) + aquifer.names("conc", 8)
    sd = np.where(np.arange(len(true)) < len(aquifer.wells), 0.005, 0.05 * true + 0.02)
    return Twin(
        aquifer.parameters, aquifer.draw(100), truth, observed(names, true, sd, rng), simulate
    )


def balanced(seed: int) -> Twin:
    """Weights far from 1 / noise, in either direction."""
    twin, factor = pumping(seed + 1000), 10 ** np.random.default_rng([seed, 3]).uniform(-2, 3)
    return replace(
        twin, observations=twin.observations.assign(weight=factor * twin.observations["weight"])
    )


def flawed(seed: int) -> Twin:
    return pumping(seed + 2000, storage_error=(0.4, 2.5)[seed % 2])


def dirty(seed: int) -> Twin:
    """Four blunders, and one well surveyed wrongly."""
    twin, rng = pumping(seed + 3000), np.random.default_rng([seed, 4])
    table = twin.observations.copy()
    table.loc[rng.choice(table.index, 4, replace=False), "obsval"] += rng.choice([-0.4, 0.4], 4)
    table.loc[table.index.str.startswith(table.index[-1].rpartition("_")[0] + "_"), "obsval"] += 0.6
    return replace(twin, observations=table)


def zones(seed: int) -> Twin:
    """Nine parameters, each of them far better known after the data than before."""
    twin = pumping(seed + 4000)
    size = int(np.sqrt(len(twin.truth)))
    zone = np.tensordot([3, 1], np.indices((size, size)) * 3 // size, 1).ravel()
    rng = np.random.default_rng([seed, 5])
    truth, sd = rng.standard_normal(9), twin.observations["standard_deviation"].to_numpy()
    table = observed(list(twin.observations.index), twin.simulate(truth[zone]), sd, rng)
    return Twin(
        [f"zone_n{n}" for n in range(9)], None, truth, table, lambda x: twin.simulate(x[zone])
    )


def independent(seed: int) -> Twin:
    """Linear, with many more independent parameters than runs, and no structure to learn."""
    rng = np.random.default_rng([seed, 6])
    count, data = int(rng.integers(300, 900)), int(rng.integers(5, 15))
    matrix, truth = rng.standard_normal((data, count)), rng.standard_normal(count)
    table = observed([f"sum_n{n}" for n in range(data)], matrix @ truth, np.full(data, 0.5), rng)
    return Twin([f"p_n{n}" for n in range(count)], None, truth, table, lambda x: matrix @ x)


KINDS = {
    kind.__name__: kind for kind in (pumping, tracer, balanced, flawed, dirty, zones, independent)
}
