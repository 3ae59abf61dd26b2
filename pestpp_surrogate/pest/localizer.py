"""What `ies_localizer` takes out of the problem.

Most of a localizer only filters sampling noise out of the smoother's update. But pestpp-ies never
adjusts a parameter that the matrix links to no observation, and never fits an observation that it
links to no parameter.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Mask
from ..errors import InputError, noted
from ..text import locate
from .control import ControlFile
from .matrices import read_matrix

_NOT_APPLYING = "Option ies_localizer does not apply"


@dataclass(frozen=True)
class Unlinked:
    parameters: Mask
    """Over all parameters: the adjustable ones that no weighted observation may move."""
    observations: Mask
    """Over all observations: the weighted ones that may move no adjustable parameter."""
    notes: list[str]


def read_unlinked(control: ControlFile) -> Unlinked:
    """Nothing is unlinked without a localizer, or by one that cannot be used."""
    parameters, observations = control.parameters, control.observations
    is_adjustable = parameters.table["partrans"].isin(("log", "none")).to_numpy()
    is_weighted = observations["weight"] > 0
    nothing = np.zeros_like(is_adjustable), np.zeros_like(is_weighted)
    name = control.options.text("ies_localizer")
    if not name:
        return Unlinked(*nothing, [])
    try:
        matrix = read_matrix(locate(control.folder, name))
    except InputError as error:
        return Unlinked(*nothing, [f"{_NOT_APPLYING}: {error}"])

    rows = _listed_as(matrix.rows, observations.table["obgnme"])
    columns = _listed_as(matrix.columns, parameters.table["pargp"])
    links = abs(matrix.values)
    live_rows = np.isin(np.arange(len(matrix.rows)), rows[is_weighted]).astype(float)
    live_columns = np.isin(np.arange(len(matrix.columns)), columns[is_adjustable]).astype(float)
    fitted = is_weighted & np.isin(rows, np.flatnonzero(links @ live_columns))
    adjusted = is_adjustable & np.isin(columns, np.flatnonzero(live_rows @ links))
    if not fitted.any():
        why = f"{name} links no weighted observation, as a row, to an adjustable parameter."
        return Unlinked(*nothing, [f"{_NOT_APPLYING}: {why}"])

    unadjusted, unfitted = is_adjustable & ~adjusted, is_weighted & ~fitted
    notes = [
        *noted(
            f"Observations that get weight 0, since {name} links them to no parameter",
            observations.names[unfitted],
        ),
        *noted(
            f"Parameters that keep their prior values, since {name} links them to no observation",
            parameters.names[unadjusted],
        ),
    ]
    scope = " beyond what it leaves out" if notes else ""
    notes.append(f"{_NOT_APPLYING}{scope}: we find our own localization.")
    return Unlinked(unadjusted, unfitted, notes)


def _listed_as(listed: list[str], groups: pd.Series) -> np.ndarray:
    """For each name, its position in `listed` or else that of its group; -1 if neither is there."""
    positions = pd.Series(np.arange(len(listed)), listed)
    positions = positions[~positions.index.duplicated()]
    own, of_group = groups.index.to_series().map(positions), groups.map(positions)
    return own.fillna(of_group).fillna(-1).to_numpy(int)
