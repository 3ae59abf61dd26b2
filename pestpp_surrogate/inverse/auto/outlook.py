"""Measures what more runs of each kind could still bring."""

from dataclasses import replace

import numpy as np

from ..diagnostics import unexplained_share
from ..interface import Situation
from ..likelihood import Terms
from .budget import PASS_GAIN, Outlook, Sizes
from .exact import needs_global_search
from .losses import plain_misfit
from .step import Stepper

_PROBES = 5
"""New draws at which the kernel is asked for its error."""


def outlook_of(now: Situation, stepper: Stepper, *, can_correct: bool) -> Outlook:
    """Where the surrogate errs by l times the noise variance, the posterior's sd in that direction
    is too large by the root of 1 + l. `unused` is the mean log of that, over as many directions as
    the data inform."""
    problem, surrogate, state = now.problem, stepper.surrogate, now.state
    plain, directions = stepper.error.plain_draw(problem), stepper.error.directions(problem)
    allowed = stepper.terms(plain).matrix
    # Against the noise itself: a learned error must not excuse the surrogate that it rests on.
    data = stepper.terms(replace(plain, likelihood=replace(plain.likelihood, error=None)))
    errors = np.linalg.eigvalsh(data.matrix @ surrogate.error_covariance @ data.matrix.T).clip(0)
    factor = max(_new_draw_error(stepper, data) / max(errors.sum(), 1e-300), 1.0)
    # Training runs are new draws themselves, so their held-out errors need no such factor.
    factor = 1.0 if state.best and not state.positions else factor
    signal = np.linalg.svd(surrogate.eta @ data.matrix.T, compute_uv=False) ** 2
    informed = np.clip(np.sum(signal / (len(surrogate.runs) + signal)), 1, directions)
    first = factor * np.vdot(allowed @ surrogate.error_covariance, allowed) / directions
    has_begun, error = 2 * len(state.positions) >= Sizes.of(now.resources).run, state.error
    if state.positions and np.isinf(error):
        # An earlier job's posterior, which new data or weights may have left behind.
        runs = (at.run for at in state.positions.values())
        misfit = np.median(plain_misfit(problem, stepper.error, now.history, runs))
        error = max(float(misfit) - len(problem.data.weighted), 0.0) / directions
    has_explored = bool(state.best) and can_correct
    unused = float(np.log1p(factor * errors).sum() / 2 / informed)
    if state.damping and not can_correct:
        # No correction follows, so the last real runs must have confirmed the surrogate.
        unused = max(unused, float(np.log1p(error)) / 2)
    return Outlook(
        error=error / PASS_GAIN if has_begun else float(first),
        unused=np.inf if _must_look_further(now, can_correct) else unused,
        unexplained=factor * unexplained_share(surrogate),
        informed=float(informed),
        can_correct=can_correct,
        has_explored=has_explored,
        is_correcting=has_begun and can_correct,
        is_guided=surrogate.guide is not None and surrogate.guide.gains.is_used.mean() > 0.5,
    )


def misfit_weight_of(now: Situation, stepper: Stepper, outlook: Outlook) -> float:
    """Upweights the misfit to offset underestimated sensitivities, while the fit is poor. A
    surrogate that knows only a share of the slopes must go further for the same fit."""
    history, problem, state = now.history, now.problem, now.state
    share = max(1 - outlook.unexplained, len(history) / problem.prior.terms)
    runs = [at.run for at in state.positions.values()] or state.best or range(len(history))
    misfit = float(np.median(plain_misfit(problem, stepper.error, history, runs)))
    return max(min(1 / share, misfit / len(problem.data.weighted)), 1.0)


def _new_draw_error(stepper: Stepper, data: Terms) -> float:
    """The misfit that the surrogate is expected to add at a new draw. Corrected runs, and those of
    a smoother, predict each other far better than they do one."""
    problem = stepper.problem
    draws = problem.prior_values(problem.in_order_of_use(10**6, _PROBES))
    return float(np.median(stepper.expected_error(problem.prior.latent(draws), data)))


def _must_look_further(now: Situation, can_correct: bool) -> bool:
    """Prior runs cannot tell which wells are dry in the posterior, nor a few runs near one solution
    that there is no other."""
    history = now.history
    if now.resources.spends_all:
        return True
    if now.state.damping is None:
        return bool(np.isnan(history.outputs(range(len(history)), now.problem.data.weighted)).any())
    return (
        not can_correct
        and not now.state.positions
        and needs_global_search(now.problem, len(history))
    )
