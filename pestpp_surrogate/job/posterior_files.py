"""Reads a finished job's posterior back from its result files, for the commands that follow it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import InputError
from ..pest.ensembles import read_ensemble
from ..pest.result_sets import ensemble_files, is_unfinished, refuse_replaced
from ..pest.tables import read_rows
from ..settings import ours

RUN, NOT_RUN, UNTESTED = "run", "not run", "untested"
"""The status of a realization in `CASE_kldnn.realizations.csv`."""
_ROUNDING = 1e-5
"""Of a value that has been through a file of pestpp-ies, with its six digits."""


@dataclass(frozen=True)
class PosteriorFiles:
    path: Path
    """Of the parameters."""
    parameters: pd.DataFrame
    outputs: pd.DataFrame
    """Real model output, of the realizations that were run."""
    forecasts: pd.DataFrame
    """The forecast ensemble; empty unless it is made of these runs."""

    def paired(self, ensemble: pd.DataFrame) -> pd.Index:
        """The realizations of `ensemble` that were run here. Other ensembles have the same labels,
        so every parameter that varies must have the same value too."""
        labels = ensemble.index.intersection(self.outputs.index)
        names = self.parameters.columns[np.ptp(self.parameters.to_numpy(), axis=0) > 0]
        names = names.intersection(ensemble.columns)
        own, other = (table.loc[labels, names] for table in (self.parameters, ensemble))
        is_same = np.isclose(other, own, rtol=_ROUNDING, atol=0).all(axis=1)
        return labels[is_same & bool(len(names))]


def read_posterior(case: Path) -> PosteriorFiles | None:
    """None if no job has ended with a posterior."""
    parameters, outputs = (ensemble_files(ours(case), kind) for kind in ("par", "obs"))
    if not (last := max(parameters, default=0)) or is_unfinished(case):
        return None
    paths = (ours(case, f".forecasts.{ending}") for ending in ("csv", "jcb", "bin"))
    return _read(parameters[last], outputs.get(last), next(filter(Path.exists, paths), None))


def untested_labels(case: Path) -> list[str]:
    if not (path := ours(case, ".realizations.csv")).exists():
        return []
    return [
        row.cells[0].lstrip("'").lower()
        for row in read_rows(path)
        if row.cells[-1].lower() == UNTESTED
    ]


def needed_posterior(case: Path, otherwise: str = "") -> PosteriorFiles:
    refuse_replaced(case)
    if (posterior := read_posterior(case)) is None:
        raise InputError(f"{case}: has no posterior yet. Run the main job to its end{otherwise}.")
    return posterior


def scenario_posterior(scenario: Path) -> PosteriorFiles:
    paths = [ours(scenario, f".scenario.{kind}.csv") for kind in ("par", "obs", "forecasts")]
    if not all(path.exists() for path in paths):
        raise InputError(f"{scenario}: has no results yet. Run the command scenario on it first.")
    return _read(*paths)


def _read(parameters: Path, outputs: Path | None, forecasts: Path | None) -> PosteriorFiles:
    real, rows = (read_ensemble(path) if path else pd.DataFrame() for path in (outputs, forecasts))
    # With few real runs, a forecast ensemble is made of the surrogate's predictions.
    is_real = {label.rpartition("_e")[0] for label in rows.index} == set(real.index)
    return PosteriorFiles(
        parameters, read_ensemble(parameters), real, rows if is_real else pd.DataFrame()
    )
