"""Draws some parameters from the prior, given the values of the others."""

import numpy as np
import scipy.sparse.linalg

from ..arrays import Floats, Mask
from .latent import LatentPrior

_MOST_STEPS = 300
_NUGGET = 1e-2
"""Of each given value, as a share of its variance. Values from another ensemble need not lie in the
span of this prior."""


def conditioned(prior: LatentPrior, draws: Floats, given: Floats, is_given: Mask) -> Floats:
    """Moves each of the `draws` by kriging, so that it takes the `given` values (Journel, 1974):

        x = draw + C[:, g] C[g, g]^-1 (given - draw)[g]

    Both are (rows, parameters); `is_given` marks the columns g.
    """
    covariance = prior.covariance
    sd = covariance.column_sd()
    scale = np.divide(is_given, sd, out=np.zeros(len(sd)), where=sd > 0)

    def spread(weights: Floats) -> Floats:
        return covariance.anomalies(covariance.pull_back((scale * weights)[None]))[0]

    correlation = scipy.sparse.linalg.LinearOperator(
        (len(sd), len(sd)), lambda weights: scale * spread(weights) + _NUGGET * weights, dtype=float
    )
    scores = prior.scores(draws)
    for row, target in zip(scores, prior.scores(np.where(is_given, given, draws)), strict=True):
        weights = scipy.sparse.linalg.cg(
            correlation, scale * (target - row), rtol=1e-2, maxiter=_MOST_STEPS
        )[0]
        row += spread(weights)
    return np.where(is_given, given, prior.bounded(prior.from_scores(scores)))
