"""The loop over the iterations that follow the prior runs: propose, record, run and judge."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ..arrays import Floats, Ints, Mask
from .history import History, Run
from .interface import Decision, Delivery, Method, Outcome, Position, Round, Situation, State
from .plan import FINAL, Resources
from .problem import Problem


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


class RoundLog(Protocol):
    """Records each round before its runs start, and its verdict after they end, so that a repeated
    command retraces the same job."""

    def rounds(self) -> int: ...

    def read(self, number: int) -> Round: ...

    def write(self, number: int, made: Round) -> None: ...

    def decision(self, number: int, outcome: Outcome) -> Decision | None:
        """None if the round has not been judged on these runs."""

    def decide(self, number: int, outcome: Outcome, decision: Decision) -> None: ...


@dataclass(frozen=True)
class Start:
    """How iteration 0 ended."""

    history: History
    resources: Resources
    """Of the whole job."""
    dropped: frozenset[int] = frozenset()
    standing: dict[int, int] = field(default_factory=dict)
    """The run of each realization of an earlier posterior, from which this job goes on."""


@dataclass(frozen=True)
class Iteration:
    number: int
    round: Round
    outcome: Outcome
    state: State
    delivery: Delivery | None
    """None if the round was rejected."""


def iterate(
    method: Method,
    problem: Problem,
    start: Start,
    runner: Runner,
    journal: RoundLog,
    needs_more_runs: Callable[[Iteration], bool] = lambda _: False,
) -> Iterator[Iteration]:
    """Retraces the recorded rounds, then makes the remaining ones. Before it ends with runs left,
    it asks whether the last iteration `needs_more_runs`."""
    in_turn = sorted(start.standing, key=lambda number: (number != problem.base, number))
    positions = {n: Position(start.standing[n]) for n in in_turn[: start.resources.realizations]}
    state = State(positions, retired=start.dropped, damping=1.0 if positions else None)
    history, total = start.history, start.resources.total
    last: Iteration | None = None
    for number in itertools.count(1):
        recorded = journal.rounds()
        resources = replace(
            start.resources,
            available=runner.left,
            known=total - runner.left,
            spends_all=last is not None and last.round.spends_all,
        )
        if number <= recorded:
            made = journal.read(number)
        else:
            if last is not None and last.round.kind == FINAL:
                if runner.budget == state.ended_under:
                    return
                if not method.continues(state, resources):
                    resources = replace(resources, spends_all=True)
                    if not (method.continues(state, resources) and needs_more_runs(last)):
                        return
            now = Situation(
                problem, history, state, resources, last.round.proposal if last else None
            )
            plan, proposal = method.propose(now, np.random.default_rng([problem.seed, 4, number]))
            step = plan.steps[0]
            made = Round(
                step.kind,
                proposal,
                step.runs,
                runner.budget,
                plan.after_first(),
                resources.spends_all,
            )
            journal.write(number, made)
        outcome = _run(problem, history, made, runner, number, may_launch=number >= recorded)
        if (decision := journal.decision(number, outcome)) is None:
            decision = method.judge(problem, state, made, outcome)
            if not outcome.launched:
                ended = replace(decision.state, ended_under=made.budget)
                decision = replace(decision, state=ended)
            journal.decide(number, outcome, decision)
        history, state = outcome.history, decision.state
        chosen = decision.selection
        delivery = Delivery.of(chosen, problem, made.proposal, history) if chosen else None
        if made.kind == FINAL and delivery is not None and (was_run := delivery.runs >= 0).any():
            outputs = np.array([history[run].outputs for run in delivery.runs[was_run]])
            ran = delivery.realizations[was_run]
            bad = ran[runner.rules_out(number, ran, outputs)]
            delivery = delivery.take(~np.isin(delivery.realizations, bad))
        if delivery is not None and not start.resources.realizations:
            is_kept = ~np.isin(delivery.realizations, delivery.untested)
            delivery = delivery.take(is_kept) if is_kept.sum() > 1 else delivery
        yield (last := Iteration(number, made, outcome, state, delivery))


def _run(
    problem: Problem,
    history: History,
    made: Round,
    runner: Runner,
    number: int,
    *,
    may_launch: bool,
) -> Outcome:
    numbers = made.proposal.realizations[: made.runs]
    values = problem.prior.bounded(made.proposal.values[: made.runs].copy())
    new, launched = runner.run(number, numbers, values, may_launch)
    unbounded = made.proposal.values if made.proposal.unbounded is None else made.proposal.unbounded
    held = {
        n: row
        for n, row, ran in zip(numbers, unbounded, values, strict=False)
        if (row != ran).any()
    }
    new = [replace(run, unbounded=held.get(run.realization)) for run in new]
    usable = {run.realization: len(history) + at for at, run in enumerate(new)}
    failed = values[np.isin(numbers, launched) & ~np.isin(numbers, list(usable))]
    return Outcome(history.extended(new, failed), usable, frozenset(launched.tolist()))
