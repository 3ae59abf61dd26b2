"""What a kind of surrogate is given, and what it must do. A new kind is one module with a `Train`
function, listed in `blend.KINDS`.

The outputs are split into patches, each with its own KL terms eta and its own localized features
(localization.py). A kind maps the features of each patch to its eta.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..arrays import Floats, Ints, Mask
from .kernel.function import Kernel, outlier_nugget
from .spill import LARGE_BYTES, Spilled


@dataclass(frozen=True)
class PatchRuns:
    """The runs as one patch sees them."""

    features: Floats
    """(runs, features)."""
    eta: Floats
    """(runs, terms)."""
    sd: Floats
    """Of each term, in units of the noise."""
    realizations: Ints
    recent: Mask
    kernel: Kernel
    """The prior covariance of eta that the localization was tuned with."""

    @cached_property
    def signal(self) -> Floats:
        """B, the covariance of the terms for each unit of the kernel."""
        return self.eta.T @ self.inverse @ self.eta / len(self.eta)

    @cached_property
    def held_out(self) -> Floats:
        """The kernel's error in eta at each run, when that run alone is left out."""
        inverse = self.inverse
        return inverse @ self.eta / inverse.diagonal()[:, None]

    def probe(self, features: Floats) -> "Probe":
        return Probe(self, features)

    @cached_property
    def usual_variance(self) -> float:
        """Of a recent run, when it is held out."""
        _, own, counts = np.unique(self.realizations, return_inverse=True, return_counts=True)
        alone = self.recent & (counts[own] == 1)
        return float(np.median(1 / self.inverse.diagonal()[alone if alone.any() else self.recent]))

    def products(self, features: Floats) -> Floats:
        return (features @ self.features.T).astype(float, copy=False)

    @property
    def gram(self) -> Floats:
        is_large = 8 * len(self.eta) ** 2 > LARGE_BYTES
        return self.products(self.features) if is_large else self._small_gram

    @cached_property
    def _small_gram(self) -> Floats:
        return self.products(self.features)

    @cached_property
    def squares(self) -> Floats:
        return self.gram.diagonal().copy()

    def combined(self, weights: Floats) -> Floats:
        """Sums of the runs' features, one for each row of weights."""
        return weights.astype(self.features.dtype) @ self.features

    @property
    def extra_nugget(self) -> Floats:
        """Extra variance of the runs that are outliers."""
        return self._inverted[0]

    @property
    def inverse(self) -> Floats:
        """K^-1: (runs, runs). A large one is read from a file at each use."""
        return self._inverted[1].get()

    @cached_property
    def _inverted(self) -> tuple[Floats, Spilled]:
        gram = self.gram
        extra: Floats = np.zeros(len(self.eta))
        inverse = self.kernel.inverse(gram)
        if not self.recent.all():
            extra = outlier_nugget(inverse, self.eta * self.sd)
        if extra.any():
            del inverse
            inverse = self.kernel.inverse(gram, extra)
        return extra, Spilled(inverse)


@dataclass(frozen=True)
class Probe:
    """Rows of features, set against the runs once for all kinds."""

    runs: PatchRuns
    features: Floats

    @cached_property
    def inner(self) -> Floats:
        """Their products with the runs."""
        return self.runs.products(self.features)

    @cached_property
    def squares(self) -> Floats:
        return np.einsum("ij,ij->i", self.features, self.features, dtype=float)

    @cached_property
    def radial(self) -> Floats:
        return self.runs.kernel.radial(self.inner, self.squares, self.runs.squares)

    @cached_property
    def covariance(self) -> Floats:
        """k(x, runs)."""
        return self.runs.kernel.joined(self.inner, self.radial)

    @property
    def pull(self) -> Floats:
        """d k(x, run) / dx = run + pull * (run - x)."""
        kernel, radial = self.runs.kernel, self.radial
        return kernel.amplitude / kernel.length**2 * radial * radial * radial

    @property
    def variance(self) -> Floats:
        """What the runs leave of the kernel's variance at each row."""
        own = self.runs.kernel.joined(self.squares, np.ones(1))
        return (own - np.vecdot(self.covariance @ self.runs.inverse, self.covariance)).clip(0)

    @property
    def relative_variance(self) -> Floats:
        """That variance, over the one of a recent run when it is held out."""
        return (self.variance + self.runs.kernel.nugget) / self.runs.usual_variance


Served = Callable[[Ints, Probe], tuple[Floats, Floats]]
"""From some of the served realizations, by position, and their features, to their eta and its
slope along each direction: (realizations, terms) and (realizations, terms, directions)."""


class Fit(Protocol):
    """One kind's fit to one patch."""

    @property
    def errors(self) -> Floats:
        """In eta, of each run, by a fit that saw no run of its realization."""

    def predict(self, at: Probe) -> Floats:
        """Eta, one row for each row of features."""

    def slopes(self, at: Probe) -> Floats:
        """d eta / d features, averaged over the rows: (terms, features)."""

    def serve(self, realizations: Ints, anchored: bool, directions: Probe) -> Served:
        """Gives each realization a fit that did not learn from its own prior draw, so that the
        ensemble cannot collapse onto the directions that it happened to sample. `anchored` says
        that only differences will be used."""


Train = Callable[[list[PatchRuns], np.random.Generator], Sequence[Fit]]
"""From all patches."""
