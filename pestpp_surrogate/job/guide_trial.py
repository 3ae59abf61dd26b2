"""Tries the guide on the first few prior runs. If it predicts them well, no more are needed."""

import logging
from dataclasses import replace

import numpy as np

from ..case.case import Case
from ..inverse.history import History, Run
from ..surrogate.guide.gains import fit_gains
from ..surrogate.transforms import Transforms

log = logging.getLogger(__name__)
_RUNS = 12
"""Enough to tie the outputs, and to find the conflicts and the phi factors."""
_MOST_ERROR = 0.1
"""The guide's held-out error over the spread of the runs, in the mean over the data."""


def trial_runs(case: Case) -> int | None:
    """None if there is nothing to try."""
    settings = case.settings
    if case.is_trial or settings.supplied_only or not case.method.iterates:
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
