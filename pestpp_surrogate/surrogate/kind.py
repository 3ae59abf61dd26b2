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
from .kernel.function import Kernel, slack_for_outliers

Linearize = Callable[[Ints, Floats], tuple[Floats, Floats]]
"""From some of the served realizations, by position, and their features, to their eta and its
slope along each direction: (realizations, terms) and (realizations, terms, directions)."""


@dataclass(frozen=True)
class PatchRuns:
    """The runs as one patch sees them."""

    features: Floats
    eta: Floats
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

    def variance(self, features: Floats) -> Floats:
        """What the runs leave of the kernel's variance at each row."""
        cross = self.covariance(features)
        own = np.sum(features**2, axis=1) + self.kernel(*np.zeros((3, 1)))[0, 0]
        return (own - np.sum(cross @ self.inverse * cross, axis=1)).clip(0)

    def doubt(self, features: Floats) -> Floats:
        """The variance at each row, over that of a recent run when it is held out."""
        return (self.variance(features) + self.kernel.nugget) / self._usual_variance

    @cached_property
    def _usual_variance(self) -> float:
        _, own, counts = np.unique(self.realizations, return_inverse=True, return_counts=True)
        alone = self.recent & (counts[own] == 1)
        return float(np.median(1 / self.inverse.diagonal()[alone if alone.any() else self.recent]))

    def products(self, features: Floats) -> Floats:
        return (features @ self.features.T).astype(float, copy=False)

    @cached_property
    def gram(self) -> Floats:
        return self.products(self.features)

    @cached_property
    def squares(self) -> Floats:
        return self.gram.diagonal().copy()

    def covariance(self, features: Floats) -> Floats:
        """k(x, runs)."""
        return self.kernel(self.products(features), np.sum(features**2, axis=1), self.squares)

    @cached_property
    def slack(self) -> Floats:
        """Extra variance of the runs that are outliers."""
        if self.recent.all():
            return np.zeros(len(self.eta))
        return slack_for_outliers(self._plain_inverse, self.eta * self.sd)

    @cached_property
    def inverse(self) -> Floats:
        """K^-1."""
        inverse = self.kernel.inverse(self.gram, self.slack) if self.slack.any() else None
        return self._plain_inverse if inverse is None else inverse

    @cached_property
    def _plain_inverse(self) -> Floats:
        return self.kernel.inverse(self.gram)


class Fit(Protocol):
    """One kind's fit to one patch."""

    @property
    def errors(self) -> Floats:
        """In eta, of each run, by a fit that saw no run of its realization."""

    def predict(self, features: Floats) -> Floats:
        """Eta, one row for each row of features."""

    def slopes(self, features: Floats) -> Floats:
        """d eta / d features, averaged over the rows: (terms, features)."""

    def serve(self, realizations: Ints, anchored: bool, directions: Floats) -> Linearize:
        """Gives each realization a fit that did not learn from its own prior draw, so that the
        ensemble cannot collapse onto the directions that it happened to sample. `anchored` says
        that only differences will be used; `directions` are rows of features."""


Train = Callable[[list[PatchRuns], bool, np.random.Generator], Sequence[Fit]]
"""From all patches, and whether the kind is the only one in use."""
