"""The kind of each observation, such as heads or flows, from columns, groups and names alone.

The model's error is learned and added kind by kind. In this order:

1. The column `kind` says it.
2. A group is a kind. Words such as `forecast` in its name do not count, so `head_forecast` is of
   the kind `head`. Groups of one site each, as PstFrom makes them, are of one kind if their names
   differ only by the site. So are groups that hold weighted data of the same series.
3. A series with no data, in a group with none, is of a measured kind if its name has that kind's
   form: `w7_t3` beside `w1_t3`. It must have a time or a place, and its group must not name another
   quantity.

Names overrule a group that lumps quantities, as pyEMU's default group does: `flow_g1` is not of the
kind of `head_w1`.
"""

import re

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.sparse.csgraph

from ..arrays import Mask

_PACKAGES = ("drn", "riv", "sfr", "ghb", "wel", "chd", "lak", "rch")
_SYNONYMS = {
    "head": "head heads hds hed hd gwl",
    "drawdown": "drawdown drawdowns ddn",
    "flow": "flow flows flux fluxes flx discharge baseflow streamflow",
    "concentration": "concentration concentrations conc ucn",
    "temperature": "temperature temperatures temp",
    "stage": "stage stages",
    "difference": "difference differences diff change changes delta td vd",
    **{package: package for package in _PACKAGES},
}
_QUANTITIES = {word: meaning for meaning, words in _SYNONYMS.items() for word in words.split()}
_ROLES = {
    *("forecast", "forecasts", "fore", "fcast", "prediction", "predictions", "pred", "future"),
    *("validation", "val", "held", "back", "holdout", "test", "new", "unmeasured", "unweighted"),
    *("calibration", "cal", "history", "hist", "fitted", "measured", "obs", "obgnme"),
}
"""They say what an output is used for, and not what it is."""
_OUTPUT_NAME = re.compile(r"oname:(.*?)(?:_otype:|_usecol:|$)")


def observation_kinds(table: pd.DataFrame, places: pd.DataFrame) -> np.ndarray:
    """A label for each row of the table of observations; `places` are its `observation_places`."""
    rows = pd.DataFrame(
        {
            "group": table["obgnme"].to_numpy(object),
            "series": places["series"].to_numpy(object),
            "site": places["site"].to_numpy(object),
            "name": table.index.to_numpy(object),
            "is_data": table["weight"].to_numpy(float) > 0,
            "is_placed": (places["time"].notna() | places["x"].notna()).to_numpy(),
        }
    )
    rows["named"] = rows["series"].map({s: _quantity_of(s) for s in rows["series"].unique()})
    rows["kind"] = _joined(rows, _split_by_names(rows, _of_groups(rows)))
    of_data = rows[rows["is_data"]].groupby("series")["kind"].first()
    rows["kind"] = rows["series"].map(of_data).fillna(rows["kind"])
    rows["kind"] = _unless_named_otherwise(rows)
    kinds = _by_form_of_name(rows)
    if "kind" not in table:
        return kinds
    stated = np.array(
        [" ".join(str(cell).lower().split()) for cell in table["kind"].fillna("")], object
    )
    # The name of a group, or another word for a quantity, stands for the kind that we found for it.
    meant = _QUANTITIES | dict(zip(rows["group"], kinds, strict=True))
    return np.where(
        stated == "", kinds, np.array([meant.get(kind, kind) for kind in stated], object)
    )


def quantities_in(text: str) -> list[str]:
    return sorted({_QUANTITIES[word] for word in re.findall("[a-z]+", text) if word in _QUANTITIES})


def has_true_zero(kind: str) -> float:
    """As `Layout.true_zero`, from the words in the name of a kind."""
    named = set(quantities_in(kind))
    if named & {"head", "stage", "temperature", "difference"}:
        return 0.0
    return 1.0 if named & {"flow", "concentration", "drn"} else np.nan


def _of_groups(rows: pd.DataFrame) -> pd.Series:
    groups = rows.groupby("group", sort=False).agg(
        sites=("site", "nunique"), site=("site", "first")
    )
    labels = {}
    for group, count, site in groups.itertuples():
        if count > 1 or not (_holds(group, site) or _holds(site, group)):
            labels[group] = _without_roles(group) or group
        elif named := _OUTPUT_NAME.match(group):
            labels[group] = " ".join(
                dict.fromkeys([_without_roles(named[1]) or named[1], *quantities_in(site)])
            )
        else:
            rest = _without_roles(group.replace(site, "")) if _holds(group, site) else ""
            labels[group] = " ".join(quantities_in(group)) or rest
    found = rows["group"].map(labels).astype(object)
    # A group that is only the name of a site leaves it to the names of its observations.
    unnamed = rows[found == ""]
    found[unnamed.index] = list(map(_of_name, unnamed["name"], unnamed["group"]))
    return found


def _quantity_of(name: str) -> str:
    """The name of a package may say only where a well stands."""
    return " ".join(quantity for quantity in quantities_in(name) if quantity not in _PACKAGES)


def _split_by_names(rows: pd.DataFrame, labels: pd.Series) -> pd.Series:
    """In groups that name no quantity: those that only state a role, or hold several."""
    is_role = labels.map({label: not _without_roles(label) for label in labels.unique()})
    is_silent = labels.map({label: not quantities_in(label) for label in labels.unique()})
    named = rows["named"].where(rows["named"] != "")
    is_mixed = named.groupby(labels).transform("nunique") > 1
    return labels.mask(named.notna() & (is_role | (is_silent & is_mixed)), rows["named"])


def _unless_named_otherwise(rows: pd.DataFrame) -> pd.Series:
    """A series with no data leaves a measured kind if it names a quantity that no datum does."""
    data = rows[rows["is_data"]].drop_duplicates(["kind", "named"])
    known = {
        kind: set(quantities_in(" ".join([str(kind), *named])))
        for kind, named in data.groupby("kind")["named"]
    }
    pairs = list(zip(rows["kind"], rows["named"], strict=True))
    # Where neither the group nor the data name a quantity, the name contradicts nothing.
    differs = {
        (kind, named): bool(known.get(kind)) and not {*named.split()} <= known[kind]
        for kind, named in set(pairs)
    }
    return rows["kind"].mask(np.array([differs[pair] for pair in pairs], bool), rows["named"])


def _of_name(name: str, group: str) -> str:
    named = _OUTPUT_NAME.match(name)
    return (named and _without_roles(named[1])) or " ".join(quantities_in(name)) or _form_of(group)


def _holds(name: str, part: str) -> bool:
    return bool(re.search(rf"(?<![a-z]){re.escape(part)}(?![a-z])", name))


def _without_roles(group: str) -> str:
    words = (word for word in re.split(r"[_\W]+", group) if word and word not in _ROLES)
    return "_".join(_QUANTITIES.get(word, word) for word in words)


def _form_of(name: str) -> str:
    return re.sub(r"\d+", "#", name)


def _joined(rows: pd.DataFrame, labels: pd.Series) -> np.ndarray:
    """Labels that share a series of data become the first of them in the alphabet."""
    (label, names), series = pd.factorize(labels, sort=True), pd.factorize(rows["series"])[0]
    is_data: Mask = rows["is_data"].to_numpy()
    shape = len(names), series.max(initial=0) + 1
    links = scipy.sparse.csr_array(
        (np.ones(is_data.sum()), (label[is_data], series[is_data])), shape
    )
    component = scipy.sparse.csgraph.connected_components(links @ links.T, directed=False)[1]
    first = np.unique(component, return_index=True)[1]
    return np.asarray(names, object)[first[component]][label]


def _by_form_of_name(rows: pd.DataFrame) -> np.ndarray:
    data, kinds = (
        rows[rows["is_data"]].drop_duplicates("series"),
        rows["kind"].to_numpy(object, copy=True),
    )
    others = rows[~rows["kind"].isin(data["kind"]) & rows["is_placed"]]

    def only_kind(keys: pd.Series) -> pd.Series:
        by_key = data["kind"].groupby(keys)
        return by_key.first()[by_key.nunique() == 1]

    # A column of sites gives one series for each group, so the site itself has to say.
    is_role = others["group"].map({g: not _without_roles(g) for g in others["group"].unique()})
    forms = others["series"].map({name: _form_of(name) for name in others["series"].unique()})
    by_form = forms.map(only_kind(data["series"].map(_form_of))).astype(object)
    by_site = others["site"][is_role.astype(bool)].map(only_kind(data["site"])).astype(object)
    found = pd.concat([by_form, by_site]).dropna().groupby(level=0).first()
    pairs = list(zip(others["group"][found.index], found, strict=True))
    agrees = {pair: {*quantities_in(pair[0])} <= {*quantities_in(pair[1])} for pair in set(pairs)}
    found = found[np.array([agrees[pair] for pair in pairs], bool)]
    kinds[found.index] = found
    return kinds
