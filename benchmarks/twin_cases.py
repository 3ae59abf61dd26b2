"""Twin experiments on MODFLOW 6, each with one trait of the set-ups that users bring.

A confined aquifer of 24 by 24 cells lies between two fixed heads. Metres and days. A truth's number
seeds its ln K, its wells, the noise and the prior.
"""

import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import flopy
import numpy as np
import pandas as pd
import pyemu
import scipy.spatial.distance

from pestpp_surrogate.arrays import Floats, Ints
from pestpp_surrogate.freyberg_example.modflow import find_mf6

SIZE, CELL, STEPS = 24, 50.0, 12
MEAN_K, LN_K_SD, LENGTHS = 5.0, 1.0, (200.0, 400.0)
SITES, FORECAST_SITES = 12, 6
HEAD_SD = 0.02
CELLS = np.indices((SIZE, SIZE)).reshape(2, -1).T


@dataclass(frozen=True)
class Kind:
    realizations: int = 500
    """Of the prior. With none, K is uniform in blocks of 3 by 3 cells and only bounds are given."""
    transport: bool = False
    balanced: bool = False
    flawed: bool = False
    dirty: bool = False


KINDS = {
    "balanced weights": Kind(balanced=True),
    "prior from bounds": Kind(realizations=0),
    "prior of 75": Kind(realizations=75),
    "transport": Kind(transport=True),
    "flawed model": Kind(flawed=True),
    "dirty data": Kind(dirty=True),
}


@dataclass(frozen=True)
class _Layout:
    sites: Ints
    """Cells that are observed, then those that are forecast."""
    wells: Ints
    rates: Floats
    """By period and well."""

    @classmethod
    def random(cls, rng: np.random.Generator) -> "_Layout":
        inner = CELLS[((CELLS > 2) & (CELLS < SIZE - 3)).all(axis=1)]
        chosen = rng.choice(inner, SITES + FORECAST_SITES + 3, replace=False)
        rates = rng.uniform(100, 500, (STEPS, 3)) * (rng.random((STEPS, 3)) < 0.6)
        return cls(chosen[3:], chosen[:3], rates)


def build(folder: Path, kind: Kind, truth: int) -> Path:
    """Writes `case.pst`, the truth, and `distance.mat`, a localizer for pestpp-ies."""
    rng = np.random.default_rng([6, truth])
    layout = _Layout.random(rng)
    corners = CELLS if kind.realizations else CELLS // 3 * 3 + 1
    places, of_cell = np.unique(corners, axis=0, return_inverse=True)
    names = np.array([f"k_i:{row}_j:{column}" for row, column in places])
    ln_k = _draw(kind, places, 1 + kind.realizations, rng)
    k = pd.DataFrame(MEAN_K * np.exp(ln_k), columns=names)

    _write_model(folder, layout, kind.transport, leaky=kind.flawed)
    np.savetxt(folder / "k.txt", k.to_numpy()[0, of_cell.ravel()])
    subprocess.run([find_mf6()], cwd=folder, check=True, capture_output=True)
    files = ["head.csv", "conc.csv"][: 1 + kind.transport]
    table = pd.concat(_read_and_instruct(folder / name, layout) for name in files)
    _write_model(folder, layout, kind.transport, leaky=False)
    _observe(table, kind, rng)

    lines = "".join(f"~{name:<20}~\n" for name in names[of_cell.ravel()])
    (folder / "k.txt.tpl").write_text("ptf ~\n" + lines)
    k.iloc[:1].set_axis(["truth"]).to_csv(folder / "truth.par.csv", index_label="real_name")
    table[["truth"]].T.to_csv(folder / "truth.obs.csv", index_label="real_name")
    if kind.realizations:
        k.iloc[1:].reset_index(drop=True).to_csv(folder / "prior.csv", index_label="real_name")
    weighted = table[table["weight"] > 0]
    distance = scipy.spatial.distance.cdist(weighted[["i", "j"]], places) / SIZE
    taper = np.exp(-((distance / 0.4) ** 2))
    localizer = pyemu.Matrix(taper, list(weighted.index), list(names))
    localizer.to_ascii(str(folder / "distance.mat"))
    return _write_control(folder, kind, list(names), table, files)


def _draw(kind: Kind, places: Ints, count: int, rng: np.random.Generator) -> Floats:
    normals = LN_K_SD * rng.standard_normal((count, len(places)))
    if not kind.realizations:
        return np.clip(normals, -3 * LN_K_SD, 3 * LN_K_SD)
    points = places * CELL / LENGTHS
    return normals @ np.linalg.cholesky(np.exp(-scipy.spatial.distance.cdist(points, points))).T


def _write_model(folder: Path, layout: _Layout, transport: bool, leaky: bool) -> None:
    """A `leaky` aquifer has a stream and twice the storage, which the user's model lacks."""
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0, write_headers=False)
    days = 200.0 if transport else 5.0
    flopy.mf6.ModflowTdis(simulation, nper=STEPS, perioddata=[(days, 1, 1.0)] * STEPS)
    flow = flopy.mf6.ModflowGwf(simulation, modelname="flow")
    _add_grid(flow, "head", layout)
    flopy.mf6.ModflowGwfic(flow, strt=28.0)
    flopy.mf6.ModflowGwfnpf(flow, k={"filename": "k.txt", "data": np.ones((1, SIZE, SIZE))})
    edges = [
        ((0, row, column), head)
        for row in range(SIZE)
        for column, head in ((0, 31.0), (SIZE - 1, 25.0))
    ]
    flopy.mf6.ModflowGwfchd(flow, stress_period_data=edges)
    if leaky:
        stream = [((0, row, SIZE // 2), 28.0, 3.0) for row in range(SIZE)]
        flopy.mf6.ModflowGwfghb(flow, stress_period_data=stream)
    if transport:
        _add_transport(simulation, layout)
    else:
        storage = 1e-4 * (1 + leaky)
        flopy.mf6.ModflowGwfsto(flow, ss=storage, steady_state={0: True}, transient={1: True})
        pumping = {
            period: [((0, *well), -rate) for well, rate in zip(layout.wells, rates, strict=True)]
            for period, rates in enumerate(layout.rates)
        }
        flopy.mf6.ModflowGwfwel(flow, stress_period_data=pumping)
    simulation.write_simulation(silent=True)


def _add_grid(model: Any, output: str, layout: _Layout) -> None:
    """The grid, a solver and the sites at which `output` is saved."""
    is_flow = output == "head"
    solver = flopy.mf6.ModflowIms(
        model.simulation,
        filename=f"{model.name}.ims",
        outer_dvclose=1e-6,
        inner_dvclose=1e-7,
        inner_maximum=300,
        linear_acceleration="bicgstab",
    )
    model.simulation.register_ims_package(solver, [model.name])
    grid = flopy.mf6.ModflowGwfdis if is_flow else flopy.mf6.ModflowGwtdis
    grid(model, nrow=SIZE, ncol=SIZE, delr=CELL, delc=CELL, top=20.0, botm=0.0, nogrb=True)
    quantity = "head" if is_flow else "concentration"
    sites = [(f"s{n}", quantity, (0, *cell)) for n, cell in enumerate(layout.sites)]
    flopy.mf6.ModflowUtlobs(model, digits=10, continuous={f"{output}.csv": sites})


def _add_transport(simulation: Any, layout: _Layout) -> None:
    """A pulse of two periods enters through the middle of the upstream edge."""
    model = flopy.mf6.ModflowGwt(simulation, modelname="solute")
    _add_grid(model, "conc", layout)
    flopy.mf6.ModflowGwtic(model, strt=0.0)
    flopy.mf6.ModflowGwtadv(model, scheme="upstream")
    flopy.mf6.ModflowGwtmst(model, porosity=0.05)
    flopy.mf6.ModflowGwtssm(model)
    source = {
        period: [((0, row, 0), value) for row in range(4, SIZE - 4)]
        for period, value in ((0, 100.0), (2, 0.0))
    }
    flopy.mf6.ModflowGwtcnc(model, stress_period_data=source)
    flopy.mf6.ModflowGwfgwt(simulation, exgtype="GWF6-GWT6", exgmnamea="flow", exgmnameb="solute")


def _read_and_instruct(path: Path, layout: _Layout) -> pd.DataFrame:
    """The true outputs in a file, whose instruction file is written beside it."""
    values = pd.read_csv(path, index_col=0)
    if path.stem == "head" and path.with_name("conc.csv").exists():
        values = values.iloc[:1]  # The flow is steady.
    rows = [
        (f"{path.stem}_s{site}_time:{time:g}", path.stem, site, time, *layout.sites[site], value)
        for time, line in values.iterrows()
        for site, value in enumerate(line)
    ]
    table = pd.DataFrame(rows, columns=["obsnme", "obgnme", "site", "time", "i", "j", "truth"])
    lines = table.groupby("time")["obsnme"].agg(lambda names: " ".join(f"~,~ !{n}!" for n in names))
    path.with_suffix(".csv.ins").write_text("pif ~\nl1\n" + "".join(f"l1 {x}\n" for x in lines))
    return table.set_index("obsnme")


def _observe(table: pd.DataFrame, kind: Kind, rng: np.random.Generator) -> None:
    sd = np.where(table["obgnme"] == "head", HEAD_SD, 0.1 + 0.05 * table["truth"].abs())
    observed = table["site"] < SITES
    table["obsval"] = table["truth"] + sd * rng.standard_normal(len(table))
    table["standard_deviation"] = np.where(observed, sd, np.nan)
    table["weight"] = observed / sd
    if kind.balanced:
        # As users do: two groups of unequal size get equal shares of a round phi.
        table.loc[table["site"] < 3, "obgnme"] = "near"
        counts = table[observed].groupby("obgnme")["weight"].transform("size")
        table.loc[observed, "weight"] = 1000 / np.sqrt(counts)
    if kind.dirty:
        blunders = rng.choice(table.index[observed], 6, replace=False)
        table.loc[blunders, "obsval"] += rng.choice([-1.0, 1.0], 6)
        table.loc[table["site"] == 0, "obsval"] += 1.5


def _write_control(
    folder: Path, kind: Kind, names: list[str], table: pd.DataFrame, files: list[str]
) -> Path:
    pst = pyemu.Pst.from_par_obs_names(names, list(table.index))
    reach = np.exp((6 if kind.realizations else 3) * LN_K_SD)
    columns = ["partrans", "parval1", "parlbnd", "parubnd", "pargp"]
    pst.parameter_data[columns] = "log", MEAN_K, MEAN_K / reach, MEAN_K * reach, "k"
    for column in ("obsval", "weight", "obgnme", "standard_deviation"):
        pst.observation_data[column] = table[column]
    pst.model_input_data = pd.DataFrame({"pest_file": ["k.txt.tpl"], "model_file": ["k.txt"]})
    pst.model_output_data = pd.DataFrame(
        {"pest_file": [f"{name}.ins" for name in files], "model_file": files}
    )
    pst.model_command = ["mf6"]
    pst.control_data.noptmax = 3
    pst.pestpp_options = {"ies_num_reals": 49, "ies_no_noise": False, "par_sigma_range": 6}
    if kind.realizations:
        pst.pestpp_options["ies_par_en"] = "prior.csv"
    pst.write(str(folder / "case.pst"), version=2)
    return folder / "case.pst"
