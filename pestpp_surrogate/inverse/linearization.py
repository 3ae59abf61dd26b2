"""The outputs as a linear function of the prior's terms, by way of the surrogate.

With J the mean slope of the outputs y at the recent runs x,

    y(x) = mean(y) + J (x - mean(x)) + curvature + the surrogate's error.

Under the prior, J x has a mean, and a covariance G G'. The other two terms are estimated from the
recent runs, and make up E. Whatever needs a posterior many times over rests on this: the model's
error, the back-test, and the worth of data. A guide's part of y is linearized at the best fit.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, evenly
from ..prior.expansion import principal_axes
from ..prior.latent import LatentPrior
from ..surrogate.blend import Blend
from ..surrogate.localization import held_out_of_basis
from .error.residual_distribution import ErrorCovariance, ResidualDistribution
from .likelihood import Likelihood

_MOST_RUNS = 100
"""Recent runs that give the curvature; each is a column of E."""
_NEGLIGIBLE_SD = 0.1
"""In units of the noise; less where the whole prior hardly reaches that."""


@dataclass(frozen=True)
class Linearization:
    """Arrays have one row for each output."""

    simulated: Floats
    """The mean at the recent runs."""
    prior_mean: Floats
    loadings: Floats
    """G: (outputs, informed directions)."""
    error_loadings: Floats
    error_variance: Floats
    """E is the square of the one plus the diagonal of the other."""
    held_out_truncation_error: Floats
    """(outputs, runs): what the KL terms miss of a few runs that had no part in G or E."""
    axes: Floats
    """The latent direction that each column of G stands for: (informed directions, terms)."""

    def take(self, rows: np.ndarray) -> "Linearization":
        parts = {name: part[rows] for name, part in vars(self).items() if name != "axes"}
        return replace(self, **parts)

    def in_noise(self, likelihood: Likelihood, observed: Floats) -> "Residuals":
        both = likelihood.in_noise(np.c_[self.loadings, self.error_loadings].T)
        return Residuals(
            likelihood.in_noise((observed - self.prior_mean)[None])[0],
            both[: len(self.axes)].T,
            both[len(self.axes) :].T,
            self.error_variance * likelihood.weights**2,
            likelihood.in_noise(self.held_out_truncation_error.T).T,
        )


@dataclass(frozen=True)
class Residuals:
    """Of the data from the prior's prediction, with G and E; all in units of the noise."""

    values: Floats
    loadings: Floats
    error_loadings: Floats
    error_variance: Floats
    held_out_truncation_error: Floats
    """(data, runs), as in `Linearization`."""

    def take(self, rows: np.ndarray) -> "Residuals":
        return Residuals(*(getattr(self, part.name)[rows] for part in fields(self)))

    def scaled(self, factor: Floats) -> "Residuals":
        """Each datum by its own factor."""
        column = factor[:, None]
        return Residuals(
            factor * self.values,
            column * self.loadings,
            column * self.error_loadings,
            factor**2 * self.error_variance,
            column * self.held_out_truncation_error,
        )

    def widened(self, factor: float) -> "Residuals":
        """With that factor on G G' and E."""
        root = np.sqrt(factor)
        return replace(
            self, loadings=root * self.loadings, error_loadings=root * self.error_loadings
        )

    def distribution(self, errors: ErrorCovariance, tails: float = 1.0) -> ResidualDistribution:
        """With `errors` for the noise and the model, and `tails` as a factor on E."""
        loadings = self._joint if tails == 1 else _joined(self.loadings, self.error_loadings, tails)
        beyond = ErrorCovariance.independent(tails * self.error_variance)
        return ResidualDistribution.of(loadings, errors + beyond)

    @cached_property
    def _joint(self) -> Floats:
        return _joined(self.loadings, self.error_loadings, 1.0)


def _joined(loadings: Floats, error_loadings: Floats, tails: float) -> Floats:
    """A root of G G' + E, without the directions that lie far below the noise."""
    both = np.c_[loadings, np.sqrt(tails) * error_loadings]
    size, axes = principal_axes(both)
    return both @ axes[size > _NEGLIGIBLE_SD * min(size.max(initial=0.0) / 100, 1.0)].T


def linearize(prior: LatentPrior, surrogate: Blend, columns: Ints) -> Linearization:
    """`columns` are among the surrogate's outputs."""
    runs, basis, transforms = surrogate.runs, surrogate.basis, surrogate.transforms.take(columns)
    is_held_out = held_out_of_basis(surrogate.unseen)
    recent = evenly(np.flatnonzero(runs.recent & ~is_held_out), _MOST_RUNS)
    values, transformed = runs.values[recent], runs.outputs[np.ix_(recent, columns)]
    outputs, by_transformed = transforms.backward(transformed), transforms.slope(transformed)
    by_transformed = by_transformed.mean(axis=0)
    loadings, slopes = basis.loadings(columns), surrogate.slopes(values)
    beyond, held_out_truncation_error = (
        runs.outputs[np.ix_(rows, columns)] - basis.mean[columns] - surrogate.eta[rows] @ loadings.T
        for rows in (recent, np.flatnonzero(is_held_out))
    )
    by_eta = loadings * by_transformed[:, None]

    centre = values.mean(axis=0)
    if guide := surrogate.guide:
        # Runs are not needed to linearize a guide, and may lie far from the data.
        outputs = outputs + (guide.tangent(values) - guide.of_runs[recent]) @ by_eta.T
    curvature = outputs - outputs.mean(axis=0) - (values - centre) @ slopes.T @ by_eta.T
    simulated, (prior_mean, by_score) = outputs.mean(axis=0), prior.linearized()
    if guide:
        simulated += by_eta @ (guide.usual_slopes @ (guide.centre - centre))
    to_prior_mean = slopes @ (prior_mean - centre).astype(slopes.dtype)
    slopes *= by_score
    slopes = prior.covariance.pull_back(slopes)
    axes = principal_axes(slopes)[1]
    size, directions = np.linalg.eigh(surrogate.error_covariance)
    error_root = directions * np.sqrt(size.clip(0))
    return Linearization(
        simulated=simulated,
        prior_mean=outputs.mean(axis=0) + by_eta @ to_prior_mean,
        loadings=by_eta @ (slopes @ axes.T),
        error_loadings=np.c_[by_eta @ error_root, curvature.T / np.sqrt(len(recent))],
        error_variance=beyond.var(axis=0) * by_transformed**2,
        held_out_truncation_error=(held_out_truncation_error * by_transformed).T,
        axes=axes,
    )
