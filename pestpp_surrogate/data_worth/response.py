"""How the outputs in question respond to the parameters, near the posterior.

    output = H eta + beyond,      eta = slopes (values - their mean) + unexplored

The job's surrogate fits the data apart from the other outputs, and keeps few terms of those. The
worth of a measurement lies in what it shares with a forecast and not with the data, which is then
lost between two fits. So the same runs are fitted again, with all these outputs treated alike.

With fewer runs than parameters, some directions are unexplored. What they may do stays in the
covariance of eta. The held-out error and the curvature only judge the answer: their covariance,
taken from some dozens of runs, would credit every site with chance correlations.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.stats

from ..arrays import Floats, Ints, in_parts
from ..errors import SurrogateError
from ..prior.latent import LatentPrior
from ..surrogate.blend import Blend, train
from ..surrogate.features import geometry_of
from ..surrogate.guide import Guide
from ..surrogate.guide.terms import Guidance
from ..surrogate.training import FEWEST_RUNS, Runs
from ..surrogate.transforms import KnownOutputs
from .known_parameters import Explained

_DRAWS = 20
"""Of the prior. Each is a sum over many directions, so they differ little."""


@dataclass(frozen=True)
class Response:
    """Parameters that were measured directly follow the outputs, each as a term of its own."""

    loadings: Floats
    """H: (outputs, terms)."""
    beyond: Floats
    """The variance of each output that no term holds: (outputs,)."""
    explained: Explained
    unexplored: Floats
    """The two parts of the covariance of the terms: (terms, terms)."""
    unexplained: Floats
    """The share of each output's variance near the posterior that is not linear: (outputs,)."""


def refit(
    prior: LatentPrior, runs: Runs, known: KnownOutputs, seed: int, guide: Guide | None = None
) -> Blend:
    """With the prior runs or without, whichever predicts the recent runs better. They tell most
    of a nearly linear model, but lie far enough away to mislead about the slopes of another."""
    geometry, is_near = geometry_of(prior), runs.recent | ~runs.is_prior
    guidance = Guidance(guide, prior) if guide else None

    def fitted(used: Runs) -> Blend:
        return train(
            geometry, used, known, ("kernel",), np.random.default_rng([seed, 10]), guidance=guidance
        )

    whole, near = fitted(runs), runs.take(is_near)
    if is_near.all() or len(np.unique(near.realizations)) < FEWEST_RUNS:
        return whole
    try:
        return min(whole, fitted(near), key=_log_error)
    except SurrogateError:  # The later runs may all give the same outputs.
        return whole


def _log_error(surrogate: Blend) -> float:
    """Held out, in the model's units."""
    recent = surrogate.runs.outputs[surrogate.runs.recent]
    sd = surrogate.error_sd * surrogate.transforms.slope(recent).mean(axis=0)
    return float(np.log(sd.clip(1e-300)).mean())


def response_of(prior: LatentPrior, surrogate: Blend, measured: Ints) -> Response:
    runs, basis = surrogate.runs, surrogate.basis
    values, eta = runs.values[runs.recent], surrogate.eta[runs.recent]
    outputs, slopes = runs.outputs[runs.recent], surrogate.slopes(values)
    curvature = eta - (values - values.mean(axis=0)) @ slopes.T
    curvature -= curvature.mean(axis=0)
    held_out = surrogate.error_covariance + curvature.T @ curvature / len(values)

    units = np.zeros((len(measured), slopes.shape[1]), slopes.dtype)
    units[np.arange(len(measured)), measured] = 1.0
    slopes = np.vstack([slopes, units])
    slopes *= _value_slopes(prior)
    explained = Explained(prior, slopes)
    unexplored = _unexplored(explained, surrogate)

    count = len(basis.mean)
    loadings = np.zeros((count + len(measured), basis.terms + len(measured)))
    loadings[count:, basis.terms :] = np.eye(len(measured))
    beyond, unexplained = np.zeros((2, len(loadings)))
    for part in in_parts(count, 10_000):
        columns = np.arange(count)[part]
        own, by_eta = outputs[:, part], basis.loadings(columns)
        rest = np.var(own - eta @ by_eta.T, axis=0)
        # Where runs move within the span of other runs, the held-out error alone is flattering.
        seen, unseen = (np.sum(by_eta @ each * by_eta, axis=1) for each in (held_out, unexplored))
        error = rest + np.maximum(seen, unseen)
        unexplained[columns] = error / np.maximum(own.var(axis=0), error).clip(1e-300)
        to_native = surrogate.transforms.take(columns).slope(own).mean(axis=0)
        loadings[columns, : basis.terms] = by_eta * to_native[:, None]
        beyond[columns] = rest * to_native**2
    return Response(
        loadings, beyond, explained, np.pad(unexplored, (0, len(measured))), unexplained
    )


def _value_slopes(prior: LatentPrior) -> Floats:
    """The sd of each parameter's values over that of its score: (parameters,). Bounds that clip a
    Gaussian leave it the sd of a censored one, which is 0.58 of its own if it starts on a bound."""
    mean, slopes = prior.linearized()
    sd, normal = prior.sd.clip(1e-300), scipy.stats.norm
    low, high = (((bound - mean) / sd).clip(-8, 8) for bound in (prior.lower, prior.upper))
    below, above = normal.cdf(low), normal.sf(high)
    first = low * below + high * above + normal.pdf(low) - normal.pdf(high)
    second = low**2 * below + high**2 * above + 1 - below - above
    second += low * normal.pdf(low) - high * normal.pdf(high)
    kept = np.sqrt((second - first**2).clip(0))
    for marginal in prior.marginals:  # Fitted to values that were clipped already.
        kept[marginal.columns] = 1.0
    return slopes * kept


def _unexplored(explained: Explained, surrogate: Blend) -> Floats:
    """The covariance of eta that the kernel expects of prior draws in which it finds no slope."""
    prior, rng = explained.prior, np.random.default_rng(0)
    latent = explained.in_null_space(rng.standard_normal((_DRAWS, prior.terms)))
    moves = prior.covariance.anomalies(latent) * _value_slopes(prior)
    standard = surrogate.standardized(surrogate.centre + moves)
    # What is unknown at the centre itself lies in no unexplored direction.
    centre = surrogate.standardized(surrogate.centre + 0 * moves)
    return scipy.linalg.block_diag(
        *(
            patch.runs.signal
            * max(patch.probe(standard).variance.mean() - patch.probe(centre).variance.mean(), 0.0)
            for patch in surrogate.patches
        )
    )
