"""Limits how much of the model's error excuses a miss, so that the user's priorities stand.

The error is learned as it is. The likelihood then allows less of it wherever the user's weight is
above the usual one, and wherever it rests on few data.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ..linearization import Residuals
from .residual_distribution import ErrorCovariance

_BY_CHANCE = 2.0
"""The mean square of a site's misses, in units of the noise, that calls for no closer fit."""
_PRIOR_DATA = 4.0
"""The log of a kind's error is shrunk towards none, as by so many data that fit their noise."""


def excused(error: ErrorCovariance, families: Ints, priority: Floats) -> ErrorCovariance:
    """The part of an `error` that joins the likelihood. `priority` is (data,).

    A datum with p times the usual weight is allowed its kind's usual error over p, or its own
    error if that is less. Phi then keeps the balance that the user gave it.
    """
    variance = error.variance.clip(1e-300)
    of_kind = pd.Series(variance).groupby(families)
    usual, count = (of_kind.transform(name).to_numpy() for name in ("median", "size"))
    shrunk = np.expm1(np.log1p(usual) * count / (count + _PRIOR_DATA)) / usual
    return error * (shrunk * np.minimum(np.maximum(usual / variance, 1.0) / priority**2, 1.0))


def closer_where_missed(
    residuals: Residuals, allowed: ErrorCovariance, series: Ints, priority: Floats
) -> ErrorCovariance:
    """A site that the prior holds further from its data than their noise gets the whole weight
    that its priority asks for. The noise that is drawn stays as it is, and keeps its spread."""
    values = residuals.values[:, None]
    misses = (values - residuals.distribution(allowed).explained(values))[:, 0]
    is_missed = pd.Series(misses**2).groupby(series).transform("mean").to_numpy() > _BY_CHANCE
    return replace(allowed, white=allowed.white - is_missed * (1 - priority**-2.0))
