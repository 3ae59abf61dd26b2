"""The runs that a surrogate is trained on."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, Mask, evenly
from ..errors import SurrogateError

FEWEST_RUNS = 5
"""With fewer, nothing is left to fit once a run is held out."""
_LATEST_RUNS, _OLDER_RUNS = 1200, 800
"""The exact fits are cubic in the runs; 2,000 take seconds. The latest alone would not do: they
all fit the data, so they hide how the outputs respond."""
_OUTLIER_RATIO = 2.5
"""A run's errors count up to this multiple of the median run's, which Gaussian errors in more than
a few outputs never reach."""


@dataclass(frozen=True)
class Runs:
    """Successful model runs, oldest first."""

    values: Floats
    """(runs, parameters), transformed as the control file says."""
    outputs: Floats
    """(runs, outputs). NaN stands for a missing value, until `filled` has replaced it."""
    realizations: Ints
    """Runs of one realization are held out together."""
    recent: Mask
    """The runs that lie nearest the posterior, by which the error is judged."""
    is_prior: Mask

    def __len__(self) -> int:
        return len(self.values)

    @property
    def are_concentrated(self) -> bool:
        """False for prior runs alone. An odd one among those may be the one nearest the data."""
        return not self.recent.all()

    def take(self, rows: np.ndarray) -> "Runs":
        return Runs(*(part[rows] for part in vars(self).values()))

    def without(self, values: Mask) -> "Runs":
        return (
            replace(self, outputs=np.where(values, np.nan, self.outputs)) if values.any() else self
        )

    def filled(self, inverse: Floats | None = None) -> "Runs":
        """Each missing value becomes what the other runs predict of it, by a kernel fit with this
        K^-1; without one, their median."""
        is_missing = np.isnan(self.outputs)
        if not len(columns := np.flatnonzero(is_missing.any(axis=0))):
            return self
        outputs = self.outputs.copy()
        gaps, gap_of = np.unique(is_missing[:, columns], axis=1, return_inverse=True)
        for number, gap in enumerate(gaps.T):
            alike = columns[gap_of == number]
            known = outputs[np.ix_(~gap, alike)]
            filling = np.median(known, axis=0) if len(known) else np.zeros(len(alike))
            if inverse is not None and len(known):
                pull = inverse[np.ix_(gap, ~gap)] @ (known - filling)
                filling = filling - np.linalg.solve(inverse[np.ix_(gap, gap)], pull)
            outputs[np.ix_(gap, alike)] = filling
        return replace(self, outputs=outputs)

    def affordable(self) -> "Runs":
        older = np.arange(max(len(self) - _LATEST_RUNS, 0))
        if len(older) <= _OLDER_RUNS:
            return self
        return self.take(np.r_[evenly(older, _OLDER_RUNS), np.arange(len(older), len(self))])


@dataclass(frozen=True)
class Validation:
    """Errors on runs that did not train the prediction, and the sd claimed for them."""

    errors: Floats
    sd: Floats


def require_response(runs: Runs, noise_sd: Floats) -> None:
    if len(runs) < FEWEST_RUNS or len(np.unique(runs.realizations)) < 3:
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


def without_outliers(errors: Floats) -> Floats:
    """Scales down rows that are far larger than most: one bad run must not set the error of all."""
    typical = np.median(np.abs(errors), axis=0)
    size = np.sqrt(np.mean((errors / np.where(typical > 0, typical, np.inf)) ** 2, axis=1))
    return errors * np.minimum(_OUTLIER_RATIO * np.median(size) / size.clip(1e-300), 1.0)[:, None]
