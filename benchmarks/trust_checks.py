"""Scores the method and its trust checks on the quick problems: sound jobs, and starved ones."""

import shutil
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd
from harness import WORK, markdown, once
from quick_problems import KINDS as FIELDS
from quick_problems import Twin
from small_problems import KINDS as SMALL

KINDS = FIELDS | SMALL
SEEDS, BUDGET = range(3), 200
POOR, GOOD, GOOD_PHI = 0.85, 0.90, 3.0
"""A job is poor under the first coverage. It is good from the second on, if its phi per observation
is within the third or is high only because of errors in the model or the data."""


def _scaled_prior(twin: Twin, factor: float) -> Twin:
    assert twin.prior is not None
    return replace(twin, prior=factor * twin.prior)


def _small_prior(twin: Twin) -> Twin:
    assert twin.prior is not None
    return replace(twin, prior=twin.prior[:30])


def _overweighted(twin: Twin) -> Twin:
    return replace(
        twin, observations=twin.observations.assign(weight=30 * twin.observations["weight"])
    )


Job = tuple[str, Callable[[Twin], Twin], dict[str, Any]]
"""A kind of problem, a change to it, and the settings."""
STARVED: dict[str, Job] = {
    "a prior of 30, not completed": ("pumping", _small_prior, {"complete_prior": False}),
    "a prior 3 times too narrow": ("pumping", lambda twin: _scaled_prior(twin, 1 / 3), {}),
    "20 runs": ("tracer", lambda twin: twin, {"budget": 20}),
    "two solutions, 20 runs": ("two_solutions", lambda twin: twin, {"budget": 20}),
    "a ridge, 20 runs": ("ridge", lambda twin: twin, {"budget": 20}),
    "5 realizations": ("pumping", lambda twin: twin, {"reals": 5, "budget": 100}),
    "a flawed model, fitted as stated": ("flawed", lambda twin: twin, {"weights_as_stated": True}),
    "dirty data, fitted as stated": ("dirty", lambda twin: twin, {"weights_as_stated": True}),
    "weights 30 times too large, as stated": ("tracer", _overweighted, {"weights_as_stated": True}),
}


def measure(twin: Twin, settings: dict[str, Any]) -> dict[str, float]:
    folder = WORK / "quick"
    shutil.rmtree(folder, ignore_errors=True)
    result = twin.run(folder, **({"budget": BUDGET} | settings))
    warned = (result.checks["verdict"] == "FAIL").any()
    return twin.score(result) | {"warned": float(warned)} | result.checks["value"].to_dict()


if __name__ == "__main__":
    jobs: dict[str, Job] = {kind: (kind, lambda twin: twin, {}) for kind in KINDS}
    jobs |= STARVED
    table = pd.DataFrame(
        {"job": name, **once(f"quick {name} {seed}", measure, change(KINDS[kind](seed)), settings)}
        for name, (kind, change, settings) in jobs.items()
        for seed in SEEDS
    )
    by_job = table.groupby("job", sort=False)[["crps", "coverage", "phi", "warned"]].mean()
    print(markdown(by_job.reset_index()))
    fits = (table["phi"] <= GOOD_PHI) | table["job"].isin(["flawed", "dirty"])
    poor, good = table[table["coverage"] < POOR], table[(table["coverage"] >= GOOD) & fits]
    print(f"\nOf {len(poor)} poor jobs, {poor['warned'].sum():.0f} get a warning.")
    print(f"Of {len(good)} good jobs, {good['warned'].sum():.0f} get one.")
