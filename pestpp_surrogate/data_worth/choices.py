"""Turns the user's words into the forecasts, and into the things to add, drop or know."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..errors import InputError, refuse, some
from ..pest.control import ControlFile, forecast_names
from ..pest.observations import Observations
from ..stored.surrogate import Saved
from .uncertainty import Matched

Sets = dict[str, Ints]
"""Columns, by the name that the table gives them."""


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
    named, names = outputs.named(words, "--add"), outputs.observations.names
    refuse(
        (word for word, chosen in zip(words, named, strict=True) if not (chosen & is_free).any()),
        "--add",
        "these are data already",
        "Name outputs with a weight of zero.",
    )
    alone, gathered = {}, np.zeros(len(names), bool)
    for word, chosen in zip(words, named, strict=True):
        name, chosen = word.strip().lower(), chosen & is_free
        if name in names and chosen.sum() == 1:
            alone[name] = np.flatnonzero(chosen)
        else:
            gathered |= chosen & ~is_forecast if (chosen & ~is_forecast).any() else chosen
    return outputs.by_site(np.flatnonzero(gathered)) | alone


def expected_noise(observations: Observations, matched: Matched, otherwise: float | None) -> Floats:
    """Of each output: its `standard_deviation`, else the median of the data of its own series, else
    that of the data of its kind, else `otherwise` or NaN."""
    stated, layout = observations["standard_deviation"], matched.kin.layout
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
