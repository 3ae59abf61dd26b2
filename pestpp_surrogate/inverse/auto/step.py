"""Computes each realization's step: from its prior draw, or as a correction from its own run."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints, Mask, evenly, in_parts, precision_for
from ...surrogate.blend import Surrogate
from ..history import Run
from ..likelihood import Likelihood
from ..minimize import Loss, minimize
from ..problem import Draws, Problem
from .subspace import Subspace, informed_axes, smoother_directions

_CLEARLY = 0.5
"""A step from a run keeps the flaws of that run, such as a smoother's collapse, so it must promise
this share of the loss of a step from the prior draw."""


@dataclass(frozen=True)
class Steps:
    latent: Floats
    converged: Mask
    predicted: Floats
    """The weighted outputs, in the model's units."""
    expected_error: Floats
    """The misfit that the surrogate's error is expected to add."""
    expected_loss: Floats
    is_correction: Mask

    @classmethod
    def empty(cls, count: int, terms: int, outputs: int) -> "Steps":
        unset = np.full(count, np.inf)
        flags = np.zeros((2, count), bool)
        return cls(
            np.zeros((count, terms), precision_for(terms)),
            flags[0],
            np.zeros((count, outputs)),
            unset.copy(),
            unset,
            flags[1],
        )

    def improve(self, rows: Ints, other: "Steps") -> None:
        """Takes the other's step for each of `rows` where it promises a clearly lower loss."""
        better = ~(other.expected_loss >= _CLEARLY * self.expected_loss[rows])
        for own, new in zip(vars(self).values(), vars(other).values(), strict=True):
            for row in np.flatnonzero(better):
                own[rows[row]] = new[row]


def first_steps(
    problem: Problem,
    surrogate: Surrogate,
    draws: Draws,
    widening: float,
    rng: np.random.Generator,
    guide: Floats | None = None,
) -> Steps:
    """Each realization minimizes its loss from its prior draw. The surrogate's held-out error
    covariance E, times `widening`, is added to the noise, and a draw of it to the data, so that the
    step goes no further than the surrogate can be trusted. Given the latent vectors of realizations
    that fit well, as a `guide`, the search starts among those."""
    basis, columns = surrogate.basis, surrogate.weighted
    error = widening * surrogate.error_covariance
    perturbation = rng.standard_normal((len(draws), basis.terms)) @ np.linalg.cholesky(error).T
    likelihood = _transformed(problem, surrogate, draws)
    data = likelihood.reduce(basis, columns, error).shifted(perturbation * draws.is_random[:, None])

    direct, direct_terms = problem.direct_terms(draws)
    axes = informed_axes(
        problem, surrogate, draws.anchors, data, [problem.prior.covariance.loadings(direct)]
    )
    space = Subspace.of(problem, surrogate, draws.realizations, draws.anchors, axes, direct, False)
    origin = (draws.anchors @ axes.T).astype(float)
    first = None if guide is None else np.median(guide @ axes.T, axis=0) - origin
    found = minimize(Loss(space.model, data.joined(direct_terms), 0 * origin), first, origin)

    del space
    latent = draws.anchors + found.moves.astype(axes.dtype) @ axes
    predicted = surrogate.transforms.backward(basis.expand(found.x[:, : basis.terms]))[:, columns]
    plain = likelihood.reduce(basis, columns).matrix
    expected = _expected_error(problem, surrogate, latent, plain.T @ plain)
    loss = _predicted_loss(problem, draws, latent, predicted) + widening * expected
    return Steps(latent, found.converged, predicted, expected, loss, np.zeros(len(draws), bool))


def corrections(
    problem: Problem,
    surrogate: Surrogate,
    draws: Draws,
    start: Floats,
    runs: list[Run],
    caution: Floats,
) -> Steps:
    """Each realization minimizes its loss from `start`, on a surrogate that is shifted to agree
    with its own run there. Only the error of the step is left, and the misfit expected of that,
    times `caution`, joins the loss. That term and its slope vanish with the step, so an exact
    posterior sample stays put. It is least within the span of the runs, where a smoother moves."""
    basis, columns = surrogate.basis, surrogate.weighted
    likelihood = _transformed(problem, surrogate, draws)
    direct, direct_terms = problem.direct_terms(draws)
    unshifted = likelihood.reduce(basis, columns)
    others = [
        problem.prior.covariance.loadings(direct),
        smoother_directions(problem, surrogate, unshifted),
        draws.anchors - start,
    ]
    axes = informed_axes(problem, surrogate, start, unshifted, others)
    pull = (others[-1] @ axes.T).astype(float)
    del others
    space = Subspace.of(problem, surrogate, draws.realizations, start, axes, direct, True)

    every = np.arange(len(draws))
    here = space.eta_at([run.values for run in runs])
    real = np.array([run.outputs[problem.data.weighted] for run in runs])
    shift = surrogate.transforms.take(columns).forward(real) - basis.expand(here)[:, columns]
    data = likelihood.shifted(-shift).reduce(basis, columns)
    some = np.array([runs[row].values for row in evenly(every, 6)])
    step_error = surrogate.step_error(some, space.along, data.matrix.T @ data.matrix)
    loss = Loss(space.model, data.joined(direct_terms), pull, step_error, caution)
    found = minimize(loss, None, start @ axes.T)

    del loss, space
    latent = start + found.moves.astype(axes.dtype) @ axes
    moved = basis.expand(found.x[:, : basis.terms])[:, columns] + shift
    predicted = surrogate.transforms.take(columns).backward(moved)
    expected = np.sum(found.moves @ step_error * found.moves, axis=1)
    total = _predicted_loss(problem, draws, latent, predicted) + caution * expected
    return Steps(latent, found.converged, predicted, expected, total, np.ones(len(draws), bool))


def _expected_error(
    problem: Problem, surrogate: Surrogate, latent: Floats, precision: Floats
) -> Floats:
    """tr(precision E), unless the kernel expects more. A smoother's runs all lie in the span of
    its prior, so they predict each other well, but say nothing of a step out of it."""
    unseen = [
        surrogate.unseen_error(problem.prior.values(latent[part]), precision)
        for part in in_parts(len(latent))
    ]
    held_out = np.vdot(precision, surrogate.error_covariance)
    return np.maximum(held_out, np.concatenate(unseen))


def _transformed(problem: Problem, surrogate: Surrogate, draws: Draws) -> Likelihood:
    observed = problem.data.observed[problem.data.weighted]
    return draws.likelihood.transformed(surrogate.transforms.take(surrogate.weighted), observed)


def _predicted_loss(problem: Problem, draws: Draws, latent: Floats, predicted: Floats) -> Floats:
    return draws.likelihood.misfit(predicted) + problem.squared_distance(draws, latent)
