"""How the outputs in question respond to the parameters, near the posterior.

    output = H eta + beyond,      eta = slopes (values - their mean) + unexplained

The job's surrogate fits the data apart from the other outputs, and keeps few terms of those. The
worth of a measurement lies in what it shares with a forecast and not with the data, which is then
lost between two fits. So the same runs are fitted again, with all these outputs treated alike.

The unexplained part, the fit's held-out error and the curvature, is real signal that no slope
stands for. It stays in the covariance of eta.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...arrays import Floats, Ints, in_parts
from ...prior.latent import LatentPrior
from ...surrogate.blend import Surrogate


@dataclass(frozen=True)
class Response:
    """Parameters that were measured directly follow the outputs, each as a term of its own."""

    loadings: Floats
    """H."""
    beyond: Floats
    """The variance of each output that no term holds."""
    slopes: Floats
    """Of each term, by the prior's scores."""
    unexplained: Floats
    """A covariance of the terms."""
    missed: Floats
    """The share of each output's variance near the posterior that no slope foresees."""


def response_of(prior: LatentPrior, surrogate: Surrogate, measured: Ints) -> Response:
    runs, basis = surrogate.runs, surrogate.basis
    values, eta = runs.values[runs.recent], surrogate.eta[runs.recent]
    outputs, slopes = runs.outputs[runs.recent], surrogate.slopes(values)
    curvature = eta - (values - values.mean(axis=0)) @ slopes.T
    curvature -= curvature.mean(axis=0)
    unexplained = surrogate.error_covariance + curvature.T @ curvature / len(values)

    count = len(basis.mean)
    loadings = np.zeros((count + len(measured), basis.terms + len(measured)))
    loadings[count:, basis.terms :] = np.eye(len(measured))
    beyond, missed = np.zeros((2, len(loadings)))
    for part in in_parts(count, 10_000):
        columns = np.arange(count)[part]
        own, by_eta = outputs[:, part], basis.loadings(columns)
        rest = np.var(own - eta @ by_eta.T, axis=0)
        unforeseen = rest + np.sum(by_eta @ unexplained * by_eta, axis=1)
        missed[columns] = unforeseen / np.maximum(own.var(axis=0), unforeseen).clip(1e-300)
        to_native = surrogate.transforms.take(columns).slope(own).mean(axis=0)
        loadings[columns, : basis.terms] = by_eta * to_native[:, None]
        beyond[columns] = rest * to_native**2

    units = np.zeros((len(measured), slopes.shape[1]), slopes.dtype)
    units[np.arange(len(measured)), measured] = 1.0
    slopes = np.vstack([slopes, units])
    slopes *= prior.linearized()[1]
    unexplained = scipy.linalg.block_diag(unexplained, np.zeros((len(measured),) * 2))
    return Response(loadings, beyond, slopes, unexplained, missed)
