"""Records each round before its runs start, so that a repeated command retraces the same job."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..archive import load_tree, save_tree
from ..arrays import Floats, Ints, Mask
from ..inverse.plan import Plan, Step
from ..runs.fingerprint import digest
from ..surrogate.emulator import Validation
from .case import Case


@dataclass(frozen=True)
class Proposal:
    """Conditioned realizations, with what the surrogate said of them before they were run."""

    latent: Floats
    converged: Mask
    predicted: Floats
    predicted_sd: Floats
    validation: Validation
    """In units of the noise."""
    outside: float
    """The share that lies outside the range of the training runs."""
    warm_start: Any = None


@dataclass(frozen=True)
class Round:
    kind: str
    places: Ints
    runs: int
    """How many of `places`, from the first, are to have real output."""
    budget: int
    later: Plan
    """What was planned to follow, under that budget."""
    proposal: Proposal | None = None
    inherited: list[str] = field(default_factory=list)
    """In round 0: the keys of the runs that other jobs had left in the store."""

    def positions(self, places: Ints) -> list[int]:
        """Where these places stand in `places`, and so in the proposal."""
        position = {place: at for at, place in enumerate(self.places.tolist())}
        return [position[place] for place in places.tolist()]


class Journal:
    def __init__(self, store_folder: Path, job: str) -> None:
        self._folder = store_folder / "rounds" / job

    def __len__(self) -> int:
        return sum(1 for _ in self._folder.glob("*.npz"))

    def read(self, number: int) -> Round:
        classes: list[type] = [Round, Proposal, Plan, Step, Validation]
        if number:
            from ..surrogate.focused import WARM_START_CLASSES

            classes += WARM_START_CLASSES
        found: Round = load_tree(self._folder / f"{number}.npz", "round", classes)
        return found

    def write(self, number: int, entry: Round) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        save_tree(self._folder / f"{number}.npz", "round", entry)


def job_key(case: Case) -> str:
    """A digest of all that shapes the rounds. A larger budget continues `auto`, so it is left out.

    Computed numbers enter rounded, since their last bits differ between machines.
    """
    settings, prior, noise, control = case.settings, case.prior, case.noise, case.control
    options, observations = control.options, control.observations
    computed = [
        prior.rows[:, :: -(-prior.rows.shape[1] // 10_000)],
        prior.space.expansion.sd,
        *noise.rows.values(),
    ]
    return digest(
        settings.model_dump(
            include={
                "method",
                "reals",
                "model_error_variance",
                "measurements",
                "transforms",
                "paper",
            },
            exclude_defaults=True,
        ),
        None if settings.method == "auto" and not case.is_trial else case.budget()[0],
        [prior.seed, prior.labels, prior.size, prior.space.clipped, case.reused.labels],
        [options.stated.get(key) for key in _SHAPING_OPTIONS],
        [control.parameters.table["pargp"].tolist(), observations.table["obgnme"].tolist()],
        *control.parameters.bounds,
        control.parameters.is_log,
        *observations.satisfying(observations["obsval"]),
        observations.flagged("drop_violations"),
        case.weighting.weights,
        [factor for _, factor in case.weighting.factors],
        *(values.astype(np.float32) for values in (*computed, *case.reused.outputs)),
    )[:16]


_SHAPING_OPTIONS = (
    "ies_bad_phi",
    "ies_bad_phi_sigma",
    "ies_drop_conflicts",
    "ies_pdc_sigma_distance",
)
