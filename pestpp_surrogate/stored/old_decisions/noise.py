"""The sd that formats 2 and 3 gave each observation, with the families that they read in names."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.sparse.csgraph

from ...arrays import Floats, Ints

_TIME_IN_NAME = re.compile(
    r"[_:-](?:(?:datetime|date|time|totim|kper):([^_]+)|((?:19|20)\d\d-?[01]\d-?[0-3]\d)$"
    r"|(?:t|sp|kper|day|time)(\d+(?:\.\d+)?)(?=_|$))"
)
_DATE = r"(?:19|20)\d{6}|\d{4}[-/]\d\d?[-/]\d\d?(?:[ tT].*)?"
_SITE_AND_TEST = re.compile(r"(.*\d[a-z]?)[_-]([a-z]+\d+)")


@dataclass(frozen=True)
class OldNoise:
    """Of all observations."""

    sd: Floats
    emphasis: Floats
    noisy_data: Callable[[Ints], Floats]
    is_drawn: bool = True
    correlated: list[tuple[Ints, Floats]] = field(default_factory=list)
    """By `obscov` alone."""

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        weights: Floats,
        stated_sd: Floats,
        is_sampled: bool,
        observed: Floats,
        targets: Callable[[Ints], Floats],
    ) -> "OldNoise":
        """`stated_sd` is 0 where none is stated, and throughout if weights were used as stated.
        `targets` gives the observed values plus the noise that pestpp-ies would draw."""
        sd = np.divide(1.0, weights, out=np.full(len(weights), np.nan), where=weights > 0)
        stated = (stated_sd > 0) & (weights > 0)
        if not stated.any():
            return cls(sd, np.ones(len(sd)), targets)
        slack = 1.5 if is_sampled else 1 + 1e-4
        logs = pd.Series(np.log(np.where(stated, weights * stated_sd, np.nan)))

        def size(median_log: Any) -> Floats:
            return np.exp(np.where(np.abs(median_log) >= np.log(slack) / 2, median_log, 0.0))

        by_family = logs.groupby(_families(table))
        overall, own = float(size(logs.median())), size(by_family.transform("median"))
        scale = np.maximum(own, np.minimum(overall, 1 / own))
        used = np.where(stated_sd > slack * scale * sd, stated_sd, scale * sd)
        balanced = np.where(by_family.transform("count") > 0, np.minimum(scale, overall), 1.0) * sd
        factor = np.where(stated_sd > 0, 1.0, scale)
        return cls(used, used / balanced, lambda n: observed + (targets(n) - observed) * factor)


def _families(table: pd.DataFrame) -> Ints:
    names, groups = np.array(list(map(str, table.index)), object), _column(table, "obgnme")
    time, stems = _times(table, names)
    has_time, is_unnamed, sites = np.isfinite(time), stems == names, stems.copy()
    matches = [(at, _SITE_AND_TEST.fullmatch(stems[at])) for at in np.flatnonzero(is_unnamed)]
    parts = pd.DataFrame(
        [(at, m[1], m[2]) for at, m in matches if m], columns=["at", "stem", "test"]
    )
    crossed = parts[parts.duplicated("stem", keep=False) & parts.duplicated("test", keep=False)]
    sites[crossed["at"].to_numpy(int)] = crossed["stem"]
    alone = np.flatnonzero(has_time & (sites == names))
    pairs = pd.DataFrame({"group": groups[alone], "time": time[alone]})
    alone = alone[~pairs["group"].isin(pairs["group"][pairs.duplicated()])]
    sites[alone] = groups[alone]
    in_names = [f"_{name}".partition("_usecol:")[2].partition("_")[0] for name in names]
    for stated in (np.array(in_names, object), _column(table, "usecol"), _column(table, "site")):
        sites = np.where(has_time & (stated != ""), stated, sites)
    series, timed = np.where(is_unnamed, sites, stems), np.flatnonzero(has_time & is_unnamed)
    shared = timed[pd.Series(groups[timed]).groupby(series[timed]).transform("nunique") > 1]
    series[shared] = series[shared] + ", " + groups[shared]

    rests = [
        g.replace(s, "") if s in g and s != g else g for g, s in zip(groups, sites, strict=True)
    ]
    rest = pd.factorize(np.array(rests, object))[0]
    links = scipy.sparse.csr_array((np.ones(len(rest)), (rest, pd.factorize(series)[0])))
    return scipy.sparse.csgraph.connected_components(links @ links.T, directed=False)[1][rest]


def _times(table: pd.DataFrame, names: np.ndarray) -> tuple[Floats, np.ndarray]:
    stems, stamps = names.copy(), np.full(len(names), "", object)
    for at, found in enumerate(map(_TIME_IN_NAME.search, names)):
        if found:
            stems[at] = found.string[: found.start()] + found.string[found.end() :]
            stamps[at] = found[1] or found[2] or found[3]
    time, stem = _numbers(stamps), pd.factorize(stems)[0]
    for key in ("kper", "totim", "time", "date", "datetime"):
        stated = _numbers(_column(table, key))
        time = np.where((np.bincount(stem, np.isnan(stated)) == 0)[stem], stated, time)
    return time, np.where(np.isnan(time), names, stems)


def _numbers(stamps: np.ndarray) -> Floats:
    codes, distinct = pd.factorize(stamps)
    texts = pd.Series(distinct, dtype=object)
    dates = texts.where(texts.str.fullmatch(_DATE).to_numpy(bool), "").str.upper()
    moments = pd.to_datetime(dates, errors="coerce", format="ISO8601", utc=True)
    seconds = moments.dt.tz_localize(None).to_numpy("datetime64[s]").astype(float)
    values = np.where(moments.notna(), seconds / 86_400, pd.to_numeric(texts, errors="coerce"))
    return np.where(np.isfinite(values), values, np.nan)[codes]


def _column(table: pd.DataFrame, key: str) -> np.ndarray:
    if key not in table:
        return np.full(len(table), "", object)
    return table[key].astype(str).where(table[key].notna(), "").to_numpy(object, copy=True)
