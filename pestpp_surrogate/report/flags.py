"""Keeps the values that stand for a dry cell or a gap out of plots and statistics."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from ..runs.screening import without_nonsense

_SMALLEST_FLAG = 888.0
"""A smaller measurement is believed, however far it lies from every run."""


def without_flagged_outputs(outputs: Floats, obsval: Floats, declared: Sequence[float]) -> Floats:
    """Every output is judged by its runs alone, as a forecast is, since obsval may be a flag."""
    outputs = np.where(np.isin(outputs, declared), np.nan, outputs)
    return without_nonsense(outputs, obsval, np.zeros(len(obsval), bool))


def without_flagged_obsval(
    obsval: Floats, ensembles: list[Floats], declared: Sequence[float]
) -> Floats:
    """A flag is what would be one if a run had written it."""
    large = np.flatnonzero(np.abs(obsval) >= _SMALLEST_FLAG)
    rows = np.vstack([obsval[large], *(outputs[:, large] for outputs in ensembles)])
    found = np.where(np.isin(obsval, declared), np.nan, obsval)
    found[large] = without_flagged_outputs(rows, np.zeros(len(large)), declared)[0]
    return found
