"""With few parameters: samples of the surrogate's own posterior, confirmed in the real model.

The surrogate's error joins the noise, with the size that the kernel expects at each point:

    -2 ln p(d | z) = r' (I + s(z) E)^-1 r + ln det(I + s(z) E) - 2 ln prospect(z)

r are the whitened residuals, s is one at a typical recent run, and the prospect is that of a run's
ending well. The bounds cut the prior off. So exploring goes wherever the posterior might be.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Floats, evenly, in_parts
from ...surrogate.features import FEW_PARAMETERS
from ..failures import FailureMap
from ..interface import Outcome, Position, Round, Selection, Situation, Standing, Verdict
from ..plan import Plan
from ..problem import Problem
from ..sampler import sample_posterior, spread_evenly
from .budget import Outlook
from .roster import Choice, Roster, roster_of
from .step import Stepper, Steps

_PARTICLES = 2000
"""A quarter of them serve for exploring, and for the checks."""
_ONE_SCOUT_IN, _SCOUTING_RUNS = 3, 20
"""Of the exploring runs, until there are so many runs for each parameter. With fewer, a surrogate
that is right about one solution may know nothing of another."""
_MOST_DOUBT = 10.0
"""Of s. Without a limit, all that is unexplored would be as likely as a place known to fit."""
_FORGIVEN = 2.0
"""A sample may fit this much worse, beside its peers, than the surrogate said. Otherwise half of
the runs on a nearly exact surrogate would be at risk, for no gain."""


def applies(problem: Problem) -> bool:
    """Not where the user ties something to each realization: its own fixed values, its own name,
    or no noise."""
    prior = problem.prior
    is_free = problem.is_noisy and problem.supplied is None and not prior.frozen.any()
    return is_free and len(prior.groups) <= FEW_PARAMETERS


def is_scouting(problem: Problem, runs: int) -> bool:
    return runs < _SCOUTING_RUNS * min(problem.prior.terms, FEW_PARAMETERS // 2)


class _SurrogateMisfit:
    """Minus twice the log likelihood of latent vectors."""

    def __init__(self, stepper: Stepper, failures: FailureMap | None, *, scouts: bool) -> None:
        """For `scouts`, any place is as likely as another until the surrogate can rule it out."""
        self._stepper, self._failures, self._scouts = stepper, failures, scouts
        self._data = data = stepper.terms(stepper.error.plain_draw(stepper.problem))
        errors = data.matrix @ stepper.surrogate.error_covariance @ data.matrix.T
        variance, self._axes = errors.diagonal().copy(), np.eye(len(errors))
        equal = np.ix_(data.is_equality, data.is_equality)
        variance[data.is_equality], self._axes[equal] = np.linalg.eigh(errors[equal])
        self.variance = variance.clip(0)

    def __call__(self, latent: Floats) -> Floats:
        prior, found = self._stepper.problem.prior, self._stepper.problem.measurements
        values = prior.unbounded(latent)
        inside = ((values >= prior.lower) & (values <= prior.upper) | (prior.sd == 0)).all(axis=1)
        misfit, values = np.full(len(latent), np.inf), values[inside]
        eta, doubt = self.predict(values)
        squares = (self._data.residuals(np.zeros(1, int), eta) @ self._axes) ** 2
        spread = 1 + self._stepper.caution * np.outer(doubt, self.variance)
        is_charged = self._data.is_equality & (not self._scouts)
        misfit[inside] = np.sum(squares / spread + np.log(spread) * is_charged, axis=1)
        misfit[inside] += np.sum(
            ((values[:, found.columns] - found.values) / found.sd) ** 2, axis=1
        )
        if self._failures:
            misfit[inside] -= 2 * np.log(self._failures.prospect(values).clip(1e-300))
        return misfit

    def predict(self, values: Floats) -> tuple[Floats, Floats]:
        """Eta, and s."""
        (patch,) = self._stepper.surrogate.patches
        standard, found = self._stepper.surrogate.standardized(values), []
        # In parts that stay in the processor's cache.
        for part in in_parts(max(len(values), 1), 200):
            at = patch.probe(standard[part])
            found.append(np.c_[patch.predict(at), at.doubt])
        both = np.vstack(found)
        return both[:, :-1], both[:, -1].clip(max=np.inf if self._scouts else _MOST_DOUBT)


def sampled(
    now: Situation, plan: Plan, _: Outlook, stepper: Stepper, failures: FailureMap | None
) -> Choice:
    roster = roster_of(now, plan, now.standing.retired, corrects=False)
    return Choice(roster, samples(stepper, failures, roster, now.standing))


def samples(
    stepper: Stepper, failures: FailureMap | None, roster: Roster, standing: Standing
) -> Steps:
    """For the realizations that have no confirmed sample. Those to be run are spread evenly by
    themselves. `base` is the most likely point."""
    problem, surrogate, rng = stepper.problem, stepper.surrogate, stepper.rng
    rows = np.flatnonzero(~np.isin(roster.realizations, list(standing.positions)))
    misfit = _SurrogateMisfit(stepper, failures, scouts=False)
    count = max(_PARTICLES // (4 if roster.is_rough else 1), 4 * len(rows))
    particles, found = sample_posterior(misfit, problem.prior.terms, count, rng)
    first = rng.permutation(evenly(np.arange(len(rows)), roster.runs))
    order = np.r_[first, np.setdiff1d(np.arange(len(rows)), first)]
    latent = np.tile(
        particles[np.argmin(found + np.sum(particles**2, axis=1))], (len(roster.realizations), 1)
    )
    polished = stepper.first_steps(stepper.error.plain_draw(problem), latent[0]).latent
    tried = np.r_[latent[:1], polished]
    latent[rows] = particles[spread_evenly(particles, len(rows), rng)[order]]
    if roster.explores and is_scouting(problem, len(surrogate.runs)):
        scouts = rows[::_ONE_SCOUT_IN]
        bold = _SurrogateMisfit(stepper, failures, scouts=True)
        particles = sample_posterior(bold, problem.prior.terms, count, rng)[0]
        latent[scouts] = particles[spread_evenly(particles, len(scouts), rng)]
    latent[roster.realizations == problem.base] = tried[
        np.argmin(misfit(tried) + np.sum(tried**2, axis=1))
    ]

    eta, doubt = misfit.predict(problem.prior.values(latent))
    predicted = surrogate.transforms.backward(surrogate.basis.expand(eta))
    expected, flags = doubt * misfit.variance.sum(), np.ones(len(latent), bool)
    return Steps(latent, flags, predicted, expected, misfit(latent), ~flags)


def confirm(problem: Problem, standing: Standing, made: Round, outcome: Outcome) -> Verdict:
    """Rejection sampling: a sample stays with a chance that follows its real likelihood over the
    surrogate's. One that does not is drawn anew in the next pass."""
    proposal, history, numbers = made.proposal, outcome.history, made.proposal.realizations
    positions, rows = dict(standing.positions), np.isin(numbers, list(outcome.usable))
    if rows.any():
        runs = list(outcome.usable.values())
        plain = proposal.model_error.plain_draw(problem)
        values = np.array([history[run].values for run in runs])
        real = problem.misfit(plain, values, history.outputs(runs, problem.data.weighted))
        surprise = real - proposal.expected_loss[rows]
        surprise -= np.median(surprise) + _FORGIVEN
        chance = np.random.default_rng([problem.seed, 7, len(history)]).random(len(runs))
        stays = (chance < np.exp(-surprise.clip(0) / 2)) | (numbers[rows] == problem.base)
        for number in numbers[rows][stays].tolist():
            positions[number] = Position(outcome.usable[number])
    is_refused = np.isin(numbers, list(outcome.launched - positions.keys()))
    chosen = Selection.of(numbers[~is_refused], positions)
    return Verdict(
        replace(standing, positions=positions),
        replace(chosen, refused=numbers[is_refused & rows]),
    )
