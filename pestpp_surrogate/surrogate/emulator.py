"""What the inversion needs of a trained surrogate, and the runs it is trained on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..errors import SurrogateError
from .expansion import Expansion

FEWEST_RUNS = 5
FOLDS, NETWORK_INPUTS, NETWORK_WIDTH = 4, 128, 64
"""The networks of `auto`: one per fold of the runs."""
_WILD_RATIO = 2.5
_LATEST_RUNS, _OLDER_RUNS = 1200, 800

Linearization = Callable[[Floats], tuple[Any, Any]]
"""From each member's move (members, directions) to its eta and d eta / d move, as tensors."""


@dataclass(frozen=True)
class Runs:
    """Successful model runs, oldest first."""

    latent: Floats
    outputs: Floats
    lineage: Ints
    """Runs of one realization share a number, and are held out together."""
    recent: Mask
    """The runs that lie nearest the posterior, by which the error is judged."""

    def __len__(self) -> int:
        return len(self.latent)

    @property
    def are_concentrated(self) -> bool:
        """False for prior runs alone. An odd one among those may be the one nearest the data."""
        return not self.recent.all()

    def take(self, rows: np.ndarray | slice) -> "Runs":
        return Runs(self.latent[rows], self.outputs[rows], self.lineage[rows], self.recent[rows])


@dataclass(frozen=True)
class Directions:
    """Orthonormal latent directions in which members may move; None stands for all of them."""

    rows: Floats | None = None

    def coordinates(self, latent: Floats) -> Floats:
        return latent if self.rows is None else latent @ self.rows.T

    def displacement(self, move: Floats) -> Floats:
        return move if self.rows is None else move @ self.rows

    def of_terms(self, terms: Ints, total: int) -> Floats:
        """The change of the given latent terms per unit move: (terms, directions)."""
        return unit_rows(terms, total) if self.rows is None else self.rows[:, terms].T


@dataclass(frozen=True)
class Validation:
    """Errors on runs that did not train the prediction, and the sd claimed for them."""

    errors: Floats
    sd: Floats


class Emulator(Protocol):
    @property
    def basis(self) -> Expansion:
        """The expansion of the outputs."""

    @property
    def validation(self) -> Validation: ...

    def predict(self, latent: Floats) -> tuple[Floats, Floats]:
        """The mean and the sd of every output."""

    def sensitive_directions(self) -> Floats:
        """Rows that span the latent directions to which the outputs respond."""

    def localize(
        self, start: Floats, members: Ints, directions: Directions
    ) -> Callable[[Ints], Linearization]:
        """Prepares moves from `start`; the result serves any batch of its rows."""


def require_response(runs: Runs, noise_sd: Floats) -> None:
    if len(runs) < FEWEST_RUNS or len(np.unique(runs.lineage)) < 3:
        raise SurrogateError(
            f"only {len(runs)} model runs are usable; a surrogate needs {FEWEST_RUNS}, of several "
            "realizations. See the failed and dropped runs in the log, or raise --budget."
        )
    data = runs.outputs[:, np.isfinite(noise_sd)]
    if not np.any(data.std(axis=0) > 1e-12 * np.abs(data.mean(axis=0))):
        raise SurrogateError(
            "no weighted observation responds to the parameters. Check that the model reads the "
            "files that the templates write."
        )


def evenly(rows: Ints, most: int) -> Ints:
    """At most `most` of the rows, from first to last. The latest alone would not do: they all fit
    the data, so they hide how the outputs respond."""
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def training_rows(count: int) -> Ints:
    """The kernel path is cubic in the runs, so it takes the latest and a sample of the others."""
    older = np.arange(max(count - _LATEST_RUNS, 0))
    return np.r_[evenly(older, _OLDER_RUNS), np.arange(len(older), count)]


def tamed(errors: Floats) -> Floats:
    """Scales down rows that are far larger than most: one wild run must not blind all members."""
    typical = np.median(np.abs(errors), axis=0)
    size = np.sqrt(np.mean((errors / np.where(typical > 0, typical, np.inf)) ** 2, axis=1))
    return errors * np.minimum(_WILD_RATIO * np.median(size) / size.clip(1e-300), 1.0)[:, None]


def unit_rows(terms: Ints, total: int) -> Floats:
    rows = np.zeros((len(terms), total))
    rows[np.arange(len(terms)), terms] = 1.0
    return rows
