"""Decides, patch by patch, whether a guide is used, and finds the gain of each output.

The gain is that of generalized least squares under the kernel. A patch uses the guide only if that
lowers its error on runs that were held out, by more than chance would.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Mask
from ..clustering import cluster
from ..training import Runs
from ..transforms import Transforms

_PATCHES = 8
_LEAST_SIGNIFICANCE = 2.5
"""Standard errors, by which the held-out error must fall. Chance gives that once in 100 patches."""


@dataclass(frozen=True)
class Gains:
    """Arrays are (outputs,)."""

    gain: Floats
    """Zero where the guide is not used."""
    error_with: Floats
    error_without: Floats
    """The rms held-out error of a plain kernel on the recent runs, in the model's units."""

    @property
    def is_used(self) -> Mask:
        return self.gain != 0

    def take(self, columns: np.ndarray) -> "Gains":
        return Gains(*(part[columns] for part in vars(self).values()))


def fit_gains(
    guessed: Floats, known: Mask, runs: Runs, is_data: Mask, transforms: Transforms, inverse: Floats
) -> tuple[Gains, Transforms]:
    """`guessed` is (runs, `known` outputs). A linear guide may follow the transformed outputs best,
    and a flow model the plain ones, so both are tried."""
    columns = np.flatnonzero(known)
    bent, gaps = transforms.take(columns), np.isnan(runs.outputs[:, columns])
    # A gap that the kernel fills, in both alike, has no part in the fit.
    outputs, guessed = (
        replace(runs, outputs=own).without(gaps).filled(inverse).outputs
        for own in (runs.outputs[:, columns], guessed)
    )
    guessed = guessed - guessed.mean(axis=0)
    plain = replace(bent, width=np.nan * bent.width)
    without = _held_out(0 * guessed, outputs, bent, inverse)[1]
    gains, errors = zip(
        *(_held_out(guessed, outputs, t, inverse) for t in (plain, bent)), strict=True
    )
    # Errors have long tails and many units, so their logarithms are compared.
    falls = np.log((np.abs(without) + 1e-100) / (np.abs(errors) + 1e-100)) * ~gaps
    found, width = np.zeros((3, len(known))), transforms.width.copy()
    for some in (is_data[columns], ~is_data[columns]):
        for patch in cluster(np.flatnonzero(some), without, _PATCHES):
            by_run = falls[..., patch].mean(axis=2)
            fall = by_run[best := int(by_run.mean(axis=1).argmax())]
            is_better = fall.mean() > _LEAST_SIGNIFICANCE * fall.std() / np.sqrt(len(fall) - 1)
            if is_better and fall[runs.recent].mean() >= 0:
                both = np.array([errors[best], without])[:, runs.recent][..., patch]
                found[:, columns[patch]] = gains[best][patch], *np.sqrt(np.mean(both**2, axis=1))
                width[columns[patch]] = (plain, bent)[best].width[patch]
    return Gains(*found), replace(transforms, width=width)


def _held_out(
    guessed: Floats, outputs: Floats, transforms: Transforms, inverse: Floats
) -> tuple[Floats, Floats]:
    """The gains, and each run's error in the model's units when it is left out.

    With the gain as an unknown that has a flat prior, K^-1 loses the direction K^-1 g. So each
    error is that of a gain fitted to the other runs (Dubrule, 1983).
    """
    transformed = transforms.forward(outputs)
    real, diagonal = transformed - transformed.mean(axis=0), inverse.diagonal()[:, None]
    pulled = inverse @ guessed
    size = np.sum(pulled * guessed, axis=0).clip(1e-300)
    gain = np.sum(pulled * real, axis=0) / size
    left = (diagonal - pulled**2 / size).clip(1e-12 * diagonal)
    return gain, (inverse @ real - gain * pulled) / left * transforms.slope(transformed)
