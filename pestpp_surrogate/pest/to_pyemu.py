"""Converts between our tables and pyEMU's objects."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .ensembles import labelled
from .observations import Observations
from .parameters import Parameters


def as_table(ensemble: Any, what: str) -> pd.DataFrame:
    """Native values with lower-case text labels, from a pyEMU ensemble, a DataFrame or a Series."""
    if getattr(ensemble, "istransformed", False) is True:
        ensemble = ensemble.copy()
        ensemble.back_transform()
    frame = getattr(ensemble, "_df", ensemble)
    if isinstance(frame, pd.Series):
        frame = frame.to_frame().T
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"{what} is a {type(frame).__name__}. Pass a DataFrame or a pyEMU ensemble."
        )
    if not all(dtype.kind in "fiu" for dtype in set(frame.dtypes)):
        frame = frame.apply(pd.to_numeric, errors="coerce")
    return labelled(frame.to_numpy(np.float64), frame.index, frame.columns, what)


def as_pst(parameters: Parameters, observations: Observations) -> Any:
    """A `pyemu.Pst` with these tables, for ensembles to refer to. pyEMU cannot read every file."""
    import pyemu

    pst = pyemu.Pst("", load=False)
    pst.parameter_data = parameters.table.assign(dercom=1)
    pst.observation_data = observations.table.copy()
    return pst
