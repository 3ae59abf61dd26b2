"""All that a comparison is about, loaded once for the table, the figures and the page."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..errors import InputError
from ..pest.control import ControlFile
from ..pest.descriptions import with_descriptions
from ..pest.flags import Flags
from ..pest.kinds import observation_kinds
from ..pest.places import observation_places
from ..pest.result_sets import is_unfinished
from ..pest.validation import held_back
from ..settings import Settings
from .held_back import measurement_noise, validation_findings, validation_table
from .residuals import kinds_of_data, residual_statistics
from .score_tables import findings, forecast_table, group_table, summary_table
from .sides import OURS, Side, Truth, expected_phi, load_sides


@dataclass(frozen=True)
class Compared:
    control: ControlFile
    sides: list[Side]
    obsval: Floats
    """NaN in place of a flag."""
    is_held_back: Mask
    truth: Truth | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def ours(self) -> Side | None:
        return next((side for side in self.sides if side.name == OURS), None)

    @cached_property
    def table(self) -> pd.DataFrame:
        return summary_table(self.control, self.sides, self.truth)

    @cached_property
    def parameter_groups(self) -> pd.DataFrame:
        return group_table(self.control, self.sides)

    @cached_property
    def kinds(self) -> dict[str, Ints]:
        return kinds_of_data(self.control.observations, self.obsval, self._kind_of)

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """Residual statistics, by kind of data and side."""
        rows = {
            (kind, side.name): residual_statistics(self.control.observations, self.obsval, side, at)
            for kind, at in self.kinds.items()
            for side in self.sides
            if len(side.outputs)
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    @cached_property
    def truth_scores(self) -> pd.DataFrame:
        return forecast_table(self.control, self.sides, self.truth)

    @cached_property
    def validation_scores(self) -> pd.DataFrame:
        """By kind."""
        return self._validation(self._kind_of).rename_axis("kind")

    @property
    def validation_by_group(self) -> pd.DataFrame:
        return self._validation(self.control.observations.table["obgnme"].to_numpy())

    def _validation(self, labels: np.ndarray) -> pd.DataFrame:
        measured = np.where(self.is_held_back, self.obsval, np.nan)
        noise_sd = measurement_noise(self.control.observations, self._kind_of)
        return validation_table(labels, self.sides, measured, noise_sd)

    @cached_property
    def _kind_of(self) -> np.ndarray:
        observations = self.control.observations
        return observation_kinds(observations.table, observation_places(observations))

    @cached_property
    def warnings(self) -> list[str]:
        """What must be known before the verdict is read."""
        if is_unfinished(self.control.path):
            return [f"The job of {OURS} has not ended: what follows is no posterior yet."]
        return []

    @cached_property
    def findings(self) -> list[str]:
        expected = float(expected_phi(self.control, self.sides).sum())
        return [
            *findings(self.table, self.sides, expected),
            *validation_findings(self.validation_scores),
            *self.notes,
        ]


def load_compared(
    control: ControlFile,
    settings: Settings,
    *,
    truth: Truth | None = None,
    ies_folder: Path | None = None,
    with_ies: bool = True,
) -> Compared:
    control = with_descriptions(control, settings)
    is_held_back = held_back(control.observations, settings.validation)
    sides = load_sides(control, ies_folder, settings=settings, with_ies=with_ies)
    obsval, runs = control.observations["obsval"], np.vstack([side.outputs for side in sides])
    obsval = np.where(Flags(control.observations, settings).of_obsval(obsval, runs), np.nan, obsval)
    return Compared(control, sides, obsval, is_held_back, truth)


def compared_job(control: ControlFile, settings: Settings) -> Compared:
    """The results of pestpp-ies may be those of an earlier form of the case."""
    try:
        return load_compared(control, settings)
    except InputError as error:
        note = f"The results of pestpp-ies are not shown. {error.faults[0]}"
        return replace(load_compared(control, settings, with_ies=False), notes=[note])
