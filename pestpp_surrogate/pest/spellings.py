"""Rewrites the many spellings of an observation's time, site and cell into those of places.py."""

import re

import numpy as np
import pandas as pd

_NEXT_KEY = r"(?=_(?:stress_period|[a-z][a-z0-9]*):|$)"
_TIME_KEY = re.compile(r"[_:-](?:datetime|date|time|totim|kper):([^_]+)")
_PERIOD_KEYS = ("stress_period", "period", "per", "year")
"""They count only where nothing else gives a time."""
_PERIOD_KEY = re.compile(rf"_(?:{'|'.join(_PERIOD_KEYS)}):(?=[\d.]+(?:_|$))")
_DATE_KEY = re.compile(r"(_date(?:time)?:)([^_]+)")
_CLOCK = re.compile(r"(\d{4})-?(\d\d)-?(\d\d)[ t]?(\d\d):?(\d\d)(?::?(\d\d))?(?:\.\d+)?")
_CLOCK_ENDING = re.compile(r"[_-]((?:19|20)\d\d-?[01]\d-?[0-3]\d[t_-]?[0-2]\d[0-5]\d(?:[0-5]\d)?)$")
_YEAR_LAST = re.compile(r"[_-]([0-3]\d)-?([0-3]\d)-?((?:19|20)\d\d)$")
"""Its century stands where a date that starts with the year has its month, so the two never mix."""
_MONTH = re.compile(r"_((?:19|20)\d\d-(?:0[1-9]|1[0-2]))$")
_CELL_AND_PERIOD = re.compile(r"^([a-z]+_\d\d_\d{3}_\d{3})_(\d{3})$")
"""As pyEMU's `setup_hds_obs` writes them."""
_STEP = re.compile(r"_kper:(\d+)_kstp:(\d+)|_kstp:(\d+)_kper:(\d+)")
_LAST_NUMBER = r"^(.*?)[_.-](\d+(?:\.\d+)?)$"
_CELL = re.compile(r"(?<![a-z])(?:l(\d+)_?)?r(\d+)_?c(\d+)(?![\da-z])")
_SERIAL_DAYS = (10_000, 80_000)
"""Excel's numbers for the dates from 1927 to 2119."""
_LIKE_A_DATE = re.compile(
    r"(?<!\d)\d\d?[-/.]\d\d?[-/.](?:19|20)\d\d(?!\d)"
    r"|(?<![a-z])(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[_-]?(?:19|20)\d\d"
)


def in_standard_spelling(table: pd.DataFrame) -> pd.DataFrame:
    """The table of observations with other names, and with the columns that they stand for."""
    names = [str(name) for name in table.index]
    names = [_with_standard_time(name) for name in _with_year_first(names)]
    table = table.set_axis(pd.Index(names, dtype=object))
    for key in ("date", "datetime"):
        if key in table:
            table[key] = _texts(table[key]).map(_iso_date)
    if periods := [key for key in _PERIOD_KEYS if key in table]:
        table["period_number"] = table[periods[0]]
    for key in ("usecol", "site"):
        table[key] = _site_labels(table, key)
    if not any(key in table for key in ("i", "row")):
        cells = [found.groups("") if (found := _CELL.search(n)) else ("",) * 3 for n in names]
        if any(cell[1] for cell in cells):
            layer, table["row"], table["column"] = zip(*cells, strict=True)
            table["layer"] = table.get("layer", layer)
    return table


def look_dated(names: pd.Index) -> np.ndarray:
    """Whether each name seems to hold a time, whether or not it can be read."""
    return np.array([bool(_TIME_KEY.search(n) or _LIKE_A_DATE.search(n)) for n in names], bool)


def look_numbered(names: pd.Index) -> np.ndarray:
    """Whether each name is like `mw1_3`, where several stems each end in several numbers that
    recur. Those may be times, or the screens of a well."""
    parts = pd.Series(names, dtype=object).str.extract(_LAST_NUMBER).dropna()
    crossed = parts.index[parts.duplicated(0, keep=False) & parts.duplicated(1, keep=False)]
    return np.isin(np.arange(len(names)), crossed)


def _texts(cells: pd.Series) -> pd.Series:
    return cells.astype(str).where(cells.notna(), "").astype(object)


def _with_year_first(names: list[str]) -> list[str]:
    """The day comes first, as pyEMU's `smp_to_ins` writes it, unless only the month can."""
    found = [_YEAR_LAST.search(name) for name in names]
    first, second = (max((int(m[part]) for m in found if m), default=0) for part in (1, 2))
    day, month = (2, 1) if second > 12 >= first else (1, 2)
    return [
        f"{name[: m.start()]}_date:{m[3]}-{m[month]}-{m[day]}"
        if m and ":" not in name and 1 <= int(m[month]) <= 12 and 1 <= int(m[day]) <= 31
        else name
        for name, m in zip(names, found, strict=True)
    ]


def _with_standard_time(name: str) -> str:
    if "_kstp:" in name and len(_TIME_KEY.findall(name)) == 1:
        # Step 3 of period 2 is at 2.003, which keeps their order.
        return _STEP.sub(lambda m: f"_kper:{m[1] or m[4]}.{m[2] or m[3]:0>3}", name)
    if ":" not in name:
        name = _MONTH.sub(r"_date:\1-01", _CELL_AND_PERIOD.sub(r"\1_kper:\2", name))
        return _CLOCK_ENDING.sub(lambda m: "_date:" + _iso_date(m[1].replace("_", "")), name)
    if not _TIME_KEY.search(name):
        return _PERIOD_KEY.sub("_kper:", name, count=1)
    return _DATE_KEY.sub(lambda m: m[1] + _iso_date(m[2]), name)


def _iso_date(text: str) -> str:
    """PstFrom drops the space and the colons of a clock time, and Excel may leave a number."""
    if clock := _CLOCK.fullmatch(text.lower()):
        return "{}-{}-{}t{}:{}:{}".format(*clock.groups("00"))
    if (
        re.fullmatch(r"\d{5}(\.\d*)?", text, re.ASCII)
        and _SERIAL_DAYS[0] < float(text) < _SERIAL_DAYS[1]
    ):
        return (pd.Timestamp("1899-12-30") + pd.Timedelta(days=float(text))).round("s").isoformat()
    return text


def _site_labels(table: pd.DataFrame, key: str) -> list[str]:
    """pyEMU cuts a value at its first underscore when it makes a column of it; the name has all."""
    pattern = re.compile(rf"(?:^|_){key}:(.*?){_NEXT_KEY}")
    stated = _texts(table[key]) if key in table else [""] * len(table)
    labels = []
    for name, cell in zip(table.index, stated, strict=True):
        label, found = " ".join(cell.lower().split()), f"{key}:" in name and pattern.search(name)
        labels.append(found[1] if found and label in ("", found[1].partition("_")[0]) else label)
    return labels
