"""Gives a scenario the job's own draws of the model's error, so that it cancels between the two."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Floats, evenly, in_parts
from .table import ForecastEnsemble

_LEAST_CORRELATION = 0.5
"""Of two outputs' errors over some 200 rows; chance alone stays below it."""
_MOST_COMPARED = 2000


def with_errors_of_job(
    ensemble: ForecastEnsemble, job_rows: pd.DataFrame, job_runs: pd.DataFrame
) -> ForecastEnsemble:
    """Common random numbers: wherever the job has the same row and output,

        scenario row = job's row + (scenario run - job's run).

    `job_rows` is the job's forecast ensemble, and `job_runs` its real output for the realizations
    that are paired. All other values keep the scenario's own draws.
    """
    runs = np.tile(ensemble.runs, (len(ensemble.rows) // len(ensemble.runs), 1))
    realizations = [label.rpartition("_e")[0] for label in ensemble.labels]
    base_rows = job_rows.reindex(index=ensemble.labels, columns=ensemble.names).to_numpy()
    base_runs = job_runs.reindex(index=realizations, columns=ensemble.names).to_numpy()
    own, errors = np.nan_to_num(ensemble.rows - runs), base_rows - base_runs
    is_shared = np.isfinite(errors).any(axis=0)
    errors = np.where(np.isfinite(errors), errors, own)
    if is_shared.any():
        shift = (errors - own)[:, is_shared]
        errors[:, ~is_shared] += _regressed(own[:, ~is_shared], own[:, is_shared], shift)

    # A flow that the scenario takes to zero, or nearly, cannot carry the error of a larger one.
    rows = runs + errors
    crosses = ensemble.signs * rows < 0
    is_stopped = (ensemble.signs != 0) & (runs == 0) & (base_runs != 0)
    rows = np.where(is_stopped, 0.0, np.where(crosses, ensemble.rows, rows))
    lowest, highest = np.broadcast_to(ensemble.bounds, (2, len(ensemble.names)))
    rows = np.where((rows < lowest) | (rows > highest), ensemble.rows, rows)
    return replace(ensemble, rows=rows, has_error=ensemble.has_error or bool(errors.any()))


def _regressed(own: Floats, shared: Floats, shift: Floats) -> Floats:
    """How far the errors of the scenario's `own` outputs (rows, outputs) move when the `shared`
    ones (rows, shared outputs) move by `shift`. Each is regressed on its best correlate, so that a
    series which the scenario extends has no jump in its error."""
    kept = evenly(np.arange(shared.shape[1]), _MOST_COMPARED)
    own, shared = own - own.mean(axis=0), (shared - shared.mean(axis=0))[:, kept]
    own_size, size = (np.linalg.norm(errors, axis=0).clip(1e-150) for errors in (own, shared))
    moved = np.zeros_like(own)
    for part in in_parts(own.shape[1], _MOST_COMPARED):
        correlations = (own[:, part] / own_size[part]).T @ (shared / size)
        best = np.abs(correlations).argmax(axis=1)
        correlation = correlations[np.arange(len(best)), best]
        correlation[np.abs(correlation) < _LEAST_CORRELATION] = 0.0
        moved[:, part] = shift[:, kept[best]] * correlation * own_size[part] / size[best]
    return moved
