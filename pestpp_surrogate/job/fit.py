"""Sets the posterior's real phi against the phi that noise and model error would give."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..case.case import Case
from ..inverse.evidence import real_and_predicted
from ..inverse.likelihood import MISSING_MISFIT
from ..inverse.problem import Problem
from ..inverse.rounds import Iteration
from ..report.checks import RealFit
from ..report.error_report import ErrorReport
from .prior_runs import PriorRuns

_ALIKE = 1.1
"""A phi this many times another is 5% more in rmse, which no modeller would call worse."""
_FAR_BELOW, _FEWEST_FOR_FAR_BELOW = 0.3, 20
"""Twenty observations or more give this share of their expected phi less than once in 500."""


@dataclass(frozen=True)
class Fits:
    """Missing values, simulated or observed, are in none of them."""

    whole: RealFit
    without_outliers: RealFit
    """One blunder would outweigh all else, in the real phi and in the expected one alike."""
    equalities: RealFit
    """Without outliers. An inequality that is met adds nothing to phi."""
    expected_by_group: dict[str, float]
    """With the control file's weights."""
    has_gaps: bool

    def facts(self) -> dict[str, str]:
        if np.isnan(self.whole.real):
            return {}
        return {
            "Phi": f"median {self.whole.real:.4g} in the real model"
            + ", without missing values" * self.has_gaps
            + f"; noise and model error alone would give {self.whole.expected:.4g}"
        }

    def notes(self) -> list[str]:
        fit = self.equalities
        if fit.real < _FAR_BELOW * fit.of_noise and fit.observations >= _FEWEST_FOR_FAR_BELOW:
            return [
                "Phi is far below what the noise would give. If the noise is overstated, the data "
                "could narrow the posterior more: state their standard_deviation."
            ]
        return []


def measure_fit(
    case: Case, problem: Problem, prior: PriorRuns, last: Iteration, errors: ErrorReport
) -> Fits:
    data, weighted, table = problem.data, problem.data.weighted, errors.table
    history, observations = last.outcome.history, case.control.observations
    assert last.delivery is not None
    delivered = history.outputs(last.delivery.runs[last.delivery.runs >= 0], weighted)
    real, predicted, _ = real_and_predicted(problem, last)
    every_run = history.outputs(range(len(history)), weighted)
    iterations = np.array([run.iteration for run in history.runs])
    # Noise that is stated is in the data, even if the likelihood does not allow for it.
    noise_sd, sd = np.maximum(
        table[["noise_sd", "total_sd"]].T.to_numpy(), case.noise.stated_sd[weighted]
    )
    error, start = last.round.proposal.model_error, _starting_run(case, prior)[:, weighted]
    allowed = error.covariance.variance if error.covariance else 1.0
    sought_sd = np.clip(data.error_sd[weighted] * np.sqrt(allowed), noise_sd, sd)
    explained = table.index[table["total_sd"] > table["noise_sd"]]
    columns = observations.take(weighted)
    # A missing value misses by as much as in the likelihood, unless its observation is excluded.
    miss = np.sqrt(MISSING_MISFIT) * data.error_sd[weighted]
    miss[np.r_[error.absent, error.met_if_missing]] = 0.0
    for_missing = columns["obsval"] + miss

    def fit(weights: Floats) -> RealFit:
        def phi(outputs: Floats) -> pd.Series:
            filled = np.where(np.isnan(outputs), for_missing, outputs)
            return pd.Series(
                columns.squares(filled, columns["obsval"], weights[weighted]).sum(axis=1)
            )

        by_iteration = phi(every_run).groupby(iterations).agg(["median", "size"])
        of_noise = float(np.sum((noise_sd * weights[weighted]) ** 2))
        return RealFit(
            real=phi(delivered).median(),
            worse_than_start=(phi(delivered) > _ALIKE * phi(start)[0] + of_noise).mean()
            if len(start)
            else np.nan,
            before_last=by_iteration["median"].shift().iloc[-1],
            sought=float(np.sum((sought_sd * weights[weighted]) ** 2)),
            lost=len(np.setdiff1d(error.absent, error.met_if_missing)),
            expected=float(np.sum((sd * weights[weighted]) ** 2)),
            of_noise=of_noise,
            best_earlier=by_iteration["median"][by_iteration["size"] >= 10].min(),
            last_real=phi(real).median(),
            last_predicted=phi(predicted).median(),
            observations=int(np.count_nonzero(weights[weighted])),
            gross_conflicts=len(prior.gross_conflicts.difference(explained)),
        )

    without_outliers = prior.weights.copy()
    without_outliers[weighted[table["not_believed"] != ""]] = 0.0
    equalities = without_outliers * (np.isnan(data.lower) & np.isnan(data.upper))
    squares = pd.Series((sd * observations["weight"][weighted]) ** 2)
    by_group = squares.groupby(table["group"].to_numpy()).sum()
    expected = {str(group): float(phi) for group, phi in by_group.items()}
    has_gaps = bool(np.isnan(delivered).any() or prior.is_unmeasured.any())
    return Fits(fit(prior.weights), fit(without_outliers), fit(equalities), expected, has_gaps)


def residuals_by_stage(case: Case, prior: PriorRuns, posterior: Floats) -> dict[str, Floats]:
    """Simulated less measured, of the real runs: (runs, fitted observations)."""
    observations, is_fitted = case.control.observations, prior.fitted_weights > 0
    own = [run.cleaned for run in prior.history.runs if run.is_prior]
    stages = {
        "starting values": _starting_run(case, prior),
        "prior": np.reshape(own, (-1, len(is_fitted))),
        "posterior": posterior,
    }
    return {
        stage: observations.residuals(rows, observations["obsval"])[:, is_fitted]
        for stage, rows in stages.items()
        if len(rows)
    }


def _starting_run(case: Case, prior: PriorRuns) -> Floats:
    """The outputs of `base` as one row; no row if it was not run."""
    runs = [
        r.cleaned for r in prior.history.runs if r.is_prior and r.realization == case.prior.base
    ]
    return np.reshape(runs[:1], (-1, len(prior.weights)))
