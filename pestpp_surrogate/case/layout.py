"""Turns what we understand of each observation into the arrays of a layout."""

import re

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.sparse.csgraph

from ..arrays import Ints
from ..inverse.layout import Layout
from ..pest.kinds import has_true_zero, observation_kinds
from ..pest.observations import Observations
from ..pest.places import observation_places


def understood(observations: Observations) -> pd.DataFrame:
    """The `observation_places`, with the column `kind`.

    A series with no data joins the first series of its kind, site and place: it is the same
    quantity, at later times or under other stresses.
    """
    table = observation_places(observations)
    table["kind"] = observation_kinds(observations.table, table)
    has_data = (
        pd.Series(observations["weight"] > 0, table.index).groupby(table["series"]).transform("any")
    )
    ranked = table.assign(lacks_data=~has_data).sort_values(["lacks_data", "series"])
    first = ranked.groupby(["kind", "site", "x", "y", "z"], dropna=False)["series"].transform(
        "first"
    )
    table["series"] = table["series"].where(has_data, first)
    return table


def layout_from(table: pd.DataFrame) -> Layout:
    """Kinds and series of what is `understood` are numbered by name, not by the order of rows."""
    families, kinds = pd.factorize(table["kind"], sort=True)
    series = table.groupby(["kind", "series"]).ngroup().to_numpy()
    times, places = table["time"].to_numpy(float), table[["x", "y"]].to_numpy(float)
    true_zero = np.array([has_true_zero(kind) for kind in kinds])[families]
    return Layout(families, series, times, places, _possible_sites(table), true_zero)


def layout_of(observations: Observations) -> tuple[Layout, np.ndarray]:
    """Also the name of each output's site."""
    table = understood(observations)
    return layout_from(table), table["site"].to_numpy(object)


def _possible_sites(table: pd.DataFrame) -> Ints:
    """Joins the sites that have one place, or one identifier as `mw1_base` and `mw1_pumped` do, or
    names that differ by a first or last word, as `pond` and `pond_dry` do."""
    site, names = pd.factorize(table["site"])
    known = set(names)
    keys = [(at, key) for at, name in enumerate(names) for key in _keys_of(name, known)]
    placed = table[["x", "y", "z"]].assign(site=site).dropna(subset="x").drop_duplicates()
    keys += [(at, repr(place)) for *place, at in placed.itertuples(index=False)]
    rows, columns = (
        [at for at, _ in keys],
        pd.factorize(np.array([key for _, key in keys], object))[0],
    )
    count = len(names) + columns.max(initial=0) + 1
    links = scipy.sparse.csr_array(
        (np.ones(len(rows)), (rows, len(names) + columns)), (count, count)
    )
    return scipy.sparse.csgraph.connected_components(links, directed=False)[1][site]


def _keys_of(name: str, known: set[str]) -> list[str]:
    shorter = (re.sub(r"^[a-z]+[_-]", "", name), re.sub(r"[_-][a-z]+$", "", name))
    identifier = re.findall(r"[a-z]*[_-]?\d+", name)
    return [name, *known.intersection(shorter), *[" ".join(identifier)] * bool(identifier)]
