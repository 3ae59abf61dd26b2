"""The paper's three tables at its own size: 5,000 runs, 100 networks, 150 and 90 terms."""

import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import against_truth, example, markdown, once, prior_runs

import pestpp_surrogate
from pestpp_surrogate.freyberg_example.smoother import PROGRAM, run_pestpp_ies
from pestpp_surrogate.pest.ensembles import read_ensemble
from pestpp_surrogate.pest.result_sets import ensemble_files, runs_by_iteration

RUNS = 5000
SMOOTHER: dict[str, object] = {
    "ies_num_reals": 160,
    "ies_lambda_mults": None,
    "lambda_scale_fac": None,
}
"""pestpp-ies at its defaults, with as many realizations as make it spend over 1,000 runs."""
MEASURES = ("l2", "l-infinity", "LPP", "coverage")
# Wang and Tartakovsky (2024), tables 1 to 3, by noise sd and method.
PRINTED = {
    "ln K": {
        (0.01, "de"): (0.136, np.nan, -3960.8, 0.433),
        (0.01, "paper"): (0.132, np.nan, -299.3, 0.894),
        (0.1, "de"): (0.163, np.nan, -12569.2, 0.258),
        (0.1, "paper"): (0.167, np.nan, -442.4, 0.899),
    },
    "heads": {
        (0.01, "de"): (3.39e-3, 0.429, -100616.0, 0.286),
        (0.01, "paper"): (1.03e-3, 0.254, 41414.0, 0.988),
        (0.1, "de"): (2.64e-3, 0.386, -100616.0, 0.314),
        (0.1, "paper"): (1.56e-3, 0.300, 33599.0, 0.985),
    },
    "forecast": {
        (0.01, "de"): (2.43e-3, 0.359, -98450.0, 0.234),
        (0.01, "paper"): (1.00e-3, 0.262, 40441.0, 0.965),
        (0.1, "de"): (2.03e-3, 0.396, -125506.0, 0.273),
        (0.1, "paper"): (1.59e-3, 0.352, 32601.0, 0.985),
    },
}


def measure(noise_sd: float, method: str) -> dict[str, float]:
    name, build = f"tables-{method}-{noise_sd}", {"noise_sd": noise_sd, "realizations": RUNS}
    if method == PROGRAM:
        case = example(name, SMOOTHER, **build)
        run_pestpp_ies(case)
        stem = case.with_suffix("")
        found: dict[str, float] = {"runs": max(runs_by_iteration(stem).values())}
    else:
        case = example(name, {"save_dense": True}, **build)
        runs, terms = prior_runs(RUNS), {"parameter_terms": 150, "output_terms": 90}
        start = time.perf_counter()
        pestpp_surrogate.run(case, method=method, budget=0, reuse=runs, reals=100, paper=terms)
        stem, found = case.with_name("freyberg_kldnn"), {"seconds": time.perf_counter() - start}
    posterior = read_ensemble([*ensemble_files(stem, "par").values()][-1])
    scored = {"ln K": against_truth(posterior, case, "par")}
    for table, stresses in (("heads", {}), ("forecast", {"pumping": 1.5, "recharge": 0.6})):
        options = {"noptmax": -1, "ies_par_en": "posterior.csv", "ies_num_reals": len(posterior)}
        other = example(f"{name}-{table}", options, every_cell=True, realizations=3, **stresses)
        scored[table] = against_truth(every_head(other, posterior), other, "obs")
    return found | {
        f"{table} {key}": scores[key] for table, scores in scored.items() for key in MEASURES
    }


def every_head(case: Path, posterior: pd.DataFrame) -> pd.DataFrame:
    posterior.to_csv(case.with_name("posterior.csv"), index_label="real_name")
    return pestpp_surrogate.run(case).observations._df


if __name__ == "__main__":
    methods = ["de", "paper"] + [PROGRAM] * bool(shutil.which(PROGRAM))
    results = {
        (noise_sd, method): once(f"tables {method} {noise_sd}", measure, noise_sd, method)
        for noise_sd in (0.01, 0.1)
        for method in methods
    }
    for name, printed in PRINTED.items():
        rows = []
        for (noise_sd, method), found in results.items():
            row: dict[str, object] = {"noise sd": noise_sd, "method": method}
            values = printed.get((noise_sd, method), [np.nan] * len(MEASURES))
            for key, value in zip(MEASURES, values, strict=True):
                row |= {key: found[f"{name} {key}"], f"{key}, printed": value}
            rows.append(row)
        print(f"\n{name}\n\n{markdown(pd.DataFrame(rows).dropna(axis=1, how='all'))}")
    slowest = max(found.get("seconds", 0) for found in results.values())
    print(f"\nThe slowest job, runs aside, took {slowest:.0f} s.")
    print(
        f"{PROGRAM} made {[found['runs'] for found in results.values() if 'runs' in found]} runs."
    )
