"""The surrogate alone, in the manner of pyEMU's emulators."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, overload

import numpy as np
import pandas as pd
import pyemu

from .arrays import Floats
from .cores import serial_algebra
from .errors import InputError, SurrogateError, refuse
from .job.standalone import condition, fit_standalone, space_of
from .pest.prior import parameter_rows
from .pest.to_pyemu import as_pst, as_table
from .stored.surrogate import Saved, read_surrogate, write_surrogate


@dataclass(frozen=True)
class Posterior:
    """From a surrogate alone. Nothing here is model output."""

    parameters: pyemu.ParameterEnsemble
    predicted: pyemu.ObservationEnsemble


class Surrogate:
    """Predicts a model's outputs from its parameters. Tables have one row per realization."""

    def __init__(self, *, seed: int = 0) -> None:
        self._seed = seed
        self._state: Saved | None = None

    @property
    def fitted(self) -> bool:
        return self._state is not None

    @serial_algebra()
    def fit(
        self,
        parameters: "pd.DataFrame | pyemu.ParameterEnsemble",
        outputs: "pd.DataFrame | pyemu.ObservationEnsemble",
        *,
        prior: "pd.DataFrame | pyemu.ParameterEnsemble | None" = None,
        log: bool | Iterable[str] = False,
    ) -> "Surrogate":
        """Trains on model runs, joined by row label, and returns itself.

        Args:
            parameters: Native values. A `ParameterEnsemble` brings its transforms, bounds, groups,
                observed values and weights along.
            outputs: What the model gave for them.
            prior: More prior realizations, which need not have been run. Default: `parameters`.
            log: For a DataFrame: which parameters are log-transformed, or True for all.
        """
        self._state = fit_standalone(
            as_table(parameters, "parameters"),
            as_table(outputs, "outputs"),
            None if prior is None else as_table(prior, "prior"),
            parameters.pst if isinstance(parameters, pyemu.ParameterEnsemble) else None,
            log,
            self._seed,
        )
        return self

    @overload
    def predict(
        self,
        parameters: "pd.DataFrame | pd.Series | pyemu.ParameterEnsemble",
        *,
        return_std: Literal[False] = False,
    ) -> pd.DataFrame: ...

    @overload
    def predict(
        self,
        parameters: "pd.DataFrame | pd.Series | pyemu.ParameterEnsemble",
        *,
        return_std: Literal[True],
    ) -> tuple[pd.DataFrame, pd.DataFrame]: ...

    @serial_algebra()
    def predict(
        self,
        parameters: "pd.DataFrame | pd.Series | pyemu.ParameterEnsemble",
        *,
        return_std: bool = False,
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
        """The predicted outputs and, if asked, the standard deviation of their error."""
        saved, table = self._saved, as_table(parameters, "parameters")
        rows = parameter_rows(saved.parameters, table, "parameters")
        index = [parameters.name] if isinstance(parameters, pd.Series) else parameters.index
        mean, sd = (
            pd.DataFrame(values, index, saved.observations.names)
            for values in saved.predictor.predict(space_of(saved).values(rows))
        )
        return (mean, sd) if return_std else mean

    @serial_algebra()
    def condition(
        self,
        obsval: "Mapping[str, float] | pd.Series | None" = None,
        weight: "Mapping[str, float] | pd.Series | None" = None,
        *,
        reals: int | None = None,
        seed: int | None = None,
    ) -> Posterior:
        """Samples the posterior for new observed values or weights, with no model run.

        Observations that are not named keep the value and weight that they had. Where a weight
        changes, the noise becomes 1 / weight.
        """
        saved = self._saved
        names = saved.observations.names
        observed = _updated(saved.observations["obsval"], obsval, names, "obsval")
        weights = _updated(saved.weights, weight, names, "weight")
        refuse(names[weights < 0], "weight", "negative weights", "Use zero or more.")
        refuse(
            names[(weights > 0) & np.isnan(observed)], "obsval", "no observed value", "Give one."
        )
        if not weights.any():
            raise InputError(
                "weight: all weights are zero, so there are no data. Weight some observations."
            )
        if reals is not None and reals < 2:
            raise InputError(f"reals is {reals}. Ask for 2 or more.")
        labels, rows, predicted = condition(saved, np.nan_to_num(observed), weights, reals, seed)
        parameters = saved.parameters
        pst = as_pst(parameters, saved.observations)
        pst.observation_data["obsval"], pst.observation_data["weight"] = observed, weights
        return Posterior(
            pyemu.ParameterEnsemble(pst, pd.DataFrame(rows, labels, parameters.names)),
            pyemu.ObservationEnsemble(pst, pd.DataFrame(predicted, labels, names)),
        )

    def save(self, filename: str | os.PathLike[str]) -> None:
        """Writes one versioned archive of arrays, with no pickle."""
        write_surrogate(Path(filename), self._saved)

    @classmethod
    @serial_algebra()
    def load(cls, filename: str | os.PathLike[str]) -> "Surrogate":
        """Reads what `save` wrote, or the `CASE_kldnn.surrogate.npz` of a job."""
        return cls._of(read_surrogate(Path(filename)))

    @classmethod
    def _of(cls, saved: Saved) -> "Surrogate":
        surrogate = cls(seed=saved.seed)
        surrogate._state = saved
        return surrogate

    @property
    def _saved(self) -> Saved:
        if self._state is None:
            raise SurrogateError("this surrogate is not fitted. Call fit, or use Surrogate.load.")
        return self._state


def _updated(
    values: Floats, changes: "Mapping[str, float] | pd.Series | None", names: pd.Index, what: str
) -> Floats:
    values = values.copy()
    if changes is not None:
        given = as_table(pd.Series(changes), what).iloc[0]
        refuse(given.index.difference(names), what, "unknown observations", "Check the names.")
        refuse(given.index[~np.isfinite(given)], what, "not finite numbers", "Correct them.")
        values[names.get_indexer(given.index)] = given.to_numpy()
    return values
