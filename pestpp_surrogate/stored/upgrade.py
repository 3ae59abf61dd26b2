"""Gives the rounds of formats 1 to 3 their decisions, the first time that they are opened."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from ..files import FORMAT_VERSION
from ..inverse.interface import Decision, Outcome, Round
from ..inverse.problem import Problem
from .journal import Journal
from .old_decisions.inputs import Ended, OldRun, StatedProblem
from .old_decisions.noise import OldNoise
from .old_decisions.replay import Replay

_FIRST_WITH_DECISIONS = 4


class UpgradingLog:
    """The `RoundLog` of a journal in any format."""

    def __init__(
        self,
        journal: Journal,
        problem: Problem,
        dropped: frozenset[int],
        old_noise: Callable[[], OldNoise],
        old_problem: Callable[[], Problem],
        *,
        is_paper: bool,
    ) -> None:
        self._journal, self._problem, self._old_noise = journal, problem, cache(old_noise)
        self._old_problem = old_problem
        self._dropped, self._is_paper = dropped, is_paper
        self._not_replayed: dict[int, Outcome] = {}
        self._versions: dict[int, int] = {}

    def rounds(self) -> int:
        return self._journal.rounds()

    def read(self, number: int) -> Round:
        """An old round's error of the model is in units of the noise that its release used."""
        made, data = self._journal.read(number), self._problem.data
        if not self._is_old(number):
            return made
        old_sd = np.sqrt(self._old_noise().sd ** 2 + data.model_error_variance)
        error = made.proposal.model_error.rescaled((old_sd / data.error_sd)[data.weighted])
        return replace(made, proposal=replace(made.proposal, model_error=error))

    def _is_old(self, number: int) -> bool:
        if number not in self._versions:
            self._versions[number] = self._journal.version(number) or FORMAT_VERSION
        return self._versions[number] < _FIRST_WITH_DECISIONS

    def write(self, number: int, made: Round) -> None:
        self._versions[number] = FORMAT_VERSION
        self._journal.write(number, made)

    def decide(self, number: int, outcome: Outcome, decision: Decision) -> None:
        self._journal.decide(number, outcome, decision)

    def decision(self, number: int, outcome: Outcome) -> Decision | None:
        found = self._journal.decision(number, outcome)
        if not self._is_old(number):
            return found
        self._not_replayed[number] = outcome
        if found:
            return found
        # The old rules keep a state of their own, so they must see every round before this one.
        for earlier in list(self._not_replayed):
            ended = self._ended(self._not_replayed.pop(earlier))
            decision = self._replay.decision(*self._journal.as_stored(earlier), ended)
        self._journal.write_decision(number, outcome, decision)
        return self._journal.decision(number, outcome)

    def _ended(self, outcome: Outcome) -> Ended:
        weighted = self._problem.data.weighted
        runs = [
            OldRun(run.realization, run.iteration, run.values, run.cleaned[weighted])
            for run in outcome.history.runs
        ]
        return Ended(runs, outcome.usable, outcome.launched)

    @cached_property
    def _replay(self) -> Replay:
        problem, data = self._old_problem(), self._problem.data
        weighted, measurements, noise = data.weighted, problem.measurements, self._old_noise()
        stated = StatedProblem(
            seed=problem.seed,
            base=problem.base,
            is_paper=self._is_paper,
            may_sample=noise.is_drawn and problem.supplied is None,
            parameters=len(problem.prior.groups),
            prior_values=problem.prior_values,
            latent=problem.prior.latent,
            frozen=problem.prior.frozen,
            noisy_data=lambda numbers: noise.noisy_data(numbers)[:, weighted],
            observed=data.observed[weighted],
            sd=noise.sd[weighted],
            emphasis=noise.emphasis[weighted],
            model_error_variance=data.model_error_variance[weighted],
            lower=data.lower[weighted],
            upper=data.upper[weighted],
            correlated=replace(data, correlated=noise.correlated).noise_roots,
            measured_columns=measurements.columns,
            measured_values=measurements.values,
            measured_sd=measurements.sd,
        )
        return Replay(stated, self._dropped)
