"""Builds the PEST set-up with pyEMU's PstFrom: a K per cell, noisy heads and the prior."""

import json
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyemu

from pestpp_surrogate.errors import SurrogateError

from . import aquifer
from .modflow import find_mf6

NAME = "freyberg"
_LN_K_SD, _CORRELATION_LENGTH = 0.8, 2000.0


@dataclass(frozen=True)
class Variant:
    truth: int = 0
    """Seeds the true field and the noise."""
    noise_sd: float = 0.1
    realizations: int = 1000
    every_cell: bool = False
    """Whether all unobserved heads are forecasts, or those at a dozen cells."""
    pumping: float = 1.0
    recharge: float = 1.0


def build_case(folder: Path, **variant: Any) -> Path:
    """Writes `freyberg.pst`, `prior.jcb`, `truth.par.csv` and `truth.obs.csv` into `folder`."""
    command = [sys.executable, "-m", __name__, str(find_mf6()), json.dumps(variant)]
    # PstFrom logs into the working directory and changes it, so it gets a process of its own.
    with tempfile.TemporaryDirectory() as scratch:
        done = subprocess.run(
            command, cwd=scratch, capture_output=True, text=True, errors="replace"
        )
        if done.returncode:
            reason = done.stderr.strip().splitlines()[-1:]
            raise SurrogateError(f"could not build the example: {''.join(reason)}")
        unused = shutil.ignore_patterns(
            "org", "mult*", "*.py", "*.lst", "*.log", "*.zone", "model*"
        )
        shutil.copytree(Path(scratch, "built"), folder, ignore=unused, dirs_exist_ok=True)
    return folder / f"{NAME}.pst"


def _build(program: Path, model: Path, built: Path, variant: Variant) -> None:
    everywhere = [(i + 1, j + 1) for i, j in np.argwhere(aquifer.active_cells())]
    cells = {f"r{row}c{column}": (row, column) for row, column in aquifer.OBSERVED}
    for row, column in everywhere if variant.every_cell else aquifer.UNOBSERVED:
        if (row, column) not in aquifer.OBSERVED:
            cells[f"fr{row}c{column}"] = row, column
    grid = aquifer.write_model(model, cells, variant.pumping, variant.recharge)
    subprocess.run([program], cwd=model, check=True)
    pst, covariance = _parameterize(model, built, grid)
    rows, columns = np.transpose([cells[site] for site in pst.observation_data["usecol"]]) - 1
    pst.observation_data["x"] = grid.xcellcenters[rows, columns]
    pst.observation_data["y"] = grid.ycellcenters[rows, columns]

    rng = np.random.default_rng([1988, variant.truth])
    true_k = _draw(pst, covariance, 1, rng).set_axis(["truth"])
    field = np.full((aquifer.ROWS, aquifer.COLUMNS), aquifer.MEAN_K)
    field[tuple(pst.parameter_data[axis].astype(int) for axis in "ij")] = true_k.iloc[0]
    np.savetxt(model / aquifer.K_FILE, field)
    subprocess.run([program], cwd=model, check=True)
    instructions = pyemu.pst_utils.InstructionFile(str(built / f"{aquifer.HEADS_FILE}.ins"))
    heads = instructions.read_output_file(str(model / aquifer.HEADS_FILE))["obsval"]
    _observe(pst, heads, variant.noise_sd, rng)

    prior = _draw(pst, covariance, variant.realizations, np.random.default_rng(2024))
    pyemu.ParameterEnsemble(pst, prior).to_binary(str(built / "prior.jcb"))
    true_k.to_csv(built / "truth.par.csv", index_label="real_name")
    heads[pst.obs_names].to_frame("truth").T.to_csv(
        built / "truth.obs.csv", index_label="real_name"
    )
    pst.model_command = [_command(program, built)]
    pst.write(str(built / f"{NAME}.pst"), version=2)


def _parameterize(model: Path, built: Path, grid: Any) -> tuple[Any, Any]:
    builder = pyemu.utils.PstFrom(
        model, built, spatial_reference=grid, zero_based=False, echo=False
    )
    variogram = pyemu.geostats.ExpVario(contribution=1.0, a=_CORRELATION_LENGTH)
    # pyEMU derives the prior sd from the bounds, here 2 sd to either side.
    builder.add_parameters(
        aquifer.K_FILE,
        par_type="grid",
        par_style="direct",
        par_name_base="k",
        pargp="k",
        zone_array=aquifer.active_cells(),
        geostruct=pyemu.geostats.GeoStruct(variograms=variogram, transform="log"),
        lower_bound=aquifer.MEAN_K * np.exp(-2 * _LN_K_SD),
        upper_bound=aquifer.MEAN_K * np.exp(2 * _LN_K_SD),
    )
    sites = list(pd.read_csv(model / aquifer.HEADS_FILE, nrows=0).columns[1:])
    builder.add_observations(aquifer.HEADS_FILE, index_cols="time", use_cols=sites, prefix="head")
    pst = builder.build_pst(None)
    covariance = builder.build_prior(fmt="none", sigma_range=4)
    # Bounds at 2 sd would clip the prior, and the paper's prior has none.
    pst.parameter_data[["parlbnd", "parubnd"]] = 0.05, 2500.0
    # With no multipliers to apply, the template can write the array itself. That spares each run
    # the start of Python and pyEMU, which takes ten times as long as MODFLOW does.
    pst.model_input_data["model_file"] = aquifer.K_FILE
    pst.control_data.noptmax = 3
    pst.pestpp_options = {
        "ies_par_en": "prior.jcb",
        "ies_num_reals": 75,
        "ies_no_noise": False,
        "ies_lambda_mults": 1.0,
        "lambda_scale_fac": 1.0,
    }
    return pst, covariance


def _draw(pst: Any, covariance: Any, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """pyEMU's own draw uses a generator that the whole process shares."""
    root = np.linalg.cholesky(covariance.get(pst.par_names).as_2d)
    log10_k = np.log10(aquifer.MEAN_K) + rng.standard_normal((count, pst.npar)) @ root.T
    return pd.DataFrame(10**log10_k, [str(row) for row in range(count)], pst.par_names)


def _observe(pst: Any, heads: pd.Series, noise_sd: float, rng: np.random.Generator) -> None:
    table = pst.observation_data
    observed = table["usecol"].str.startswith("r")
    table["obsval"] = heads
    table.loc[observed, "obsval"] += noise_sd * rng.standard_normal(observed.sum())
    table["weight"] = observed / noise_sd
    table["obgnme"] = np.where(observed, table["usecol"], "forecast")
    last = table["time"].astype(float) == table["time"].astype(float).max()
    pst.pestpp_options["forecasts"] = ",".join(table.index[last & ~observed][:6])


def _command(program: Path, folder: Path) -> str:
    """pestpp-ies cannot run an absolute path, so a program that is not on PATH is copied in."""
    on_path = shutil.which("mf6")
    if on_path and Path(on_path).absolute() == program:
        return "mf6"
    shutil.copy(program, folder)
    return f"./{program.name}"


if __name__ == "__main__":
    _build(
        Path(sys.argv[1]),
        Path.cwd() / "model",
        Path.cwd() / "built",
        Variant(**json.loads(sys.argv[2])),
    )
