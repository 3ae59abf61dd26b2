"""What the page knows of `CASE_kldnn.worth.csv`: each action's effect on each forecast."""

from typing import Any

import numpy as np
import pandas as pd

from .packing import packed

_MOST_CELLS = 300_000
"""Forecasts times actions; each takes 5 bytes of the page."""
_MOST_ACTIONS = 5_000
"""Those with the largest effect on any forecast."""


def worth_data(worth: pd.DataFrame, shown: pd.DataFrame) -> dict[str, Any] | None:
    """`shown` holds the places of the page's outputs."""
    worth = worth[worth["forecast"].isin(shown.index)]
    if worth.empty:
        return None
    worth = worth.assign(ratio=worth["sd_then"] / worth["sd_now"].where(worth["sd_now"] > 0))
    effects = (worth["ratio"] - 1).abs().groupby([worth["action"], worth["name"]], sort=False).max()
    actions = effects.sort_values(ascending=False, kind="stable").index[:_MOST_ACTIONS]
    sd_now = worth.groupby("forecast", sort=False)["sd_now"].first()
    kept = sd_now.iloc[: _MOST_CELLS // len(actions)]

    rows = kept.index.get_indexer(pd.Index(worth["forecast"]))
    columns = actions.get_indexer(pd.MultiIndex.from_frame(worth[["action", "name"]]))
    is_kept = (rows >= 0) & (columns >= 0)
    ratios = np.full((len(kept), len(actions)), np.nan)
    ratios[rows[is_kept], columns[is_kept]] = worth["ratio"].to_numpy()[is_kept]

    # A name is a site, or else an output at one; a group has no place.
    sites = shown["site_number"].to_dict() | dict(
        zip(shown["site"], shown["site_number"], strict=True)
    )
    return {
        "forecasts": packed(shown.index.get_indexer(kept.index), "i4"),
        "leftOut": len(sd_now) - len(kept),
        "sdNow": packed(kept),
        "actions": [action for action, _ in actions],
        "names": [name for _, name in actions],
        "site": packed([-1 if do == "know" else sites.get(name, -1) for do, name in actions], "i4"),
        "ratios": packed(ratios),
    }
