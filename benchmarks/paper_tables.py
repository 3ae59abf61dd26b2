"""The paper's three tables at its own size: 5,000 runs, 100 networks, 150 and 90 terms."""

import time

import numpy as np
import pandas as pd
from harness import against_truth, example, markdown, once, prior_runs

import pestpp_surrogate

RUNS = 5000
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
    case = example(
        f"tables-{method}-{noise_sd}", {"save_dense": True}, noise_sd=noise_sd, realizations=RUNS
    )
    runs, terms = prior_runs(RUNS), {"parameter_terms": 150, "output_terms": 90}
    start = time.perf_counter()
    result = pestpp_surrogate.run(case, method=method, budget=0, reuse=runs, reals=100, paper=terms)
    found = {"seconds": time.perf_counter() - start}
    scored = {"ln K": against_truth(result.parameters._df, case, "par")}
    for name, stresses in (("heads", {}), ("forecast", {"pumping": 1.5, "recharge": 0.6})):
        other = example(name, None, every_cell=True, realizations=3, **stresses)
        scored[name] = against_truth(pestpp_surrogate.scenario(case, other)._df, other, "obs")
    return found | {
        f"{name} {key}": scores[key] for name, scores in scored.items() for key in MEASURES
    }


if __name__ == "__main__":
    results = {key: once(f"tables {key[1]} {key[0]}", measure, *key) for key in PRINTED["ln K"]}
    for name, printed in PRINTED.items():
        rows = []
        for (noise_sd, method), values in printed.items():
            row: dict[str, object] = {"noise sd": noise_sd, "method": method}
            for key, value in zip(MEASURES, values, strict=True):
                row |= {key: results[noise_sd, method][f"{name} {key}"], f"{key}, printed": value}
            rows.append(row)
        print(f"\n{name}\n\n{markdown(pd.DataFrame(rows).dropna(axis=1))}")
    print(
        f"\nThe slowest job, runs aside, took {max(r['seconds'] for r in results.values()):.0f} s."
    )
