"""Seeded twin experiments on simulators that take milliseconds, for exploring and for the tests.

Each seed gives another size, heterogeneity, network of wells, noise, prior and truth.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyemu
import scipy.interpolate
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial.distance
from scoring import fit_scores, forecast_scores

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
    """The data, with obsval, weight, obgnme and standard_deviation."""
    simulate: Callable[[Floats], Floats]
    """From the parameters to the data's outputs, followed by the forecasts."""
    forecasts: pd.Series = field(default_factory=lambda: pd.Series([], dtype=float))
    """Their true values, which the job is not given."""
    highest: float = 12.0
    """The upper bound of every parameter."""
    reference: Floats | None = None
    """Samples of the exact posterior. They stand in for the truth, if there are few parameters."""
    clean: pd.Series | None = None
    """The data before they were spoilt. Phi is scored against these."""
    can_fit: bool = True
    """Whether the model can fit the clean data to their noise."""
    smoother_iterations: int = 0
    """Of an ensemble smoother whose runs the job is to reuse."""

    @property
    def outputs(self) -> list[str]:
        return [*self.observations.index, *self.forecasts.index]

    def run(self, folder: Path, **settings: Any) -> pestpp_surrogate.Result:
        pst = pyemu.Pst.from_par_obs_names(self.parameters, self.outputs)
        table = pst.parameter_data
        table[["partrans", "parval1", "parlbnd", "parubnd"]] = "none", 0.0, -12.0, self.highest
        table["pargp"] = table.index.str.split("_").str[0]
        table["standard_deviation"] = np.nan if self.prior is not None else 1.0
        groups = [name.split("_")[0] for name in self.forecasts.index]
        unknown = pd.DataFrame(
            {"obsval": 0.0, "weight": 0.0, "obgnme": groups}, self.forecasts.index
        )
        for column, values in pd.concat([self.observations, unknown]).items():
            pst.observation_data[column] = values
        prior = None if self.prior is None else pd.DataFrame(self.prior, columns=self.parameters)
        pst.pestpp_options["ies_num_reals"] = 50
        folder.mkdir(parents=True, exist_ok=True)
        if self.smoother_iterations:
            self._write_smoother_runs(folder)
            settings = {"reuse": True} | settings
        if (kind := settings.get("jacobian")) in ("exact", "wrong"):
            settings = settings | {"jacobian": self.write_jacobian(folder, kind)}
        names, outputs = pd.Index(self.parameters), self.outputs

        def model(values: pd.Series) -> dict[str, float]:
            return dict(zip(outputs, self.simulate(values.loc[names].to_numpy()), strict=True))

        return pestpp_surrogate.run(pst, prior, model, path=folder / "case.pst", **settings)

    def write_jacobian(self, folder: Path, kind: str) -> str:
        """By finite differences at the prior's mean. A `wrong` one has its columns shuffled."""
        start, step = 0 * self.truth, 1e-3
        moved = np.array([self.simulate(row) for row in step * np.eye(len(start))])
        slopes = (moved - self.simulate(start)).T / step
        if kind == "wrong":
            slopes = np.random.default_rng(0).permutation(slopes, axis=1)
        pyemu.Jco(slopes, self.outputs, self.parameters).to_coo(str(folder / "slopes.jcb"))
        return "slopes.jcb"

    def _write_smoother_runs(self, folder: Path) -> None:
        """Of ES-MDA (Emerick and Reynolds, 2013) on 25 realizations, as pestpp-ies names them."""
        assert self.prior is not None
        rng, values, count = np.random.default_rng(0), self.prior[:25], len(self.observations)
        sd = self.observations["standard_deviation"].to_numpy() * self.smoother_iterations**0.5
        for iteration in range(self.smoother_iterations + 1):
            outputs = np.array([self.simulate(row) for row in values])
            for kind, rows, names in (
                ("par", values, self.parameters),
                ("obs", outputs, self.outputs),
            ):
                path = folder / f"case.{iteration}.{kind}.csv"
                pd.DataFrame(rows, columns=names).to_csv(path, index_label="real_name")
            misses = (self.observations["obsval"].to_numpy() - outputs[:, :count]) / sd
            spread = (misses.mean(axis=0) - misses) / np.sqrt(len(values) - 1)
            gain = np.linalg.solve(spread @ spread.T + np.eye(len(values)), spread)
            steps = (misses + rng.standard_normal(misses.shape)) @ gain.T / np.sqrt(len(values) - 1)
            values = (values + steps @ (values - values.mean(axis=0))).clip(-12, self.highest)

    def score(self, result: pestpp_surrogate.Result) -> dict[str, float]:
        posterior, table = result.parameters._df[self.parameters].to_numpy(), self.observations
        truths = [self.truth] if self.reference is None else list(self.reference)
        measured = table["obsval"] if self.clean is None else self.clean
        return {
            "crps": float(np.mean([crps(posterior, truth) for truth in truths])),
            "coverage": float(np.mean([covered(posterior, truth) for truth in truths])),
            **fit_scores(posterior, self.simulate, measured, table["standard_deviation"]),
            **forecast_scores(result, self.forecasts),
        }


def observed(names: list[str], true: Floats, sd: Floats, rng: np.random.Generator) -> pd.DataFrame:
    """The first of the `true` outputs, one for each name, with noise."""
    columns = {
        "obsval": true[: len(names)] + sd * rng.standard_normal(len(names)),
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

    def other_sites(self, seed: int) -> Ints:
        """Four cells where nothing is measured."""
        inner = np.arange(self.size**2).reshape(self.size, -1)[2:-2, 2:-2]
        return np.random.default_rng([seed, 8]).choice(np.setdiff1d(inner, self.wells), 4, False)

    def names(self, kind: str, times: Iterable[int], cells: Ints | None = None) -> list[str]:
        cells = self.wells if cells is None else cells
        sites = [f"{kind}_{cell // self.size}_{cell % self.size}" for cell in cells]
        return [f"{site}_t{time}" for time in times for site in sites]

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


def pumping(
    seed: int, storage_error: float = 1.0, shape: Callable[[Floats], Floats] = np.asarray
) -> Twin:
    """Heads through ten periods of changing pumping. The forecasts are those of three more, with a
    new well, at the same sites and at others. The truth may have another storage, and `shape` may
    change each field of ln K."""
    rng = np.random.default_rng([seed, 1])
    aquifer, storage = _Aquifer.random(rng, (0.6, 1.4)), rng.uniform(0.02, 0.06)
    rates = rng.uniform(0, 1, (10, 3)) * (rng.random((10, 3)) < 0.6)
    rates = np.block([[rates, np.zeros((10, 1))], [rates[:3], np.full((3, 1), 0.6)]])
    sites = np.r_[aquifer.wells, aquifer.other_sites(seed)]

    def simulate(ln_k: Floats, storage: float = storage) -> Floats:
        heads, solve, found = aquifer.solver(ln_k, 0.0)(0 * ln_k), aquifer.solver(ln_k, storage), []
        for period, rate in enumerate(rates):
            sources = storage * heads
            sources[sites[[0, 1, 2, -1]]] -= rate
            heads = solve(sources)
            found.append(heads[aquifer.wells if period < 10 else sites[:-1]])
        return np.concatenate(found)

    truth, names = shape(aquifer.draw(1))[0], aquifer.names("head", range(10))
    sd = np.full(len(names), rng.choice([0.005, 0.01, 0.02]))
    true = simulate(truth, storage * storage_error)
    table = observed(names, true, sd, rng)
    forecasts = pd.Series(true[len(names) :], aquifer.names("head", range(10, 13), sites[:-1]))
    prior = shape(aquifer.draw(int(rng.choice([50, 100, 200]))))
    return Twin(aquifer.parameters, prior, truth, table, simulate, forecasts)


def tracer(seed: int) -> Twin:
    """A pulse from the left edge, with noise that grows with the concentration. The forecasts are
    later concentrations, at the same sites and at others."""
    rng = np.random.default_rng([seed, 2])
    aquifer = _Aquifer.random(rng, (0.5, 1.0))
    size, sites = aquifer.size, np.r_[aquifer.wells, aquifer.other_sites(seed)]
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
        for time in range(11):
            concentration[cells[:, 0]] = 10.0 * (time < 2)
            concentration = step.solve(concentration)
            found.append(concentration[aquifer.wells if time < 8 else sites])
        return np.concatenate(found)

    truth = aquifer.draw(1)[0]
    true, names = simulate(truth), aquifer.names("head", [0]) + aquifer.names("conc", range(8))
    sd = 0.05 * true[: len(names)] + 0.02
    sd[: len(aquifer.wells)] = 0.005
    forecasts = pd.Series(true[len(names) :], aquifer.names("conc", range(8, 11), sites))
    prior = aquifer.draw(100)
    return Twin(
        aquifer.parameters, prior, truth, observed(names, true, sd, rng), simulate, forecasts
    )


def balanced(seed: int) -> Twin:
    """Weights far from 1 / noise, in either direction."""
    twin, factor = pumping(seed + 1000), 10 ** np.random.default_rng([seed, 3]).uniform(-2, 3)
    return replace(
        twin, observations=twin.observations.assign(weight=factor * twin.observations["weight"])
    )


def group_weights(seed: int) -> Twin:
    """Heads and concentrations, with weights that give each group the same phi at the prior
    mean."""
    twin = tracer(seed + 8000)
    table = twin.observations
    misses = twin.simulate(0 * twin.truth)[: len(table)] - table["obsval"]
    phi = ((misses * table["weight"]) ** 2).groupby(table["obgnme"]).transform("sum")
    return replace(twin, observations=table.assign(weight=table["weight"] * np.sqrt(500 / phi)))


def flawed(seed: int) -> Twin:
    return replace(pumping(seed + 2000, storage_error=(0.4, 2.5)[seed % 2]), can_fit=False)


def key_site(seed: int) -> Twin:
    """A flawed model, with one well that counts 100 times as much in phi."""
    twin = flawed(seed + 100)
    table = twin.observations
    is_key = table.index.str.startswith(table.index[0].rpartition("_")[0] + "_")
    return replace(twin, observations=table.assign(weight=table["weight"] * (1 + 9 * is_key)))


def dry_wells(seed: int) -> Twin:
    """A head below the lowest one that was measured is written as -888."""
    twin = pumping(seed + 9000)
    count, table = len(twin.observations), twin.observations
    bottom = table["obsval"].min() - 5 * table["standard_deviation"].max()

    def simulate(ln_k: Floats) -> Floats:
        heads = twin.simulate(ln_k)
        return np.r_[np.where(heads[:count] < bottom, -888.0, heads[:count]), heads[count:]]

    return replace(twin, simulate=simulate, can_fit=False)


def dirty(seed: int) -> Twin:
    """Four blunders, and one well surveyed wrongly."""
    twin, rng = pumping(seed + 3000), np.random.default_rng([seed, 4])
    table = twin.observations.copy()
    table.loc[rng.choice(table.index, 4, replace=False), "obsval"] += rng.choice([-0.4, 0.4], 4)
    table.loc[table.index.str.startswith(table.index[-1].rpartition("_")[0] + "_"), "obsval"] += 0.6
    return replace(twin, observations=table, clean=twin.observations["obsval"])


def facies(seed: int) -> Twin:
    """Sand in a third of a clay aquifer, twelve times as conductive."""

    def shape(fields: Floats) -> Floats:
        return 2.5 * (fields > 0.45) - 0.8 + 0.15 * fields

    return pumping(seed + 5000, shape=shape)


def pilot_points(seed: int) -> Twin:
    """Splines through 36 points give the field."""
    twin = pumping(seed + 6000)
    size = int(np.sqrt(len(twin.truth)))
    lines = np.linspace(0, size - 1, 6).round().astype(int)
    along = scipy.interpolate.CubicSpline(lines, np.eye(6), bc_type="natural")(np.arange(size))
    points = (size * lines[:, None] + lines).ravel()
    assert twin.prior is not None
    return _with_parameters(
        replace(twin, prior=twin.prior[:, points], truth=twin.truth[points]),
        [twin.parameters[point] for point in points],
        np.kron(along, along),
        np.random.default_rng([seed, 9]),
    )


def _with_parameters(
    twin: Twin, names: list[str], to_cells: Floats, rng: np.random.Generator
) -> Twin:
    """The twin with the data and forecasts of its truth, which `to_cells` spreads over the grid."""
    sd, true = twin.observations["standard_deviation"], twin.simulate(to_cells @ twin.truth)
    return replace(
        twin,
        parameters=names,
        observations=observed(list(sd.index), true, sd.to_numpy(), rng),
        forecasts=pd.Series(true[len(sd) :], twin.forecasts.index),
        simulate=lambda values: twin.simulate(to_cells @ values),
    )


def reused(seed: int) -> Twin:
    """The job starts from the 100 runs of a smoother that has collapsed."""
    return replace(pumping(seed + 7000), smoother_iterations=3)


def zones(seed: int) -> Twin:
    """Nine parameters, each of them far better known after the data than before."""
    twin = pumping(seed + 4000)
    size = int(np.sqrt(len(twin.truth)))
    zone = np.tensordot([3, 1], np.indices((size, size)) * 3 // size, 1).ravel()
    rng = np.random.default_rng([seed, 5])
    twin = replace(twin, prior=None, truth=rng.standard_normal(9))
    return _with_parameters(twin, [f"zone_n{n}" for n in range(9)], np.eye(9)[zone], rng)


def independent(seed: int) -> Twin:
    """Linear, with many more independent parameters than runs, and no structure to learn."""
    rng = np.random.default_rng([seed, 6])
    count, data = int(rng.integers(300, 900)), int(rng.integers(5, 15))
    matrix, truth = rng.standard_normal((data, count)), rng.standard_normal(count)
    table = observed([f"sum_n{n}" for n in range(data)], matrix @ truth, np.full(data, 0.5), rng)
    return Twin([f"p_n{n}" for n in range(count)], None, truth, table, lambda x: matrix @ x)


KINDS = {
    kind.__name__: kind
    for kind in (
        *(pumping, flawed, dirty, tracer, facies, pilot_points),
        *(balanced, group_weights, zones, independent, reused, key_site, dry_wells),
    )
}
