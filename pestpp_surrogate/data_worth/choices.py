"""Turns the user's words into the forecasts, and into the things to add, drop or know."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..errors import InputError, refuse, some
from ..pest.control import ControlFile, forecast_names
from ..pest.observations import Observations
from ..pest.places import observation_places
from ..stored.surrogate import Saved
from .uncertainty import Matched

Sets = dict[str, Ints]
"""Columns, by the name that the table gives them."""
_WINDOW = re.compile(r"(?P<name>.*)@(?P<first>[^@]*?)\.\.(?P<last>[^@]*)")


@dataclass(frozen=True)
class Outputs:
    observations: Observations
    sites: np.ndarray

    def named(self, words: Sequence[str], flag: str) -> list[Mask]:
        """For each word: the output, group or site of that name. `*` is a wildcard."""
        sites = pd.Series(self.sites, dtype=object).str.lower().to_numpy()
        found = [self.observations.matching(w) | (sites == w.strip().lower()) for w in words]
        refuse(
            (word for word, chosen in zip(words, found, strict=True) if not chosen.any()),
            flag,
            "no observation, group or site has this name",
            "Correct it.",
        )
        return found

    def by_site(self, columns: Ints) -> Sets:
        return _gathered(self.sites[columns], columns)


def chosen_forecasts(control: ControlFile, outputs: Outputs, words: Sequence[str]) -> Ints:
    observations = outputs.observations
    is_free = observations["weight"] == 0
    if words:
        # A site or a group may hold data too, and those are no forecasts.
        named = outputs.named(words, "--forecast")
        free = [chosen & is_free if (chosen & is_free).any() else chosen for chosen in named]
        return np.flatnonzero(np.any(free, axis=0))
    if stated := forecast_names(control):
        return observations.names.get_indexer(pd.Index(stated))
    groups = observations.table["obgnme"][is_free].unique()
    raise InputError(
        f"{control.path}: names no forecasts. Give names or groups with --forecast NAME, or add "
        "the option 'forecasts'."
        + f" Groups with zero-weight outputs: {some(groups)}."
        * bool(len(groups))
    )


def candidates(outputs: Outputs, is_free: Mask, is_forecast: Mask, words: Sequence[str]) -> Sets:
    """Outputs with no weight, by site. A forecast is among them only if a word names nothing else;
    an output that is given by its own name stands alone."""
    if not words:
        return outputs.by_site(np.flatnonzero(is_free & ~is_forecast))
    names = outputs.observations.names
    alone, gathered = {}, dict[str, Mask]()
    for word in words:
        name, window, is_within = _windowed(outputs.observations, word.strip().lower())
        chosen = outputs.named([name], "--add")[0]
        if not (chosen & is_within).any():
            raise InputError(
                f"--add: {word}: none of these outputs has a time in that window. "
                f"{_span(outputs.observations, chosen)}"
            )
        chosen = chosen & is_within & is_free
        refuse(
            [word] * (not chosen.any()),
            "--add",
            "these are data already",
            "Name outputs with a weight of zero.",
        )
        if name in names and chosen.sum() == 1:
            alone[name] = np.flatnonzero(chosen)
        else:
            chosen = chosen & ~is_forecast if (chosen & ~is_forecast).any() else chosen
            gathered[window] = gathered.get(window, False) | chosen
    return {
        site + window: columns
        for window, chosen in gathered.items()
        for site, columns in outputs.by_site(np.flatnonzero(chosen)).items()
    } | alone


def _windowed(observations: Observations, word: str) -> tuple[str, str, Mask]:
    """Splits `NAME@FIRST..LAST` into the name, the rest, and the outputs in that time."""
    is_within = np.ones(len(observations.names), bool)
    if not (found := _WINDOW.fullmatch(word)) or observations.matching(word).any():
        return word, "", is_within
    places = observation_places(observations)
    times, is_date = places["time"].to_numpy(float), places["is_date"].to_numpy(bool)
    is_within = np.isfinite(times)
    for text, sign in ((found["first"].strip(), 1), (found["last"].strip(), -1)):
        if text:
            end, is_day = _time(text, word)
            # A last day counts in full.
            compared = np.floor(times) if is_day and end.is_integer() else times
            is_within &= (is_date == is_day) & (sign * compared >= sign * end)
    return found["name"].strip() or "*", word[found.end("name") :], is_within


def _time(text: str, word: str) -> tuple[float, bool]:
    """Read as a column of the observations is; and whether it is a date."""
    table = pd.DataFrame({"time": [text], "obgnme": ["end"]}, ["end"])
    place = observation_places(Observations(table, [])).iloc[0]
    if np.isnan(place["time"]):
        raise InputError(
            f"--add: {word}: '{text}' is no time. Give a number, or a date as 2024-06-30."
        )
    return float(place["time"]), bool(place["is_date"])


def _span(observations: Observations, chosen: Mask) -> str:
    places = observation_places(observations)[chosen].dropna(subset="time")
    if places.empty:
        return "They have no times: give the observation data a column time or date."
    ends = places["time"].agg(["min", "max"])
    if places["is_date"].all():
        return "Their times are {}..{}.".format(*pd.to_datetime(ends, unit="D").dt.date)
    return "Their times are {:g}..{:g}.".format(*ends)


def expected_noise(observations: Observations, matched: Matched, otherwise: float | None) -> Floats:
    """Of each output: its `standard_deviation`, else the median of the data of its own series, else
    that of the data of its kind, else `otherwise` or NaN."""
    stated, layout = observations["standard_deviation"], matched.related.layout
    of_data = pd.Series(matched.data.sd)
    found = pd.Series(np.where(stated > 0, stated, np.nan))
    for alike in (layout.series, layout.families):
        found = found.fillna(of_data.groupby(alike).transform("median"))
    return found.fillna(np.nan if otherwise is None else otherwise).to_numpy(copy=True)


def droppable(outputs: Outputs, measured: Ints) -> Sets:
    """The sites and the groups of the data."""
    found = outputs.by_site(measured)
    groups = outputs.observations.table["obgnme"].to_numpy()[measured]
    for group, columns in _gathered(groups, measured).items():
        is_taken = group in found and not np.array_equal(found[group], columns)
        found[f"{group} (group)" if is_taken else group] = columns
    return found


def knowable(saved: Saved) -> Sets:
    """The parameter groups that vary, as columns of the prior."""
    varying = np.flatnonzero(saved.prior.sd > 0)
    return _gathered(saved.parameters.table["pargp"].to_numpy()[saved.columns[varying]], varying)


def _gathered(names: np.ndarray, columns: Ints) -> Sets:
    codes, distinct = pd.factorize(names)
    parts = np.split(columns[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(map(str, distinct), parts, strict=False))
