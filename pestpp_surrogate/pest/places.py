"""Where and when each parameter acts and each observation is made, from names and columns alone.

Columns count before the `key:value` parts of PstFrom's names, and those before the numbers that end
a name. The last are a guess: `wel_3_12` is read as row 3 and column 12, whatever was meant.
"""

import re

import numpy as np
import pandas as pd

from ..arrays import Floats, Mask
from .observations import Observations
from .parameters import Parameters
from .spellings import in_standard_spelling, look_dated, look_numbered

TIME_COLUMNS = ("datetime", "date", "time", "totim", "kper")
PLACE_COLUMNS = (
    *TIME_COLUMNS,
    *("x", "y", "z", "easting", "northing", "i", "j", "k", "row", "col", "column", "layer"),
    *("idx0", "idx1", "idx2", "site", "usecol", "kind", "stress_period", "period", "per", "year"),
)
"""Every column that is looked at here."""
_TIME_IN_NAME = re.compile(
    r"[_:-](?:"
    r"(?:datetime|date|time|totim|kper):([^_]+)"
    r"|((?:19|20)\d\d-?[01]\d-?[0-3]\d)$"
    r"|(?:t|sp|kper|day|time)(\d+(?:\.\d+)?)(?=_|$)"
    r")"
)
_DATE = r"(?:19|20)\d{6}|\d{4}[-/]\d\d?[-/]\d\d?(?:[ tT].*)?"
"""Other orders of day and month are ambiguous, and are not guessed."""
_LAST_NUMBERS = re.compile(r"(?:[_-][0-9]{1,6}){2,}$")
_SITE_AND_TEST = re.compile(r"(.*\d[a-z]?)[_-]([a-z]+\d+)")
_GRID_MISFIT = 0.05
"""How far a regular grid may miss the known coordinates, as a share of their sd, and still turn
rows and columns into coordinates. Mild refinement passes; two different grids do not."""


def parameter_places(parameters: Parameters) -> pd.DataFrame:
    """Indexed like the table, with NaN for what is unknown.

    Columns:
        x, y: Coordinates. Where only a cell is known, they come from the regular grid that fits the
            parameters that have both; failing that, they are the column and the row.
        in_cells: True where x and y are the column and the row.
        row, column: The cell.
        z: The layer, or else the elevation.
        time: As stated; a date counts in days since 1970.
    """
    table = parameters.table
    names = _Names(table)
    time, _, stems = _times(names)
    places = _cells_and_coordinates(names, stems)
    places["time"] = np.where(np.isnan(time), places.pop("period"), time)
    return _on_one_grid(places, places)


def observation_places(
    observations: Observations, parameters: Parameters | None = None
) -> pd.DataFrame:
    """Indexed like the table, with the columns of `parameter_places` and three more.

    With `parameters`, cells become coordinates by the parameters' grid, so that distances between
    parameters and observations have one unit.

    Columns:
        site: Its `site`, else the `usecol` of an observation that has a time, else its name without
            the time. `h03_p5` is at site `h03` if both `h03` and `p5` recur.
        series: Like `site`, but different for the different quantities at one site.
        is_date: Whether the time was a date.
    """
    names = _Names(in_standard_spelling(observations.table))
    time, is_date, stems = _times(names)
    time = np.where(np.isnan(time), _numbers(names.column("period_number")), time)
    stems = np.where(stems == names.names, observations.names, stems)
    names.names = np.where(np.isnan(time), observations.names, names.names)
    sites, series = _sites(names, stems, time)
    places = _cells_and_coordinates(names, sites).drop(columns="period")
    places = places.assign(site=sites, series=series, time=time, is_date=is_date)
    places = places.set_axis(observations.names)
    if parameters is None:
        return _on_one_grid(places, places)
    return _on_one_grid(places, pd.concat([places, parameter_places(parameters)]))


def time_texts(places: pd.DataFrame) -> pd.Series:
    """Of the `observation_places`: a date, with its clock time if it has one, a number, or ""."""

    def text(time: float, is_date: bool) -> str:
        if not is_date:
            return f"{time:.10g}" if np.isfinite(time) else ""
        return str(np.datetime64(round(time * 86_400), "s")).removesuffix("T00:00:00")

    texts = np.full(len(places), "", object)
    for is_date in (False, True):
        rows = places["is_date"].to_numpy(bool) == is_date
        times, at = np.unique(places["time"].to_numpy(float)[rows], return_inverse=True)
        texts[rows] = np.array([text(time, is_date) for time in times], object)[at]
    return pd.Series(texts, places.index, object)


def unread_times(column: str, cells: list[str]) -> list[str]:
    """The different texts in a column of times that are neither a number nor a date to us."""
    if column not in TIME_COLUMNS:
        return []
    texts = np.array(list(dict.fromkeys(cells)), object)
    standard = in_standard_spelling(pd.DataFrame({column: texts}))[column].to_numpy(object)
    unread = texts[np.isnan(_days(standard)[0])]
    return [text for text in unread if any(map(str.isdigit, text))]


def unread_names(places: pd.DataFrame) -> pd.Index:
    """Of the `observation_places`, those whose name seems to hold a time that we cannot read."""
    timeless = places[places["time"].isna()]
    names = timeless.index
    bare = names[timeless["row"].isna() & (timeless["site"] == names)]
    return names[look_dated(names) | names.isin(bare[look_numbered(bare)])]


class _Names:
    """Looks a key up in a table's columns, and then in the `key:value` parts of its names."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        self.names = np.array([str(name) for name in table.index], object)
        self._joined = "_" + "_".join(self.names)

    def column(self, key: str) -> np.ndarray:
        if key not in self.table:
            return np.full(len(self.names), "", object)
        cells = self.table[key]
        return cells.astype(str).where(cells.notna(), "").to_numpy(object, copy=True)

    def text(self, key: str) -> np.ndarray:
        found, marker = self.column(key), f"_{key}:"
        if marker in self._joined:
            blank = found == ""
            found[blank] = [
                f"_{name}".partition(marker)[2].partition("_")[0] for name in self.names[blank]
            ]
        return found

    def number(self, *keys: str) -> Floats:
        """From the first key that gives one."""
        found = np.full(len(self.names), np.nan)
        for key in keys:
            if key in self.table or f"_{key}:" in self._joined:
                found = np.where(np.isnan(found), _numbers(self.text(key)), found)
        return found


def _numbers(texts: np.ndarray) -> Floats:
    codes, distinct = pd.factorize(texts)
    values = pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce").to_numpy(float)
    return np.where(np.isfinite(values), values, np.nan)[codes]


def _days(stamps: np.ndarray) -> tuple[Floats, Mask]:
    """Numbers as they are and dates as days since 1970, and which of them were dates."""
    codes, distinct = pd.factorize(stamps)
    texts = pd.Series(distinct, dtype=object)
    dates = texts.where(texts.str.fullmatch(_DATE).to_numpy(bool), "").str.upper()
    moments = pd.to_datetime(dates, errors="coerce", format="ISO8601", utc=True)
    is_date = moments.notna().to_numpy()
    seconds = moments.dt.tz_localize(None).to_numpy("datetime64[s]").astype(float)
    return np.where(is_date, seconds / 86_400, _numbers(distinct))[codes], is_date[codes]


def _times(names: _Names) -> tuple[Floats, Mask, np.ndarray]:
    """The times, which of them were dates, and the names without their time parts."""
    stems, stamps = names.names.copy(), np.full(len(names.names), "", object)
    for at, found in enumerate(map(_TIME_IN_NAME.search, names.names)):
        if found:
            stems[at] = found.string[: found.start()] + found.string[found.end() :]
            stamps[at] = found[1] or found[2] or found[3]
    time, is_date = _days(stamps)
    stem_numbers = pd.factorize(stems)[0]
    for key in reversed([key for key in TIME_COLUMNS if key in names.table]):
        stated, is_stated_date = _days(names.column(key))
        # A series keeps to one source, so that dates and period numbers never mix in it.
        is_whole = (np.bincount(stem_numbers, np.isnan(stated)) == 0)[stem_numbers]
        time = np.where(is_whole, stated, time)
        is_date = np.where(is_whole, is_stated_date, is_date)
    return time, is_date, np.where(np.isnan(time), names.names, stems)


def _sites(names: _Names, stems: np.ndarray, time: Floats) -> tuple[np.ndarray, np.ndarray]:
    """The site and the series of each observation."""
    has_time, is_unnamed = np.isfinite(time), stems == names.names
    sites = stems.copy()
    sites[is_unnamed] = _without_tests(stems[is_unnamed])

    # With times in a column only, a group is one site unless a time repeats in it.
    alone = np.flatnonzero(has_time & (sites == names.names))
    groups = names.column("obgnme")
    pairs = pd.DataFrame({"group": groups[alone], "time": time[alone]})
    alone = alone[~pairs["group"].isin(pairs["group"][pairs.duplicated()])]
    sites[alone] = groups[alone]

    # One `usecol` for several series names a quantity, and other parts of the names their sites.
    usecol, stated = names.column("usecol"), names.column("site")
    prefixes = [stem.partition("usecol:")[0] for stem in stems]
    named = pd.Series(np.where(is_unnamed, "", stems))
    sharing = named.groupby([np.array(prefixes, object), usecol]).transform("nunique")
    sites = np.where(has_time & (usecol != "") & (sharing == 1), usecol, sites)
    sites = np.where(stated != "", stated, sites)
    series = np.where(is_unnamed, sites, stems)
    # A column of sites does not tell heads from flows, but their groups do.
    timed = np.flatnonzero((has_time | (stated != "")) & is_unnamed)
    counts = pd.Series(groups[timed]).groupby(series[timed]).transform("nunique").to_numpy()
    shared = timed[counts > 1]
    series[shared] = series[shared] + ", " + groups[shared]
    return sites, series


def _without_tests(names: np.ndarray) -> np.ndarray:
    """Drops a suffix such as `_p5` where several stems each come with several such suffixes."""
    matches = [(at, m) for at, m in enumerate(map(_SITE_AND_TEST.fullmatch, names)) if m]
    parts = pd.DataFrame([(at, m[1], m[2]) for at, m in matches], columns=["at", "stem", "test"])
    crossed = parts[parts.duplicated("stem", keep=False) & parts.duplicated("test", keep=False)]
    sites = names.copy()
    sites[crossed["at"].to_numpy(int)] = crossed["stem"]
    return sites


def _cells_and_coordinates(names: _Names, stems: np.ndarray) -> pd.DataFrame:
    x, y = _paired(names.number("x", "easting"), names.number("y", "northing"))
    row, column = _paired(names.number("i", "row"), names.number("j", "col", "column"))
    z = names.number("k", "layer", "z")

    # A list of cells has three indices. Two may be a layer and a node, so they say nothing.
    listed = [names.number(key) for key in ("idx0", "idx1", "idx2")]
    is_listed = np.isnan(row) & np.isfinite(listed).all(axis=0)
    z = np.where(is_listed & np.isnan(z), listed[0], z)
    row, column = np.where(is_listed, listed[1:], [row, column])

    guessed = np.full((4, len(row)), np.nan)
    is_unplaced = np.isnan(row) & np.isnan(x)
    guessed[:, is_unplaced] = _last_numbers(stems[is_unplaced]).T
    z = np.where(np.isnan(z), guessed[0], z)
    row, column = np.where(is_unplaced, guessed[1:3], [row, column])
    places = {"x": x, "y": y, "z": z, "row": row, "column": column, "period": guessed[3]}
    return pd.DataFrame(places, names.table.index)


def _paired(first: Floats, second: Floats) -> Floats:
    """Half a position is none."""
    return np.where(np.isnan(first + second), np.nan, [first, second])


def _last_numbers(stems: np.ndarray) -> Floats:
    """Layer, row, column and period, from `_ROW_COL`, `_LAY_ROW_COL` or `_LAY_ROW_COL_PERIOD`."""
    codes, distinct = pd.factorize(stems)
    layouts = {2: "nan {} nan", 3: "{} nan", 4: "{}"}
    lines = []
    for found in map(_LAST_NUMBERS.search, distinct):
        ending = found[0][1:].replace("_", " ").replace("-", " ") if found else ""
        lines.append(layouts.get(ending.count(" ") + 1, "nan nan nan nan").format(ending))
    return np.array(" ".join(lines).split(), float).reshape(-1, 4)[codes]


def _on_one_grid(places: pd.DataFrame, known: pd.DataFrame) -> pd.DataFrame:
    """Gives x and y to what has only a cell: (x, y) = (1, column, row) G, with G by least squares
    from the rows of `known` that have both."""
    only_cell = (places["x"].isna() & places["row"].notna()).to_numpy()
    cells = places[["column", "row"]].to_numpy()[only_cell]
    both = known[["column", "row", "x", "y"]].dropna().to_numpy()
    is_regular = False
    if len(cells) and len(both):
        design = np.c_[np.ones(len(both)), both[:, :2]]
        with np.errstate(all="ignore"):
            grid, _, rank, _ = np.linalg.lstsq(design, both[:, 2:])
            misfit = np.linalg.norm((design @ grid - both[:, 2:]).std(axis=0))
            is_regular = rank == 3 and misfit < _GRID_MISFIT * np.hypot(*both[:, 2:].std(axis=0))
        if is_regular:
            cells = grid[0] + cells @ grid[1:]
    places.loc[only_cell, ["x", "y"]] = cells
    return places.assign(in_cells=only_cell & (not is_regular))
