"""With few parameters: samples of the surrogate's own posterior, confirmed in the real model.

The surrogate's error joins the noise, with the size that the kernel expects at each point:

    -2 ln p(d | z) = r' (I + s(z) E)^-1 r + ln det(I + s(z) E) - 2 ln q(z)

r are the whitened residuals, s is one at a typical recent run, and q is the relative chance that a
run succeeds and gives a value for every datum. The bounds truncate the prior of each parameter that
the data inform. So exploring goes wherever the posterior might be.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints, evenly, in_parts
from ...surrogate.features import FEW_PARAMETERS
from ..failures import map_failures, map_gaps
from ..history import History
from ..interface import Decision, Outcome, Position, Round, Selection, Situation, State
from ..likelihood import MISSING_MISFIT
from ..plan import EXPLORE, Plan
from ..problem import Problem
from ..sampler import sample_posterior, spread_evenly
from .acceptance import many_have_failed
from .budget import Outlook
from .losses import latent_at
from .roster import Choice, Roster, roster_of
from .step import Stepper, Steps

_PARTICLES = 2000
"""A quarter of them serve for exploring, and for the checks."""
_ONE_OPTIMISTIC_IN, _GLOBAL_SEARCH_RUNS = 3, 20
"""Of the exploring runs, until there are so many runs for each parameter. With fewer, a surrogate
that is right about one solution may know nothing of another."""
_MOST_RELATIVE_VARIANCE = 10.0
"""Of s. Without a limit, all that is unexplored would be as likely as a place known to fit."""
_STALE_SDS = 3.0
_MOST_REFUSED = 0.15
"""The share of a pass's samples, if those that were not run are to be relied on."""
_MISFIT_TOLERANCE = 2.0
"""A sample may fit this much worse, beside its peers, than the surrogate said. Otherwise half of
the runs on a nearly exact surrogate would be at risk, for no gain."""


def applies(problem: Problem) -> bool:
    """Not where the user ties something to each realization: its own fixed values, its own name,
    or no noise."""
    prior = problem.prior
    is_free = problem.is_noisy and problem.supplied is None and not prior.frozen.any()
    return is_free and len(prior.groups) <= FEW_PARAMETERS


def needs_global_search(problem: Problem, runs: int) -> bool:
    return runs < _GLOBAL_SEARCH_RUNS * min(problem.prior.terms, FEW_PARAMETERS // 2)


class _SurrogateMisfit:
    """Minus twice the log likelihood of latent vectors."""

    def __init__(self, stepper: Stepper, history: History, *, optimistic: bool) -> None:
        """An `optimistic` one drops the determinant, so uncertainty counts for a place."""
        problem, plain = stepper.problem, stepper.error.plain_draw(stepper.problem)
        self._stepper, self._optimistic = stepper, optimistic
        self._failures = map_failures(problem.geometry, history)
        outputs = history.outputs(range(len(history)), problem.data.weighted)
        is_own = np.array([not run.is_reused for run in history.runs])
        self._gaps = map_gaps(
            problem.geometry,
            history,
            np.sum(plain.likelihood.lacking(outputs), axis=1) * is_own > 0,
        )
        self._data = data = stepper.terms(plain)
        errors = data.matrix @ stepper.surrogate.error_covariance @ data.matrix.T
        variance, self._axes = errors.diagonal().copy(), np.eye(len(errors))
        equal = np.ix_(data.is_equality, data.is_equality)
        variance[data.is_equality], self._axes[equal] = np.linalg.eigh(errors[equal])
        self.variance = variance.clip(0)

    def __call__(self, latent: Floats) -> Floats:
        prior, found = self._stepper.problem.prior, self._stepper.problem.measurements
        values = prior.unbounded(latent)
        is_held = (prior.sd == 0) | (
            limits.is_uninformed if (limits := self._stepper.limits) else False
        )
        inside = ((values >= prior.lower) & (values <= prior.upper) | is_held).all(axis=1)
        misfit, values = np.full(len(latent), np.inf), prior.bounded(values[inside])
        eta, relative_variance = self.predict(values)
        squares = (self._data.residuals(np.zeros(1, int), eta) @ self._axes) ** 2
        spread = 1 + self._stepper.damping * np.outer(relative_variance, self.variance)
        has_log_determinant = self._data.is_equality & (not self._optimistic)
        misfit[inside] = np.sum(squares / spread + np.log(spread) * has_log_determinant, axis=1)
        misfit[inside] += np.sum(
            ((values[:, found.columns] - found.values) / found.sd) ** 2, axis=1
        )
        if self._failures:
            misfit[inside] -= 2 * np.log(self._failures.relative_success(values).clip(1e-300))
        if self._gaps:
            whole = self._gaps.relative_success(values)
            misfit[inside] -= 2 * np.log(whole + (1 - whole) * np.exp(-MISSING_MISFIT / 2))
        return misfit

    def predict(self, values: Floats) -> tuple[Floats, Floats]:
        """Eta, and s."""
        (patch,) = self._stepper.surrogate.patches
        standard, found = self._stepper.surrogate.standardized(values), []
        # In parts that stay in the processor's cache.
        for part in in_parts(max(len(values), 1), 200):
            at = patch.probe(standard[part])
            found.append(np.c_[patch.predict(at), at.relative_variance])
        both = np.vstack(found)
        return both[:, :-1], both[:, -1].clip(
            max=np.inf if self._optimistic else _MOST_RELATIVE_VARIANCE
        )


def sampled(now: Situation, plan: Plan, _: Outlook, stepper: Stepper) -> Choice:
    explores = plan.steps[0].kind == EXPLORE
    posterior = _Posterior(stepper, now.history, plan.realizations + plan.extras, is_rough=explores)
    stale = posterior.stale(now.state.positions)
    kept = {number: at for number, at in now.state.positions.items() if number not in stale}
    roster = roster_of(
        replace(now, state=replace(now.state, positions=kept)),
        plan,
        now.state.retired,
        corrects=False,
    )
    return Choice(roster, posterior.steps(roster, kept), redrawn=np.array(stale, int))


def samples(
    stepper: Stepper, history: History, realizations: Ints, is_rough: bool = False
) -> Floats:
    """Latent vectors: (realizations, terms)."""
    return (
        _Posterior(stepper, history, len(realizations), is_rough=is_rough)
        .steps(Roster(realizations, 0), {})
        .latent
    )


class _Posterior:
    """Particles of the surrogate's posterior."""

    def __init__(self, stepper: Stepper, history: History, wanted: int, *, is_rough: bool) -> None:
        self._stepper, self._history = stepper, history
        self._misfit = _SurrogateMisfit(stepper, history, optimistic=False)
        count = max(_PARTICLES // (4 if is_rough else 1), 4 * wanted)
        self._particles, misfits = sample_posterior(
            self._misfit, stepper.problem.prior.terms, count, stepper.rng
        )
        self._energies = misfits + np.sum(self._particles**2, axis=1)

    def stale(self, positions: dict[int, Position]) -> list[int]:
        """Confirmed samples that this posterior would not have given, since the data or the
        surrogate have changed: any that is less likely than every particle, and all if they are
        more or less likely than the particles as a whole."""
        if not positions:
            return []
        latent = latent_at(self._stepper.problem, self._history, list(positions.values()))
        energies = self._misfit(latent) + np.sum(latent**2, axis=1)
        ranks = np.searchsorted(np.sort(self._energies), energies) / len(self._energies)
        are_off = abs(ranks.mean() - 0.5) > _STALE_SDS / np.sqrt(12 * len(ranks))
        return [
            number
            for (number, at), rank in zip(positions.items(), ranks, strict=True)
            if are_off
            or rank == 1
            or self._history[at.run].is_carried
            or (number == self._stepper.problem.base and rank > 0.5)
        ]

    def steps(self, roster: Roster, kept: Collection[int]) -> Steps:
        """For the realizations that have no confirmed sample. Those to be run are spread evenly by
        themselves. `base` is the most likely point."""
        stepper, misfit, particles = self._stepper, self._misfit, self._particles
        problem, surrogate, rng = stepper.problem, stepper.surrogate, stepper.rng
        rows = np.flatnonzero(~np.isin(roster.realizations, list(kept)))
        first = rng.permutation(evenly(np.arange(len(rows)), roster.runs))
        order = np.r_[first, np.setdiff1d(np.arange(len(rows)), first)]
        latent = np.tile(particles[np.argmin(self._energies)], (len(roster.realizations), 1))
        polished = stepper.first_steps(stepper.error.plain_draw(problem), latent[0]).latent
        tried = np.r_[latent[:1], polished]
        latent[rows] = particles[spread_evenly(particles, len(rows), rng)[order]]
        if roster.explores and needs_global_search(problem, len(surrogate.runs)):
            optimistic = rows[::_ONE_OPTIMISTIC_IN]
            optimistic_misfit = _SurrogateMisfit(stepper, self._history, optimistic=True)
            particles = sample_posterior(
                optimistic_misfit, problem.prior.terms, len(particles), rng
            )[0]
            latent[optimistic] = particles[spread_evenly(particles, len(optimistic), rng)]
        latent[roster.realizations == problem.base] = tried[
            np.argmin(misfit(tried) + np.sum(tried**2, axis=1))
        ]

        eta, relative_variance = misfit.predict(problem.prior.values(latent))
        predicted = surrogate.transforms.backward(surrogate.basis.expand(eta))
        expected, flags = relative_variance * misfit.variance.sum(), np.ones(len(latent), bool)
        return Steps(latent, flags, predicted, expected, misfit(latent), ~flags)


def confirm(problem: Problem, state: State, made: Round, outcome: Outcome) -> Decision:
    """Rejection sampling: a sample stays with a chance that follows its real likelihood over the
    surrogate's. One that does not is drawn anew in the next pass."""
    proposal, history, numbers = made.proposal, outcome.history, made.proposal.realizations
    positions = {n: at for n, at in state.positions.items() if n not in proposal.redrawn}
    rows = np.isin(numbers, list(outcome.usable))
    if rows.any():
        runs = list(outcome.usable.values())
        plain = proposal.model_error.plain_draw(problem)
        values = np.array([history[run].values for run in runs])
        real = problem.misfit(plain, values, history.outputs(runs, problem.data.weighted))
        excess_misfit = real - proposal.expected_loss[rows]
        excess_misfit -= np.median(excess_misfit) + _MISFIT_TOLERANCE
        chance = np.random.default_rng([problem.seed, 7, len(history)]).random(len(runs))
        stays = (chance < np.exp(-excess_misfit.clip(0) / 2)) | (numbers[rows] == problem.base)
        for number in numbers[rows][stays].tolist():
            positions[number] = Position(outcome.usable[number])
    is_refused = np.isin(numbers, list(outcome.launched - positions.keys()))
    chosen = Selection.of(numbers[~is_refused], positions)
    is_borne_out = not many_have_failed(outcome) and is_refused.sum() <= _MOST_REFUSED * len(
        outcome.launched
    )
    is_untested = (chosen.runs < 0) & (not is_borne_out)
    return Decision(
        replace(state, positions=positions),
        replace(
            chosen, refused=numbers[is_refused & rows], untested=chosen.realizations[is_untested]
        ),
    )
