"""Our jobs against the real pestpp-ies on the twin experiments. Needs mf6 and it on PATH.

Any arguments name the only methods to measure.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import WORK, markdown, once, set_options
from matplotlib.figure import Figure
from twin_cases import KINDS, build

import pestpp_surrogate
from pestpp_surrogate.freyberg_example.smoother import run_pestpp_ies
from pestpp_surrogate.pest.ensembles import read_ensemble
from pestpp_surrogate.pest.result_sets import ensemble_files, runs_by_iteration
from pestpp_surrogate.report.scores import covered, crps

BUDGET, TRUTHS = 300, (0, 1)
OURS: dict[str, dict[str, Any]] = {
    "pestpp-surrogate": {"budget": 60},
    "pestpp-surrogate, no guide": {"budget": BUDGET, "guide": False},
}
SMOOTHERS: dict[str, dict[str, object]] = {
    # Three iterations of 49 realizations, with the tests of lambda, spend the budget.
    "pestpp-ies, defaults": {},
    "pestpp-ies, localized": {
        "ies_num_reals": BUDGET // 4,
        "ies_lambda_mults": 1.0,
        "lambda_scale_fac": 1.0,
        "ies_localizer": "distance.mat",
    },
}
COLOURS = dict(zip(OURS | SMOOTHERS, ("#0072b2", "#56b4e9", "#e69f00", "#d55e00"), strict=True))
MEASURES = ("ln K crps", "coverage", "forecast crps", "forecast coverage", "phi")


def measure(kind: str, truth: int, method: str) -> dict[str, float]:
    case = (
        WORK / "twins" / f"{kind} {truth} {method}".replace(",", "").replace(" ", "-") / "case.pst"
    )
    if not case.exists():
        build(case.parent, KINDS[kind], truth)
    if method in OURS:
        pestpp_surrogate.run(case, **OURS[method])
        return score(case, case.with_name("case_kldnn"))
    set_options(case, SMOOTHERS[method])
    run_pestpp_ies(case)
    return score(case, case.with_suffix(""))


def score(case: Path, stem: Path) -> dict[str, float]:
    """Phi is measured against the true noise, whatever the weights. Forecasts are those of the
    forecast ensemble, where the method writes one."""
    parameters, outputs = (
        read_ensemble([*ensemble_files(stem, kind).values()][-1]) for kind in ("par", "obs")
    )
    true_k, true = (read_ensemble(case.with_name(f"truth.{k}.csv")).iloc[0] for k in ("par", "obs"))
    table = pd.read_csv(case.with_suffix(".obs_data.csv"), index_col="obsnme")
    data, forecasts = table[table["weight"] > 0], table.index[table["weight"] == 0]
    residuals = (outputs[data.index] - data["obsval"]) / data["standard_deviation"]
    ln_k, true_ln_k = np.log(parameters[true_k.index].to_numpy()), np.log(true_k.to_numpy())
    path = stem.with_name(f"{stem.name}.forecasts.csv")
    offered = read_ensemble(path) if path.exists() else outputs
    return {
        "runs": max(runs_by_iteration(stem).values()),
        "ln K crps": crps(ln_k, true_ln_k),
        "coverage": float(covered(ln_k, true_ln_k).mean()),
        "forecast crps": crps(offered[forecasts].to_numpy(), true[forecasts].to_numpy()),
        "forecast coverage": float(
            covered(offered[forecasts].to_numpy(), true[forecasts].to_numpy()).mean()
        ),
        "phi": float((residuals**2).mean(axis=1).median()),
    }


def plot(table: pd.DataFrame, path: Path) -> None:
    """A dot for each truth."""
    figure = Figure((12, 3.4), layout="constrained")
    axes = figure.subplots(1, len(MEASURES), sharey=True)
    for axis, name in zip(axes, MEASURES, strict=True):
        for shift, (method, rows) in enumerate(table.groupby("method", sort=False)):
            heights = rows["kind"].map(list(KINDS).index) + 0.18 * (shift - (len(COLOURS) - 1) / 2)
            axis.plot(rows[name], heights, "o", markersize=4, color=COLOURS[method], label=method)
        axis.set(xlabel=name, xscale="log" if name in ("phi", "forecast crps") else "linear")
        axis.set_yticks(np.arange(len(KINDS)) - 0.5, minor=True)
        axis.grid(axis="y", which="minor", color="0.9")
        if name.endswith("coverage"):
            axis.axvline(0.95, color="0.6", linewidth=1)
    axes[0].set_yticks(range(len(KINDS)), list(KINDS))
    axes[0].invert_yaxis()
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    results = pd.DataFrame(
        {
            "kind": kind,
            "method": method,
            **once(f"twin {kind} {truth} {method}", measure, kind, truth, method),
        }
        for kind in KINDS
        for truth in TRUTHS
        for method in sys.argv[1:] or COLOURS
    )
    print(markdown(results.groupby(["kind", "method"], sort=False).mean().reset_index()))
    plot(results, WORK / "twins.png")
