"""The whole inference from arrays and a function, with no file."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..cores import serial_algebra
from .history import History, Run
from .interface import Decision, Method, Outcome, Round
from .plan import Resources
from .problem import Problem
from .rounds import Iteration, Start, iterate

Simulate = Callable[[Floats], Floats | None]
"""From one row of parameter values to all outputs, or None if the run fails."""


@dataclass
class FunctionRunner:
    simulate: Simulate
    budget: int
    spent: int = 0

    @property
    def left(self) -> int:
        return self.budget - self.spent

    def run(
        self, iteration: int, realizations: Ints, values: Floats, may_launch: bool
    ) -> tuple[list[Run], Ints]:
        launched, runs = realizations[: self.left], []
        self.spent += len(launched)
        for number, row in zip(launched.tolist(), values, strict=False):
            if (outputs := self.simulate(row)) is not None:
                runs.append(Run.of(number, iteration, row, outputs, iteration == 0))
        return runs, launched

    def rules_out(self, iteration: int, realizations: Ints, outputs: Floats) -> Mask:
        return np.zeros(len(realizations), bool)


@dataclass
class MemoryJournal:
    written: dict[int, Round] = field(default_factory=dict)
    decided: dict[int, Decision] = field(default_factory=dict)

    def rounds(self) -> int:
        return len(self.written)

    def read(self, number: int) -> Round:
        return self.written[number]

    def write(self, number: int, made: Round) -> None:
        self.written[number] = made

    def decision(self, number: int, outcome: Outcome) -> Decision | None:
        return self.decided.get(number)

    def decide(self, number: int, outcome: Outcome, decision: Decision) -> None:
        self.decided[number] = decision


@serial_algebra()
def solve(
    method: Method, problem: Problem, simulate: Simulate, budget: int, **asked: Any
) -> list[Iteration]:
    """Every iteration after the prior runs; the last delivers the posterior. `asked` may hold the
    `usual`, `realizations` and `batch` of `Resources`."""
    resources = Resources(budget, 0, supplied=problem.supplied, **asked)
    runner, first = FunctionRunner(simulate, budget), method.plan(resources).steps[0].runs
    numbers = problem.in_order_of_use(0, first)
    values = problem.prior_values(numbers)
    runs = runner.run(0, numbers, values, True)[0]
    failed = values[~np.isin(numbers, [run.realization for run in runs])]
    start = Start(History().extended(runs, failed), resources)
    return list(iterate(method, problem, start, runner, MemoryJournal()))
