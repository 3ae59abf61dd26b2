"""The inverse problem as arrays: the prior, and the terms of the loss that act on parameters."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..surrogate.expansion import Expansion
from .likelihood import Likelihood, Terms

_MOST_BOUNDED = 64
_BOUND_STIFFNESS = 30.0


@dataclass(frozen=True)
class Measurements:
    """Direct measurements of parameters (the paper's y term), in transformed units."""

    columns: Ints = field(default_factory=lambda: np.zeros(0, int))
    values: Floats = field(default_factory=lambda: np.zeros(0))
    sd: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Members:
    """Realizations to be conditioned, each with its own draws of the prior and the noise."""

    lineage: Ints
    anchors: Floats
    """The paper's beta."""
    likelihood: Likelihood
    measured: Floats
    """The direct measurements plus alpha_y."""
    is_map: Mask
    """True for the member whose loss is not randomized."""

    def __len__(self) -> int:
        return len(self.lineage)

    def take(self, rows: Ints) -> "Members":
        return Members(
            self.lineage[rows],
            self.anchors[rows],
            self.likelihood.take(rows),
            self.measured[rows],
            self.is_map[rows],
        )


@dataclass(frozen=True)
class Standing:
    """Where members stand after real runs, as rows of the training runs."""

    kept: Ints
    """Each member's best run since it was first conditioned, or -1."""
    reach: Floats
    """The share of the next step that a member takes: halved by each step that did not help."""
    steps: Ints
    """(pairs, 2): the runs before and after the latest steps."""


@dataclass(frozen=True)
class Problem:
    prior: Expansion
    groups: Ints
    lower: Floats
    upper: Floats
    frozen: Mask
    """Latent terms that differ between realizations but are not adjusted."""
    measurements: Measurements

    def direct_terms(self, members: Members) -> Terms:
        """The measurements and, for a few parameters, stiff springs at the bounds, so that the
        others can make up for one that is held. Many parameters are clipped afterwards."""
        prior, found = self.prior, self.measurements
        bounded = np.arange(len(prior.mean) if len(prior.mean) <= _MOST_BOUNDED else 0)
        sd = prior.column_sd()[bounded] if len(bounded) else np.zeros(0)
        columns = np.r_[found.columns, bounded]
        weights = np.r_[1 / found.sd, _BOUND_STIFFNESS / np.where(sd > 0, sd, 1.0)]

        def limits(bound: Floats) -> Floats:
            values = np.c_[members.measured, np.tile(bound[bounded], (len(members), 1))]
            return (values - prior.mean[columns]) * weights

        matrix = prior.loadings(columns) * weights[:, None]
        return Terms(matrix, limits(self.lower), limits(self.upper))

    def misfit(self, members: Members, latent: Floats, outputs: Floats) -> Floats:
        """Each member's real misfit to its own noisy data and measurements."""
        direct = self.direct_terms(members).residuals(latent)[:, : len(self.measurements.sd)]
        return members.likelihood.misfit(outputs) + np.sum(direct**2, axis=1)
