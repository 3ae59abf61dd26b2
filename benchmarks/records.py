"""Scores the forecasts on made-up field records, whose models are wrong."""

import pandas as pd
from harness import WORK, markdown, once
from record_cases import KINDS

SEEDS, BUDGET = range(10), 300


def measure(kind: str, seed: int) -> dict[str, float]:
    record = KINDS[kind](seed)
    result = record.run(WORK / "records" / f"{kind}-{seed}", budget=BUDGET)
    return {"runs": result.runs["spent"], **record.score(result)}


if __name__ == "__main__":
    table = pd.DataFrame(
        {"record": kind, **once(f"record {kind} {seed}", measure, kind, seed)}
        for kind in KINDS
        for seed in SEEDS
    )
    by_kind = table.groupby("record", sort=False)
    least = by_kind["forecast coverage"].min().rename("least forecast coverage")
    print(markdown(by_kind.mean().join(least).reset_index()))
