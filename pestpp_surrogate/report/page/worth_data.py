"""What the page knows of `CASE_kldnn.worth.csv`: each action's effect on each forecast."""

from typing import Any

import numpy as np
import pandas as pd

from .packing import packed

_MOST_CELLS = 300_000
"""Forecasts times actions; each takes 11 bytes of the page."""
_MOST_ACTIONS = 5_000
"""Those with the largest effect on any forecast."""
_MOST_PARAMETERS = 5
"""That are listed for a forecast. The maps of the parameters show the rest."""


def worth_data(worth: pd.DataFrame, shown: pd.DataFrame, views: pd.Series) -> dict[str, Any] | None:
    """`shown` holds the places of the page's outputs, and `views` the map of each parameter."""
    worth = worth[worth["forecast"].isin(shown.index)]
    single = worth[worth["action"] == "parameter"].sort_values("sd_then", kind="stable")
    worth = worth.drop(single.index[single.groupby("forecast").cumcount() >= _MOST_PARAMETERS])
    if worth.empty:
        return None
    now = worth["sd_now"].where(worth["sd_now"] > 0)
    worth = worth.assign(ratio=worth["sd_then"] / now, upper=worth["sd_then_upper"] / now)
    effects = (worth["ratio"] - 1).abs().groupby([worth["action"], worth["name"]], sort=False).max()
    actions = effects.sort_values(ascending=False, kind="stable").index[:_MOST_ACTIONS]
    sd_now = worth.groupby("forecast", sort=False)["sd_now"].first()
    kept = sd_now.iloc[: _MOST_CELLS // len(actions)]

    rows = kept.index.get_indexer(pd.Index(worth["forecast"]))
    columns = actions.get_indexer(pd.MultiIndex.from_frame(worth[["action", "name"]]))
    is_kept = (rows >= 0) & (columns >= 0)
    ratios = np.full((len(kept), len(actions), 2), np.nan)
    ratios[rows[is_kept], columns[is_kept]] = worth[["ratio", "upper"]].to_numpy()[is_kept]

    # A name is a site, or else an output at one; a group has no place.
    sites = shown["site_number"].to_dict() | dict(
        zip(shown["site"], shown["site_number"], strict=True)
    )

    def site(action: str, name: str) -> int:
        """A window of time may follow the name."""
        return (
            sites.get(name, sites.get(name.rpartition("@")[0], -1))
            if action in ("add", "drop", "pick")
            else -1
        )

    return {
        "forecasts": packed(shown.index.get_indexer(kept.index), "i4"),
        "leftOut": len(sd_now) - len(kept),
        "sdNow": packed(kept),
        "actions": [action for action, _ in actions],
        "names": [name for _, name in actions],
        "site": packed([site(*action) for action in actions], "i4"),
        "view": packed(
            [views.get(name, -1) if do == "parameter" else -1 for do, name in actions], "i4"
        ),
        "ratios": packed(ratios[..., 0]),
        "upper": packed(ratios[..., 1]),
    }
