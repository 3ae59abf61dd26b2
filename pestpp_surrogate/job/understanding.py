"""Shows what we understood of the observations: kinds, sites, times, places and noise."""

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..case.case import Case
from ..errors import noted
from ..pest.places import time_texts, unread_names
from ..report.field_maps import short_name

_MOST_KINDS = 12


def understood_table(case: Case, weights: Floats) -> pd.DataFrame:
    """One row for each observation. `noise_sd` is the one that the likelihood uses."""
    read, data = case.understood, case.data(weights)
    columns = {
        "group": case.control.observations.table["obgnme"],
        **{key: read[key] for key in ("kind", "site", "series")},
        "time": time_texts(read),
        **{key: read[key] for key in ("x", "y", "z")},
        "noise_sd": data.error_sd,
        "priority": np.where(weights > 0, data.priority, np.nan),
    }
    return pd.DataFrame(columns).rename_axis("name")


def understood_text(case: Case, weights: Floats) -> str:
    table = understood_table(case, weights).assign(number=case.understood["time"])
    sizes = table.groupby("kind")["noise_sd"].agg(["count", "size"])
    kinds = sizes.sort_values([*sizes], ascending=False, kind="stable").index
    rows = {
        short_name(kind, 30): _row(table[table["kind"] == kind]) for kind in kinds[:_MOST_KINDS]
    }
    more = f"There are {len(kinds) - _MOST_KINDS:,} more kinds. " * (len(kinds) > _MOST_KINDS)
    return "\n".join(
        [
            "The observations, as we read them:",
            pd.DataFrame(rows).T.rename_axis(columns="kind").to_string(),
            f"{more}The columns kind, site, time, x and y, or the setting observations, "
            "overrule this.",
        ]
    )


def unread_notes(case: Case) -> list[str]:
    return noted(
        "Observations whose name seems to hold a time that we cannot read",
        unread_names(case.understood),
        "Give it in a column time or datetime, as a number or as 2024-12-31.",
    )


def _row(kind: pd.DataFrame) -> dict[str, object]:
    times, noise = (
        kind.dropna(subset="number").sort_values("number")["time"],
        kind["noise_sd"].dropna(),
    )

    def span(texts: list[str]) -> str:
        return " to ".join(dict.fromkeys([*texts[:1], *texts[-1:]])) or "-"

    return {
        "data": len(noise),
        "others": len(kind) - len(noise),
        "sites": kind["site"].nunique(),
        "with a place": kind["site"][kind["x"].notna()].nunique(),
        "times": span([time[:10] for time in times]),
        "noise sd": span([f"{sd:.3g}" for sd in noise.agg(["min", "max"]).dropna()]),
    }
