"""The table of fit that ends a job: by kind of data and by site, before and after."""

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import some
from .field_maps import short_name

_ALL_SITES = "all"
_MOST_KINDS, _MOST_SITES, _MOST_MISSES = 8, 5, 3
_BY_NOISE = 3.0
_HEAVY = 2.0
"""The factor on the usual weight from which a site counts as heavily weighted."""


def fit_table(data: pd.DataFrame, residuals: dict[str, Floats]) -> pd.DataFrame:
    """By kind and site: each kind as a whole, and then its sites, the heavily weighted ones first
    and the rest by their share of the posterior's phi.

    Args:
        data: For each weighted observation, its `kind`, `site`, `weight` and `priority`.
        residuals: By stage, simulated less measured: (runs, observations), with NaN where a value
            is missing. The posterior comes last.
    """
    *_, last = residuals.values()
    phi = (pd.DataFrame(last) ** 2).mean().fillna(0.0).to_numpy() * data["weight"] ** 2
    data = data.assign(phi=phi, share=data["priority"] ** 2).reset_index(drop=True)

    def by(sites: pd.Series | str) -> pd.DataFrame:
        keys = [data["kind"], data.assign(site=sites)["site"]]
        groups = data.groupby(keys)
        columns = {"values": groups.size(), "priority": groups["priority"].median()}
        for stage, rows in residuals.items():
            table = pd.DataFrame(rows.T)
            columns[f"{stage} bias"] = table.groupby(keys).mean().median(axis=1)
            columns[f"{stage} rmse"] = (table**2).groupby(keys).mean().median(axis=1) ** 0.5
        columns["share of phi"] = groups["phi"].sum() / (data["phi"].sum() or 1.0)
        heavy = groups["share"].sum().where(columns["priority"] >= _HEAVY, 0.0)
        ranks = pd.DataFrame(
            {"heavy": heavy * (not isinstance(sites, str)), "phi": groups["phi"].sum()}
        )
        return pd.DataFrame(columns).loc[ranks.sort_values([*ranks], ascending=False).index]

    return pd.concat([by(_ALL_SITES), by(data["site"])])


def fit_text(table: pd.DataFrame, file: str) -> str:
    count = table.index.get_level_values("kind").nunique()
    kinds, sites = table.iloc[:count], table.iloc[count:]
    # A kind with one site has its row already.
    sites = sites[sites.index.get_level_values("kind").duplicated(keep=False)][:_MOST_SITES]
    rows, labels = [], []
    for at, (kind, _) in enumerate(kinds.index[:_MOST_KINDS]):
        own = sites[sites.index.get_level_values("kind") == kind]
        rows += [kinds.iloc[[at]], own]
        labels += [short_name(kind, 28), *(f"  {short_name(site, 26)}" for _, site in own.index)]
    shown = pd.concat(rows).drop(columns=["priority", "share of phi"]).set_axis(labels)
    shown.columns = pd.MultiIndex.from_tuples([name.rpartition(" ")[::2] for name in shown])
    which = "most heavily weighted" if (sites["priority"] >= _HEAVY).any() else "worst fitted"
    return "\n".join(
        [
            "Fit of the median real run, as simulated less measured, in the model's units:",
            shown.to_string(float_format="{:.3g}".format, na_rep="-"),
            f"The sites shown are the {which}. " * bool(len(sites)) + f"{file} has every site.",
        ]
    )


def largest_misses(data: pd.DataFrame, residuals: Floats) -> str:
    """Of the runs' median, ranked by the rmse of each one's kind; one for each site. A miss that
    the noise explains is none."""
    misses = pd.DataFrame(residuals, columns=data.index).median().dropna()
    size = misses.abs() / np.sqrt((misses**2).groupby(data["kind"]).transform("mean"))
    size = size.where(misses.abs() > _BY_NOISE * data["noise_sd"][misses.index])
    ranked = size.dropna().sort_index().sort_values(ascending=False, kind="stable").index
    worst = ranked[~data["site"][ranked].duplicated()][:_MOST_MISSES]
    return some(f"{short_name(name, 40)} ({misses[name]:+.3g})" for name in worst)
