"""Whether two runs of the same parameters gave the same outputs, for all that matters."""

import warnings

import numpy as np

from ...arrays import Floats
from ..rules import Rules
from ..store.run_store import RunStore

_OF_NOISE, _OF_SPREAD = 0.1, 0.01
"""A difference matters beyond either share: of 1 / weight, or of the spread between runs."""
_LAST_DIGIT = 2e-6
"""Of an output's size: another processor may round the last printed digit the other way."""
_SPREAD_RUNS = 50


class Tolerance:
    def __init__(self, store: RunStore, rules: Rules) -> None:
        self._store, self._rules = store, rules

    def distance(self, one: Floats, other: Floats) -> float:
        """In tolerances, so up to 1 is the same.

        Each datum and named forecast counts. The others count by their median, since some may be
        a run time or a mass balance error.
        """
        if np.array_equal(one, other, equal_nan=True):
            return 0.0
        with np.errstate(all="ignore"):
            ratios = np.abs(one - other) / self._limits(np.fmax(np.abs(one), np.abs(other)))
        ratios[np.isnan(ratios)] = np.inf
        ratios[(one == other) | (np.isnan(one) & np.isnan(other))] = 0.0
        counts = self._rules.weighted | self._rules.is_forecast
        rest = np.sort(ratios[~counts])
        typical = rest[(len(rest) - 1) // 2] if len(rest) > 2 or not counts.any() else 0.0
        return float(max(ratios[counts].max(initial=0.0), typical))

    def _limits(self, sizes: Floats) -> Floats:
        outputs = [run.outputs for run in self._store.runs if run.outputs is not None]
        spread = np.zeros(len(sizes))
        if outputs:
            with warnings.catch_warnings(action="ignore"):  # An output may be NaN in every run.
                quartiles = np.nanpercentile(outputs[:_SPREAD_RUNS], [25, 75], axis=0)
            spread = np.nan_to_num(quartiles[1] - quartiles[0])
        of_spread = np.maximum(_OF_SPREAD * spread, 10 * _LAST_DIGIT * sizes)
        return np.maximum(
            np.minimum(_OF_NOISE / self._rules.weights, of_spread), _LAST_DIGIT * sizes
        )
