"""Results of both tools for a small aquifer, written by hand so that every number is known."""

import json

import numpy as np
import pandas as pd
from toy import Toy

HOSTILE = "<b>x</b></script><img/src=x/onerror=alert(1)>&amp;%{x}"
SITES = {"north": (2, 9), "east": (9, 5), "south": (4, 1), HOSTILE: (1, 4), "spare": (6, 6)}
TIMES, RUNS = range(6), 20
"""Times 0 to 3 have a weight, except at the spare site."""


def level(site):
    return 10.0 * (1 + list(SITES).index(site))


def aquifer(folder):
    """Our runs are 2 too low at `east`, and those of pestpp-ies 3 too high at `north`. `south_t1`
    is dry in a quarter of our runs, `south_t2` was never measured, and `east_t5` is held back."""
    toy = Toy(folder, parameters=24, observations=len(SITES) * len(TIMES) - 1)
    grid = [f"k_{i}_{j}" for i in range(3) for j in range(4)]
    toy.par.index = pd.Index([*grid, *(f"pp{n}" for n in range(10)), "q", "r"], name="parnme")
    toy.par["pargp"] = ["k"] * 12 + ["points"] * 10 + ["rates"] * 2
    toy.par["x"], toy.par["y"] = np.full((2, 24), np.nan)
    toy.par.loc["pp0":"pp9", ["x", "y"]] = np.random.default_rng(0).random((10, 2))
    toy.obs = pd.DataFrame(
        [
            (
                f"{s}_t{t}",
                level(s),
                float(t < 4 and s != "spare"),
                "heads" if t < 4 else "later",
                *at,
            )
            for s, at in SITES.items()
            for t in TIMES
        ],
        columns=["obsnme", "obsval", "weight", "obgnme", "x", "y"],
    ).set_index("obsnme")
    levels = toy.obs["obsval"].copy()
    toy.obs.loc["south_t2", "obsval"] = -9999.0
    toy.write().put("case_kldnn.toml", 'validation = ["east_t5"]')

    spread = np.linspace(-1, 1, RUNS)[:, None]
    prior, theirs, ours = (
        pd.DataFrame(levels.to_numpy() + width * spread, columns=levels.index)
        for width in (5, 0.1, 0.5)
    )
    theirs.loc[:, "north_t0":"north_t5"] += 3
    ours.loc[:, "east_t0":"east_t5"] -= 2
    ours.loc[::4, "south_t1"] = -888.0
    for stem, outputs, mean in (
        ("case_kldnn.0", prior, 0),
        ("case.1", theirs, 1),
        ("case_kldnn.1", ours, 2),
    ):
        values = mean + spread + np.arange(24) / 10
        pd.DataFrame(values, columns=toy.par.index).to_csv(folder / f"{stem}.par.csv")
        outputs.to_csv(folder / f"{stem}.obs.csv")
    toy.ours = ours
    return toy


def add_job_files(toy):
    """The summary, the forecast ensemble, and the tables that may lie beside them."""
    free = toy.ours.loc[:, toy.obs["weight"] == 0]
    error = np.random.default_rng(0).normal(0, 2, (3 * RUNS, 1))
    toy.forecasts = pd.concat([free] * 3, ignore_index=True) + error
    toy.forecasts.loc[::2, "spare_t5"] = np.nan
    toy.forecasts.to_csv(toy.folder / "case_kldnn.forecasts.csv")
    check = {"meaning": "", "value": 1.0, "threshold": "<= 3", "remedy": "Mend it."}
    rows = [
        {
            "name": name,
            "mean": 12.5,
            "lowest": 11.0,
            "chance below lowest": 0.25,
            "a new column": None,
        }
        for name in ("north_t5", "east_t5")
    ]
    summary = {
        "runs": {"spent": 40},
        "verdict": f"Look at {HOSTILE}.",
        "checks": [
            check | {"name": "sound check", "verdict": "pass"},
            check | {"name": "broken check", "verdict": "FAIL"},
        ],
        "forecasts": {"source": "real runs", "rows": rows},
        "forecast_ensemble": {"runs": RUNS, "rows": 3 * RUNS, "unsupported": ["later"]},
    }
    toy.put("case_kldnn.summary.json", json.dumps(summary))
    toy.put(
        "case_kldnn.worth.csv",
        "forecast,action,name,sd_now,sd_then,more\n"
        "north_t5,add,spare,2,1,\nnorth_t5,add,south_t4,2,1.8,\nnorth_t5,drop,north,2,3,\n"
        "north_t5,drop,heads,2,4,\nnorth_t5,know,k,2,0.5,\n"
        "east_t5,add,spare,4,3.8,\neast_t5,add,south_t4,4,1,\neast_t5,know,k,4,,\n",
    )
    toy.put(
        "case_kldnn.model_error.csv",
        "name,site,not_believed\nnorth_t0,north,\nnorth_t1,north,blunder\n",
    )
    toy.put("case_kldnn.backtest.csv", f"Group,rmse\n{HOSTILE},0.310\n")
    return toy
