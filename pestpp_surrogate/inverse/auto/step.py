"""Computes each realization's step: from its prior draw, or as a correction from its own run."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints, Mask, evenly, in_parts, precision_for
from ...surrogate.blend import Blend
from ..error.model_error import ModelError
from ..history import Run
from ..likelihood import Likelihood, Terms
from ..limits import Limits
from ..minimize import Loss, Minima, minimize
from ..problem import Draws, Problem
from .edges import Edge, normals_of, within
from .subspace import Subspace, informed_axes, smoother_directions

_CLEARLY = 0.5
"""A step from a run keeps the flaws of that run, such as a smoother's collapse, so it must reach
this share of the loss of a step from the prior draw."""
_SIGNIFICANT, _NEGLIGIBLE_LOSS = 0.5, 0.02
"""The share of its own error that a slope's information must reach, unless believing all the
others costs less than this share of the prior's variance."""
_SPARE_RUNS = 20
"""Beyond one for each term. With fewer, a small slope is one that is not known yet, rather than
none."""
_PROBES = 6
"""Runs at which the error of the slopes is worked out."""


@dataclass(frozen=True)
class Steps:
    latent: Floats
    """(realizations, terms)."""
    converged: Mask
    predicted: Floats
    """(realizations, weighted outputs), in the model's units."""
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
        """Takes the other's step for each of `rows` where its expected loss is clearly lower."""
        better = ~(other.expected_loss >= _CLEARLY * self.expected_loss[rows])
        for own, new in zip(vars(self).values(), vars(other).values(), strict=True):
            for row in np.flatnonzero(better):
                own[rows[row]] = new[row]


@dataclass(frozen=True)
class Stepper:
    """Takes the steps of one iteration."""

    problem: Problem
    surrogate: Blend
    error: ModelError
    limits: Limits | None
    rng: np.random.Generator
    damping: float = 1.0
    """The factor on the surrogate's expected error."""
    edges: tuple[Edge, ...] = ()
    """Of the region where the model fails."""

    def draws(self, realizations: Ints, extras: int = 0) -> Draws:
        draws = self.error.draws(self.problem, realizations, extras)
        return self.limits.applied(self.problem, draws) if self.limits else draws

    def first_steps(self, draws: Draws, warm_start: Floats | None = None) -> Steps:
        """Each realization minimizes its loss from its prior draw. The surrogate's held-out error
        covariance E, times the damping, is added to the noise, and a draw of it to the data, so
        that the step goes no further than the surrogate can be trusted. The search starts from the
        latent vector `warm_start`, if there is one, or else from where a guide is linearized."""
        problem, surrogate, basis = self.problem, self.surrogate, self.surrogate.basis
        # Less than E was measured would narrow the spread.
        error, plain = max(self.damping, 1.0) * surrogate.error_covariance, self.terms(draws)
        noise = self.rng.standard_normal((len(draws), basis.terms)) @ np.linalg.cholesky(error).T
        data = plain.with_error(error).shifted(noise * draws.is_random[:, None])

        direct, direct_terms = problem.direct_terms(draws)
        others = [
            problem.prior.covariance.loadings(direct),
            normals_of(self.edges, problem.prior.terms),
        ]
        axes = informed_axes(problem, surrogate, draws.anchors, data, others)
        space = Subspace.of(problem, surrogate, draws, draws.anchors, axes, anchored=False)
        origin = (draws.anchors @ axes.T).astype(float)
        if warm_start is None and surrogate.guide:
            warm_start = problem.prior.latent(surrogate.guide.centre[None])
        first = None if warm_start is None else warm_start @ axes.T - origin
        problem_loss = Loss(
            space.model, data.joined(direct_terms), 0 * origin, own_slopes=space.own_slopes(data)
        )
        problem_loss = within(self.edges, problem_loss, draws.realizations, draws.anchors, axes)
        found = minimize(problem_loss, first, origin)
        if (held := self._held_at_the_prior(space, problem_loss, found, data)) is not None:
            found = _with_spread_kept(problem_loss, found, origin, held)
        del space, problem_loss
        latent = draws.anchors + found.moves.astype(axes.dtype) @ axes
        predicted = surrogate.transforms.backward(basis.expand(found.x[:, : basis.terms]))
        expected = self.expected_error(latent, plain)
        loss = self._loss(draws, latent, predicted) + self.damping * expected
        return Steps(latent, found.converged, predicted, expected, loss, np.zeros(len(draws), bool))

    def _held_at_the_prior(
        self, space: Subspace, loss: Loss, found: Minima, data: Terms
    ) -> Floats | None:
        """A penalty on moves along the directions whose slopes are far smaller than their own
        error, if that matters. Those slopes are no information, but would narrow the spread."""
        runs, rows = self.surrogate.runs, evenly(np.arange(len(found.moves)), _PROBES)
        if len(runs) < self.problem.prior.terms + _SPARE_RUNS:
            return None
        acting = np.r_[np.ones(len(data.matrix), bool), loss.terms.is_equality[len(data.matrix) :]]
        slopes = loss.terms.matrix[acting] @ loss.model(rows, found.moves[rows])[1]
        information, axes = np.linalg.eigh(np.mean(slopes.mT @ slopes, axis=0))
        probes = runs.values[evenly(np.flatnonzero(runs.recent), _PROBES)]
        error = self.surrogate.step_error(probes, space.along, data.matrix.T @ data.matrix)
        error = np.sum(axes * (error @ axes), axis=0)
        is_held = information < _SIGNIFICANT * error
        if (
            np.sum((information / (1 + information))[is_held])
            < _NEGLIGIBLE_LOSS * self.problem.prior.terms
        ):
            return None
        return axes * (error * is_held) @ axes.T

    def corrections(self, draws: Draws, start: Floats, runs: list[Run], damping: Floats) -> Steps:
        """Each realization minimizes its loss from `start`, on a surrogate that is shifted to agree
        with its own run there. Only the error of the step is left, and the misfit expected of that,
        times its own `damping` and that of all, joins the loss. That term and its slope vanish with
        the step, so an exact posterior sample stays put. It is least within the span of the runs,
        where a smoother moves."""
        problem, surrogate, basis = self.problem, self.surrogate, self.surrogate.basis
        likelihood, damping = self._transformed(draws), self.damping * damping
        direct, direct_terms = problem.direct_terms(draws)
        unshifted = likelihood.reduce(basis, surrogate.weighted)
        others = [
            problem.prior.covariance.loadings(direct),
            normals_of(self.edges, problem.prior.terms),
            smoother_directions(problem, surrogate, unshifted),
            draws.anchors - start,
        ]
        axes = informed_axes(problem, surrogate, start, unshifted, others)
        pull = (others[-1] @ axes.T).astype(float)
        del others
        space = Subspace.of(problem, surrogate, draws, start, axes, anchored=True)

        here = basis.expand(space.eta_at([run.values for run in runs]))
        real = np.array([run.cleaned[problem.data.weighted] for run in runs])
        shift = np.nan_to_num(surrogate.transforms.forward(real) - here)
        data = likelihood.shifted(-shift).reduce(basis, surrogate.weighted)
        some = np.array([runs[row].values for row in evenly(np.arange(len(runs)), _PROBES)])
        step_error = surrogate.step_error(some, space.along, data.matrix.T @ data.matrix)
        loss = Loss(
            space.model,
            data.joined(direct_terms),
            pull,
            step_error,
            damping,
            space.own_slopes(data),
        )
        loss = within(self.edges, loss, draws.realizations, start, axes)
        found = minimize(loss, None, start @ axes.T)

        del loss, space
        latent = start + found.moves.astype(axes.dtype) @ axes
        predicted = surrogate.transforms.backward(basis.expand(found.x[:, : basis.terms]) + shift)
        expected = np.sum(found.moves @ step_error * found.moves, axis=1)
        total = self._loss(draws, latent, predicted) + damping * expected
        return Steps(latent, found.converged, predicted, expected, total, np.ones(len(draws), bool))

    def expected_error(self, latent: Floats, data: Terms) -> Floats:
        """The misfit that the held-out error adds, unless the kernel expects more. A smoother's
        runs all lie in the span of its prior, so they predict each other well, but say nothing of
        a step out of it."""
        surrogate, precision = self.surrogate, data.matrix.T @ data.matrix
        unseen = [
            surrogate.unseen_error(self.problem.prior.values(latent[part]), precision)
            for part in in_parts(len(latent))
        ]
        return np.maximum(np.vdot(precision, surrogate.error_covariance), np.concatenate(unseen))

    def terms(self, draws: Draws) -> Terms:
        """The misfit of each realization, as a function of eta."""
        return self._transformed(draws).reduce(self.surrogate.basis, self.surrogate.weighted)

    def _transformed(self, draws: Draws) -> Likelihood:
        centre = self.error.centre(self.problem.data)
        return draws.likelihood.transformed(self.surrogate.transforms, centre)

    def _loss(self, draws: Draws, latent: Floats, predicted: Floats) -> Floats:
        return draws.likelihood.misfit(predicted) + self.problem.squared_distance(draws, latent)


def _with_spread_kept(loss: Loss, found: Minima, origin: Floats, penalty: Floats) -> Minima:
    """Minimizes again, with the `penalty` on each move's difference from the mean move. So the
    ensemble still travels as a whole, as it must where the data lie far out in the prior."""
    shared, own = found.moves.mean(axis=0), loss.own_slopes
    about_the_mean = Loss(
        lambda rows, moves: loss.model(rows, moves + shared),
        loss.terms,
        loss.pull - shared,
        penalty,
        np.ones(len(origin)),
        own and (lambda row, move: own(row, move + shared)),
    )
    again = minimize(about_the_mean, found.moves - shared, origin + shared)
    return replace(again, moves=again.moves + shared)
