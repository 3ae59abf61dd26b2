"""Time and memory at real sizes, with 300 runs supplied. `--million` adds 1,000,000 parameters."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from harness import WORK, markdown, once, timed
from scipy.ndimage import gaussian_filter1d

from pestpp_surrogate.pest.ensembles import write_ensemble

REALIZATIONS, MULTIPLIERS, TIMES, WIDTH = 300, 50, 100, 500
SIZES = [
    (10_000, 10_000, "ensemble"),
    (100_000, 1_000, "ensemble"),
    (100_000, 10_000, "ensemble"),
    (100_000, 10_000, "bounds"),
]
CONTROL = """pcf version=2
* control data keyword
ies_par_en prior.bin
ies_restart_obs_en runs.bin
save_dense {dense}
* parameter data external
par.csv
* observation data external
obs.csv
* model command line
python never_run.py
* model input
model.tpl model.in
* model output
model.ins model.out
"""


def write_case(folder: Path, parameters: int, observations: int) -> None:
    """A smooth field and a few multipliers; each site responds to its own stretch of the field."""
    rng, cells, sites = np.random.default_rng(0), parameters - MULTIPLIERS, observations // TIMES
    names = pd.Index(
        [f"k_{c // WIDTH}_{c % WIDTH}" for c in range(cells)]
        + [f"r{m}" for m in range(MULTIPLIERS)]
    )
    outputs = pd.Index([f"s{site}_t{t}" for site in range(sites) for t in range(TIMES)])
    prior = rng.standard_normal((REALIZATIONS + 1, parameters))
    knots = gaussian_filter1d(rng.standard_normal((len(prior), 1000)), 8) * 5
    prior[:, :cells] = 0.3 * prior[:, :cells] + knots[:, np.arange(cells) * 1000 // cells]
    local = np.stack(
        [part.mean(axis=1) for part in np.array_split(prior[:, :cells], sites, axis=1)], 1
    )
    season = prior[:, cells:] @ rng.standard_normal((MULTIPLIERS, TIMES)) / 20
    simulated = (np.exp(local / 3)[..., None] * (1 + season[:, None])).reshape(len(prior), -1)

    folder.mkdir(parents=True)
    labels = list(map(str, range(REALIZATIONS)))
    write_ensemble(folder / "prior.bin", labels, names, prior[1:])
    write_ensemble(folder / "runs.bin", labels, outputs, simulated[1:])
    table = {
        "partrans": "none",
        "parval1": 0.0,
        "parlbnd": -9.0,
        "parubnd": 9.0,
        "pargp": names.str[0],
    }
    pd.DataFrame(table, names.rename("parnme")).to_csv(folder / "par.csv")
    table = {
        "obsval": simulated[0] + 0.05 * rng.standard_normal(observations),
        "weight": 20.0,
        "obgnme": "head",
    }
    pd.DataFrame(table, outputs.rename("obsnme")).to_csv(folder / "obs.csv")
    (folder / "model.tpl").write_text("ptf ~\n" + "".join(f"~{name:<14}~\n" for name in names))
    (folder / "model.ins").write_text("pif ~\n" + "".join(f"l1 !{name}!\n" for name in outputs))
    (folder / "case.pst").write_text(CONTROL.format(dense=parameters > 100_000))


def measure(parameters: int, observations: int, prior: str) -> dict[str, float]:
    folder = WORK / "size"
    shutil.rmtree(folder, ignore_errors=True)
    write_case(folder, parameters, observations)
    flags = []
    if prior == "bounds":
        (folder / "prior.bin").rename(folder / "case.0.par.bin")
        (folder / "runs.bin").rename(folder / "case.0.obs.bin")
        control = re.sub(r"ies_.*\n", "", (folder / "case.pst").read_text())
        (folder / "case.pst").write_text(control.replace("keyword", "keyword\npar_sigma_range 18"))
        flags = ["--reuse"]
    job = timed(folder, "case.pst", "--budget", 0, *flags)
    page = timed(folder, "compare", "case.pst")
    return {"job, s": job["seconds"], "job, GiB": job["GiB"], "compare, s": page["seconds"]}


if __name__ == "__main__":
    sizes = SIZES + [(1_000_000, 10_000, "ensemble")] * ("--million" in sys.argv)
    rows = [
        {
            "parameters": f"{p:,}",
            "observations": f"{o:,}",
            "prior": prior,
            **once(f"size {p} {o} {prior}", measure, p, o, prior),
        }
        for p, o, prior in sizes
    ]
    print(markdown(pd.DataFrame(rows)))
