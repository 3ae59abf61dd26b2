"""Sets the posterior's real phi against the phi that noise and model error would give."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..case.case import Case
from ..inverse.evidence import real_and_predicted
from ..inverse.problem import Problem
from ..inverse.rounds import Iteration
from ..pest.results import Ensemble
from ..report.checks import Fit
from ..report.model_error import ErrorReport
from .prior_runs import PriorRuns
from .result_files import phi_of

_FAR_BELOW, _FEWEST_FOR_FAR_BELOW = 0.3, 20
"""Twenty observations or more give this share of their expected phi less than once in 500."""


@dataclass(frozen=True)
class Fits:
    whole: Fit
    believed: Fit
    """One blunder would outweigh all else, in the real phi and in the expected one alike."""
    equalities: Fit
    """Of the believed data. An inequality that is met adds nothing to phi."""
    expected_by_group: dict[str, float]
    """With the control file's weights."""

    def facts(self) -> dict[str, str]:
        if np.isnan(self.whole.real):
            return {}
        return {
            "Phi": f"median {self.whole.real:.4g} in the real model; noise and model error alone "
            f"would give {self.whole.expected:.4g}"
        }

    def notes(self) -> list[str]:
        fit = self.equalities
        if fit.real < _FAR_BELOW * fit.expected and fit.observations >= _FEWEST_FOR_FAR_BELOW:
            return [
                "Phi is far below what the noise would give. If the noise is overstated, the data "
                "could narrow the posterior more: state their standard_deviation."
            ]
        return []


def measure_fit(
    case: Case,
    problem: Problem,
    prior: PriorRuns,
    last: Iteration,
    ensemble: Ensemble,
    errors: ErrorReport,
) -> Fits:
    data, weighted, table = problem.data, problem.data.weighted, errors.table
    real, predicted, _ = real_and_predicted(problem, last)
    # Noise that is stated is in the data, even if the likelihood does not allow for it.
    sd = np.maximum(table["total_sd"].to_numpy(), case.noise.stated_sd[weighted])
    explained = table.index[table["total_sd"] > table["noise_sd"]]

    def median_phi(outputs: Floats, weights: Floats) -> float:
        whole = np.zeros((len(outputs), len(weights)))
        whole[:, weighted] = outputs
        return float(np.median(phi_of(case, weights, whole))) if len(outputs) else np.nan

    def fit(weights: Floats) -> Fit:
        return Fit(
            median_phi(ensemble.outputs[:, weighted], weights),
            float(np.sum((sd * weights[weighted]) ** 2)),
            median_phi(real, weights),
            median_phi(predicted, weights),
            int(np.count_nonzero(weights)),
            len(prior.gross_conflicts.difference(explained)),
        )

    believed = prior.weights.copy()
    believed[weighted[table["not_believed"] != ""]] = 0.0
    equalities = believed * (np.isnan(data.lower) & np.isnan(data.upper))
    squares = pd.Series((sd * case.control.observations["weight"][weighted]) ** 2)
    by_group = squares.groupby(table["group"].to_numpy()).sum()
    expected = {str(group): float(phi) for group, phi in by_group.items()}
    return Fits(fit(prior.weights), fit(believed), fit(equalities), expected)
