"""The usable runs of a job so far, and where each realization stands."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats, Ints
from ..inverse.problem import Standing
from ..surrogate.emulator import Runs, training_rows

_FEWEST_RECENT = 20


@dataclass(frozen=True)
class Entry:
    place: int
    """Of the realization in the pool; runs from elsewhere get numbers beyond it."""
    iteration: int
    latent: Floats
    outputs: Floats
    """As the model gave them."""
    cleaned: Floats
    """With NaN for nonsense."""


@dataclass
class History:
    entries: list[Entry] = field(default_factory=list)
    kept: dict[int, int] = field(default_factory=dict)
    """For each place, the entry of its best run in this job."""
    reach: dict[int, float] = field(default_factory=dict)
    steps: list[tuple[int, int]] = field(default_factory=list)
    dropped: set[int] = field(default_factory=set)
    mixed: bool = False
    """Whether iteration 0 holds more than prior runs. It is then sorted, with the best fit last."""

    def add(self, entry: Entry) -> int:
        self.entries.append(entry)
        return len(self.entries) - 1

    def is_conditioned(self, place: int) -> bool:
        return place in self.kept and self.entries[self.kept[place]].iteration > 0

    def runs(self, columns: Ints) -> Runs:
        """Nonsense in an unweighted output is replaced by that output's median."""
        outputs = np.array([entry.cleaned[columns] for entry in self.entries]).reshape(
            -1, len(columns)
        )
        for column in np.flatnonzero(np.isnan(outputs).any(axis=0)):
            missing = np.isnan(outputs[:, column])
            outputs[missing, column] = (
                0.0 if missing.all() else np.median(outputs[~missing, column])
            )
        iteration = np.array([entry.iteration for entry in self.entries], int)
        last_two = np.sum((iteration > 0) & (iteration >= iteration.max(initial=0) - 1))
        count = max(last_two or len(self.entries) // (2 if self.mixed else 1), _FEWEST_RECENT)
        return Runs(
            np.array([entry.latent for entry in self.entries]),
            outputs,
            np.array([entry.place for entry in self.entries], int),
            np.arange(len(self.entries)) >= len(self.entries) - count,
        )

    def standing(self, places: Ints) -> Standing:
        row_of = {entry: row for row, entry in enumerate(training_rows(len(self.entries)).tolist())}
        kept = [
            row_of.get(self.kept[p], -1) if self.is_conditioned(p) else -1 for p in places.tolist()
        ]
        steps = [
            [row_of[entry] for entry in step] for step in self.steps if row_of.keys() >= {*step}
        ]
        reach = [self.reach.get(place, 1.0) for place in places.tolist()]
        return Standing(np.array(kept), np.array(reach), np.array(steps, int).reshape(-1, 2))
