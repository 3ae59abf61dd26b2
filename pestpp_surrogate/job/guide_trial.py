"""Tries the guide on the first few prior runs. If it predicts them well, no more are needed."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from ..case.case import Case
from ..inverse.history import History, Run
from ..inverse.problem import Problem
from ..surrogate.blend import Blend
from ..surrogate.guide.gains import fit_gains
from ..surrogate.transforms import Transforms

log = logging.getLogger(__name__)
_RUNS = 12
"""Enough to tie the outputs, and to find the phi factors."""
_PRIOR_DRAWS = 50
"""That stand in for the prior runs which were not made."""
_MOST_ERROR = 0.1
"""The guide's held-out error over the spread of the runs, in the mean over the data."""


def trial_runs(case: Case) -> int | None:
    """None if there is nothing to try."""
    settings = case.settings
    if case.is_trial or settings.supplied_only or not case.method.iterates:
        return None
    if case.control.options.flag("ies_drop_conflicts"):  # Few runs would drop sound data.
        return None
    batch = settings.batch or 1
    return -(-_RUNS // batch) * batch if case.guide_source.exists else None


def guide_suffices(case: Case, made: list[Run]) -> bool:
    if len(made) < _RUNS * 3 // 4:
        return False
    cleaned = case.flags.removed(np.array([run.outputs for run in made]))
    history = History(tuple(replace(r, cleaned=row) for r, row in zip(made, cleaned, strict=True)))
    if (guidance := case.guidance(history)) is None:
        return False
    data = np.flatnonzero(case.weighting.weights > 0)
    guidance, runs, none = guidance.take(data), history.training_runs(data).filled(), data < 0
    # K^-1 of a kernel that knows only the mean.
    centring, plain = np.eye(len(runs)) - 1 / len(runs), Transforms.stated(none, none, runs.outputs)
    gains = fit_gains(guidance.at(runs.values), guidance.guide.known, runs, ~none, plain, centring)[
        0
    ]
    left = np.where(gains.is_used, gains.error_with / gains.error_without.clip(1e-300), 1.0)
    if suffices := bool(left.mean() < _MOST_ERROR):
        log.info("The guide predicts these runs well, so the other prior runs are not needed.")
    return suffices


def still_in_conflict(case: Case, problem: Problem, surrogate: Blend, names: pd.Index) -> pd.Index:
    """Of these observations, those that lie 2 sd beyond a guided surrogate's prior draws too."""
    if surrogate.guide is None or names.empty:
        return names
    at, prior = case.control.observations.names.get_indexer(names), problem.prior
    rng = np.random.default_rng([problem.seed, 12])
    drawn = prior.drawn_values(rng, _PRIOR_DRAWS)
    rows, observed = surrogate.predict(drawn)[0][:, at], problem.data.observed[at]
    distance = np.maximum(rows.min(axis=0) - observed, observed - rows.max(axis=0))
    is_near = distance <= 2 * np.hypot(rows.std(axis=0), problem.data.error_sd[at])
    return names[~(is_near & surrogate.guide.gains.is_used[at])]
