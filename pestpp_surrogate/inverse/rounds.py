"""The loop over the iterations that follow the prior runs: propose, record, run and judge."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..arrays import Floats, Ints, Mask
from .history import History, Run
from .method import Candidates, Delivery, Method, Outcome, Progress, Round
from .plan import EXPLORE, FINAL, Plan, Resources
from .problem import Problem

log = logging.getLogger(__name__)


class Runner(Protocol):
    """Runs the model, within a budget."""

    @property
    def budget(self) -> int: ...

    @property
    def left(self) -> int: ...

    def run(
        self, iteration: int, realizations: Ints, values: Floats, may_launch: bool
    ) -> tuple[list[Run], Ints]:
        """The usable runs, and the realizations that were launched, now or before."""

    def rules_out(self, iteration: int, realizations: Ints, outputs: Floats) -> Mask:
        """Those that the user's own rules keep out of this iteration."""


class Journal(Protocol):
    """Records each round before its runs start, so that a repeated command retraces the same
    job."""

    def rounds(self) -> int: ...

    def read(self, number: int) -> Round: ...

    def write(self, number: int, made: Round) -> None: ...


@dataclass(frozen=True)
class Start:
    """How iteration 0 ended."""

    history: History
    plan: Plan
    """What is to follow it."""
    budget: int
    """That the plan was made for."""
    resources: Resources
    used: int
    """How many realizations it took, in their order of use."""
    dropped: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Iteration:
    number: int
    round: Round
    outcome: Outcome
    progress: Progress
    delivery: Delivery | None
    """None if the round was rejected."""


def iterate(
    method: Method, problem: Problem, start: Start, runner: Runner, journal: Journal
) -> Iterator[Iteration]:
    """Retraces the recorded rounds, then makes the remaining ones."""
    history, progress, used = start.history, Progress(), start.used
    last: Round | None = None
    number = 0
    while True:
        number, recorded = number + 1, journal.rounds()
        if number <= recorded:
            made = journal.read(number)
        elif (plan := _remaining(method, start, last, progress, len(history), runner)).steps:
            candidates = _candidates(problem, plan, used, start.dropped)
            rng = np.random.default_rng([problem.seed, 4, number])
            plan, proposal = method.propose(
                problem, history, progress, plan, candidates, last.proposal if last else None, rng
            )
            runs = min(plan.steps[0].runs, len(proposal.realizations))
            made = Round(plan.steps[0].kind, proposal, runs, runner.budget, plan.after_first())
            journal.write(number, made)
        else:
            return

        proposal = made.proposal
        values = problem.prior.bounded(proposal.values[: made.runs].copy())
        new, launched = runner.run(
            number, proposal.realizations[: made.runs], values, number >= recorded
        )
        usable = {run.realization: len(history) + at for at, run in enumerate(new)}
        history = history.extended(new)
        del new, values
        outcome = Outcome(history, usable, frozenset(launched.tolist()))
        verdict = method.judge(problem, progress, made, outcome)
        progress, delivery, last = verdict.progress, verdict.delivery, made
        if made.kind == EXPLORE:
            used = (
                max(used, made.later.realizations + made.later.extras + len(start.dropped))
                + made.runs
            )
        elif delivery is not None and (was_run := delivery.runs >= 0).any():
            outputs = np.array([history[run].outputs for run in delivery.runs[was_run]])
            ran = delivery.realizations[was_run]
            bad = ran[runner.rules_out(number, ran, outputs)]
            delivery = delivery.take(~np.isin(delivery.realizations, bad))
        yield Iteration(number, made, outcome, progress, delivery)


def _remaining(
    method: Method, start: Start, last: Round | None, progress: Progress, known: int, runner: Runner
) -> Plan:
    plan, budget = (last.later, last.budget) if last else (start.plan, start.budget)
    has_delivered = last is not None and last.kind == FINAL
    if budget != runner.budget and (plan.steps or runner.left):
        resources = replace(start.resources, available=runner.left, known=known)
        revised = method.plan(resources, first=False)
        if has_delivered and revised.realizations < plan.realizations:
            revised = method.plan(replace(resources, realizations=plan.realizations), first=False)
        log.info("New plan for a budget of %d: %s.", runner.budget, revised.describe())
        return revised
    if has_delivered and plan.steps and (progress.is_settled or not runner.left):
        log.info("Further passes would change nothing; %d runs are left unspent.", runner.left)
        return Plan(plan.realizations, [])
    return plan.within(runner.left)


def _candidates(problem: Problem, plan: Plan, used: int, dropped: frozenset[int]) -> Candidates:
    """Realizations that were dropped at the prior make way for the next in the pool."""
    count = plan.realizations + plan.extras + len(dropped)
    pool = problem.in_order_of_use(0, count)
    pool = pool[~np.isin(pool, list(dropped))][: plan.realizations + plan.extras]
    unused = problem.in_order_of_use(max(used, count), plan.runs)
    return Candidates(pool, unused)
