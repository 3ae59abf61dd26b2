"""Corrects the bias that minimization has where the outputs' sensitivities vary.

A minimum of the loss drifts to where the outputs are most sensitive, since smaller moves fit the
data there. The posterior does not, because it is also narrower there. In Laplace's approximation
that is the Occam factor (MacKay, 1992), which adds to half the loss

    V(z) = ln det(I + J J') / 2,

where J holds the slopes of the whitened data terms by z. To first order, that shifts every prior
draw by minus the gradient of V. Only a guide tells how J changes. The gradient is a trace, which
random probes u estimate (Hutchinson, 1990): with cov(u) = (I + J J')^-1 and the move m = J' u, it
is the mean change of J' u along m.
"""

import numpy as np
import scipy.linalg

from ...arrays import Floats
from ...cores import in_parallel
from .step import Stepper

_PROBES, _PROBE_LENGTH = 16, 0.2
_STIFF = 10.0
"""In J J'. Along a stiffer direction the shift would move nothing, and it is left out: those
directions differ from one realization to the next."""


def occam_shift(stepper: Stepper) -> Floats:
    """At the guide's centre, in the scores of the parameters: (parameters,)."""
    prior, surrogate, guide = stepper.problem.prior, stepper.surrogate, stepper.surrogate.guide
    assert guide is not None
    data = stepper.terms(stepper.error.plain_draw(stepper.problem))
    data = data.with_error(surrogate.error_covariance)
    matrix, by_score = data.matrix[data.is_equality], prior.linearized()[1]

    def by_term(slopes: Floats) -> Floats:
        return prior.covariance.pull_back(slopes * by_score) * ~prior.frozen

    slopes = by_term(matrix @ guide.usual_slopes)
    gram, identity = slopes @ slopes.T, np.eye(len(matrix))
    signs = stepper.rng.choice([-1.0, 1.0], (len(matrix), _PROBES // 2))
    probes = scipy.linalg.solve_triangular(scipy.linalg.cholesky(gram + identity), signs).T
    probes = np.r_[probes, -probes]
    moves = _PROBE_LENGTH * prior.covariance.anomalies(probes @ slopes) * by_score

    def changed(at: int) -> Floats:
        return guide.slopes(guide.centre + moves[at], probes[[at]] @ matrix)[0]

    # The slopes at the centre cancel between a probe and its opposite.
    gradient = by_term(np.mean(in_parallel(changed, range(_PROBES)), axis=0)[None] / _PROBE_LENGTH)
    gradient -= np.linalg.solve(gram + _STIFF * identity, slopes @ gradient[0]) @ slopes
    return -prior.covariance.anomalies(gradient)[0]
