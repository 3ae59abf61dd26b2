"""Score against budget on the example: our four methods, and pestpp-ies where it is on PATH."""

import shutil
from pathlib import Path
from typing import Any

import pandas as pd
from harness import WORK, against_truth, example, markdown, once, prior_runs
from matplotlib.figure import Figure

import pestpp_surrogate
from pestpp_surrogate.freyberg_example.smoother import PROGRAM, run_pestpp_ies
from pestpp_surrogate.pest.control import read_control
from pestpp_surrogate.pest.ensembles import read_ensemble
from pestpp_surrogate.pest.folder import ensemble_files, runs_by_iteration

BUDGETS = (100, 300, 1000)
CASES = {"10 cm": {"truth": 1, "noise_sd": 0.1}, "1 cm": {"truth": 2, "noise_sd": 0.01}}
COLOURS = {
    "auto": "#0072b2",
    "paper": "#56b4e9",
    "gaussian": "#009e73",
    "de": "#999999",
    "pestpp-ies, defaults": "#e69f00",
    "pestpp-ies, best": "#d55e00",
}
# At its defaults, pestpp-ies spends much of each iteration on trying lambdas.
DEFAULT_SIZES = {100: (34, 1), 300: (49, 3), 1000: (156, 3)}


def measure(method: str, budget: int, noise: str) -> dict[str, float]:
    name = f"{method}-{budget}-{noise}".replace(" ", "").replace(",", "-")
    options: dict[str, object] = {}
    if method.endswith("defaults"):
        size, iterations = DEFAULT_SIZES[budget]
        options = {
            "ies_num_reals": size,
            "noptmax": iterations,
            "ies_lambda_mults": None,
            "lambda_scale_fac": None,
        }
    elif method.endswith("best"):
        options = {"ies_num_reals": budget // 4, "ies_autoadaloc": True}
    case = example(name, options, **CASES[noise])
    if method.startswith(PROGRAM):
        run_pestpp_ies(case)
        stem = case.with_suffix("")
        runs = max(runs_by_iteration(stem).values())
    else:
        stem, runs = case.with_name("freyberg_kldnn"), budget
        if method == "auto":
            runs = pestpp_surrogate.run(case, budget=budget).runs["spent"]
        else:
            # The paper's methods train on the whole budget; 50 further runs only serve the scores.
            pestpp_surrogate.run(
                case, method=method, budget=0, reuse=prior_runs(budget), reals=50, verify=50
            )
    return {"runs": runs, **score(case, stem)}


def score(case: Path, stem: Path) -> dict[str, float]:
    observations = read_control(case).observations
    parameters, outputs = (
        read_ensemble([*ensemble_files(stem, kind).values()][-1]) for kind in ("par", "obs")
    )
    outputs, weights = outputs[observations.names], observations["weight"]
    found = against_truth(parameters, case, "par")
    squares = observations.squares(outputs.to_numpy(), observations["obsval"], weights)
    return {
        "ln K rmse": found["rmse"],
        "ln K LPP": found["LPP per value"],
        "coverage": found["coverage"],
        "forecast LPP": against_truth(outputs.loc[:, weights == 0], case, "obs")["LPP per value"],
        "phi": float(pd.Series(squares.sum(axis=1)).median() / (weights > 0).sum()),
    }


def plot(table: pd.DataFrame, path: Path) -> None:
    figure = Figure((10, 5.4), layout="constrained")
    measures: dict[str, dict[str, Any]] = {
        "ln K rmse": {},
        "ln K LPP": {"ylim": (-2.0, -0.4)},
        "coverage": {},
        "phi": {"yscale": "log"},
    }
    for row, (noise, case) in zip(
        figure.subplots(2, 4), table.groupby("noise", sort=False), strict=True
    ):
        for axis, (name, look) in zip(row, measures.items(), strict=True):
            for method, line in case.groupby("method", sort=False):
                axis.plot(
                    line["runs"],
                    line[name],
                    "o-",
                    markersize=4,
                    color=COLOURS[method],
                    label=method,
                )
            axis.set(xscale="log", title=f"{name}, {noise} noise", **look)
            axis.set_xticks(BUDGETS, map(str, BUDGETS))
            axis.title.set_size(10)
    figure.supxlabel("model runs", size=10)
    figure.legend(
        *axis.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    methods = [method for method in COLOURS if shutil.which(PROGRAM) or PROGRAM not in method]
    results = pd.DataFrame(
        {
            "noise": noise,
            "method": method,
            **once(f"budget {method} {budget} {noise}", measure, method, budget, noise),
        }
        for noise in CASES
        for budget in BUDGETS
        for method in methods
    )
    print(markdown(results))
    plot(results, WORK / "budget.png")
