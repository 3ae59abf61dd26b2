"""Time and memory at real sizes, beside pestpp-ies on PATH. `--million` adds a larger case."""

import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import large_model
import numpy as np
import pandas as pd
from harness import WORK, markdown, once, set_options, timed
from large_model import MULTIPLIERS, TIMES, simulate
from scipy.ndimage import gaussian_filter1d

from pestpp_surrogate.pest.ensembles import write_ensemble

RUNS, WIDTH, NOISE_SD = 300, 500, 0.05
# Two iterations of the prior's 100 realizations, with no test of lambda, spend the same runs.
SMOOTHER: dict[str, object] = {"noptmax": 2, "ies_lambda_mults": 1.0, "lambda_scale_fac": 1.0}
CONTROL = """pcf version=2
* control data keyword
{options}
* parameter data external
par.csv
* observation data external
obs.csv
* model command line
python large_model.py {sites}
* model input
model.tpl model.in
* model output
model.ins model.out
"""


@dataclass(frozen=True)
class Size:
    parameters: int
    data: int
    outputs: int
    is_whole: bool = False
    """Whether the job makes its own runs, from a prior of 100. Otherwise it conditions 300
    realizations once, on their runs."""
    suffix: str = "bin"
    """Of the prior's file."""
    tools: tuple[str, ...] = ("pestpp-surrogate",)

    @property
    def sites(self) -> int:
        return -(-self.outputs // TIMES)


SIZES = [
    Size(100_000, 2, 2, suffix="csv"),
    Size(100_000, 10_000, 10_000),
    Size(10_000, 1_800, 20_000, is_whole=True, tools=("pestpp-surrogate", "pestpp-ies")),
    Size(100_000, 18_000, 200_000, is_whole=True),
]


def write_case(folder: Path, size: Size) -> None:
    rng, cells = np.random.default_rng(0), size.parameters - MULTIPLIERS
    names = pd.Index(
        [f"k_i:{c // WIDTH}_j:{c % WIDTH}" for c in range(cells)]
        + [f"r{m}" for m in range(MULTIPLIERS)]
    )
    outputs = pd.Index([f"s{at // TIMES}_t{at % TIMES}" for at in range(size.outputs)])
    rows = rng.standard_normal((1 + (100 if size.is_whole else RUNS), size.parameters))
    knots = gaussian_filter1d(rng.standard_normal((len(rows), 1000)), 8) * 5
    rows[:, :cells] = 0.3 * rows[:, :cells] + knots[:, np.arange(cells) * 1000 // cells]
    simulated = simulate(rows[: 1 if size.is_whole else None], size.sites)[:, : size.outputs]

    folder.mkdir(parents=True)
    labels, options = list(map(str, range(len(rows) - 1))), [f"ies_par_en prior.{size.suffix}"]
    write_ensemble(folder / f"prior.{size.suffix}", labels, names, rows[1:])
    if not size.is_whole:
        write_ensemble(folder / "runs.bin", labels, outputs, simulated[1:])
        options.append("ies_restart_obs_en runs.bin")
    options += ["save_dense true"] * (size.parameters > 100_000)
    bounds = {"parval1": 0.0, "parlbnd": -9.0, "parubnd": 9.0, "parchglim": "relative"}
    bounds |= {"scale": 1.0, "offset": 0.0, "dercom": 1}
    table = pd.DataFrame({"partrans": "none", **bounds, "pargp": names.str[0]}, names)
    table.to_csv(folder / "par.csv", index_label="parnme")
    # Sites with data are spread evenly among the others.
    measured = np.linspace(0, size.sites - 1, -(-size.data // TIMES)).astype(int)
    has_data = np.isin(np.arange(size.outputs) // TIMES, measured)
    observed = simulated[0] + NOISE_SD * rng.standard_normal(size.outputs)
    table = pd.DataFrame({"obsval": observed, "weight": has_data / NOISE_SD}, outputs)
    table.assign(obgnme="head").to_csv(folder / "obs.csv", index_label="obsnme")
    (folder / "model.tpl").write_text("ptf ~\n" + "".join(f"~{name:<20}~\n" for name in names))
    (folder / "model.ins").write_text("pif ~\n" + "".join(f"l1 !{name}!\n" for name in outputs))
    (folder / "case.pst").write_text(CONTROL.format(options="\n".join(options), sites=size.sites))
    shutil.copy(large_model.__file__, folder)


def measure(size: Size, tool: str) -> dict[str, float]:
    folder = WORK / "size"
    shutil.rmtree(folder, ignore_errors=True)
    write_case(folder, size)
    if tool == "pestpp-ies":
        set_options(folder / "case.pst", SMOOTHER)
        found = timed(folder, "case.pst", program=tool)
    else:
        found = timed(folder, "case.pst", "--budget", RUNS * size.is_whole)
        found["surrogate, MB"] = (folder / "case_kldnn.surrogate.npz").stat().st_size / 1e6
    shutil.rmtree(folder)
    return found


if __name__ == "__main__":
    sizes = SIZES + [Size(1_000_000, 10_000, 10_000)] * ("--million" in sys.argv)
    table = pd.DataFrame(
        {
            "job": "whole" if size.is_whole else "one conditioning",
            **{key: f"{getattr(size, key):,}" for key in ("parameters", "data", "outputs")},
            "tool": tool,
            **once(f"size {size.parameters} {size.data} {tool}", measure, size, tool),
        }
        for size in sizes
        for tool in size.tools
    )
    print(markdown(table))
