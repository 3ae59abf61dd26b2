"""Puts what the setting `observations` says of kinds, sites, times and places into their
columns."""

from dataclasses import replace

import numpy as np

from ..errors import Faults
from ..settings import Settings
from .control import ControlFile
from .places import TIME_COLUMNS, unread_times


def with_descriptions(
    control: ControlFile, settings: Settings, *, strict: bool = True
) -> ControlFile:
    """Where patterns overlap, the last one counts. Unless `strict`, one may match nothing."""
    if not settings.observations:
        return control
    faults, observations = Faults(), control.observations
    table = observations.table.copy()
    for pattern, described in settings.observations.items():
        chosen, where = observations.matching(pattern), f"setting observations: '{pattern}'"
        if strict and not chosen.any():
            faults.add(f"{where} matches no observation or group. Correct it.")
        for key, value in described.model_dump(exclude_none=True).items():
            if key == "time" and unread_times(key, [str(value)]):
                faults.add(f"{where} has the time '{value}'. Write a number, or 2024-12-31.")
            present = [column for column in TIME_COLUMNS if column in table and key == "time"]
            for column in present or [key]:
                table[column] = np.where(chosen, str(value), table.get(column, "")).astype(object)
    faults.stop_if_any()
    return replace(control, observations=replace(observations, table=table))
