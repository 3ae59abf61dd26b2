"""Measures what more runs of each kind could still bring."""

from dataclasses import replace

import numpy as np

from ..diagnostics import unexplained_share
from ..method import Situation
from .budget import PASS_GAIN, Outlook, Sizes
from .exact import is_scouting
from .step import Stepper

_PROBES = 5
"""New draws at which the kernel is asked for its error."""


def outlook_of(now: Situation, stepper: Stepper, *, can_correct: bool) -> Outlook:
    """Where the surrogate errs by l times the noise variance, the posterior's sd in that direction
    is too large by the root of 1 + l. `unused` is the mean log of that, over as many directions as
    the data inform."""
    problem, surrogate, standing = now.problem, stepper.surrogate, now.standing
    plain = problem.draws(np.zeros(1, int), randomized=False)
    # Against the noise itself: a learned error must not excuse the surrogate that it rests on.
    data = stepper.terms(
        replace(plain, likelihood=replace(plain.likelihood, absent=stepper.error.absent))
    )
    errors = np.linalg.eigvalsh(data.matrix @ surrogate.error_covariance @ data.matrix.T).clip(0)
    factor = 1.0
    if standing.caution is None or (can_correct and not standing.best):
        # Runs that are not new draws may predict each other far better than they do one.
        draws = problem.prior_values(problem.in_order_of_use(10**6, _PROBES))
        expected = np.median(stepper.expected_error(problem.prior.latent(draws), data))
        factor = float(expected / max(errors.sum(), 1e-300))
    elif not can_correct:
        # Nothing will mend what is wrong, so the last runs must have borne the surrogate out.
        factor = max(standing.error * problem.directions / max(errors.sum(), 1e-300), 1.0)
        errors[-1] += is_scouting(problem, len(now.history))
    signal = np.linalg.svd(surrogate.eta @ data.matrix.T, compute_uv=False) ** 2
    informed = np.clip(np.sum(signal / (len(surrogate.runs) + signal)), 1, problem.directions)
    allowed = stepper.terms(stepper.error.plain_draw(problem)).matrix
    first = factor * np.vdot(allowed @ surrogate.error_covariance, allowed) / problem.directions
    has_begun = 2 * len(standing.positions) >= Sizes.of(now.resources).run
    return Outlook(
        error=standing.error / PASS_GAIN if has_begun else float(first),
        unused=float(np.log1p(factor * errors).sum() / 2 / informed),
        unexplained=unexplained_share(surrogate),
        can_correct=can_correct,
    )
