"""Takes the old rounds of one job through their rules, in order."""

import numpy as np

from ..tree import Tree
from .format_3 import Format3Round
from .formats_1_and_2 import Format2Round
from .inputs import Ended, State, StatedProblem, selection


class Replay:
    def __init__(self, problem: StatedProblem, dropped: frozenset[int]) -> None:
        """`dropped` are the realizations that iteration 0 lost."""
        self._problem, self._state = problem, State(retired=set(dropped))

    def decision(self, version: int, made: Tree, ended: Ended) -> Tree:
        """Of the next round. Its runs are named by their position in `ended`."""
        if self._problem.is_paper:
            failed = list(ended.launched - ended.usable.keys())
            kept = np.setdiff1d(made["realizations"], failed)
            chosen: Tree | None = selection(
                kept, np.array([ended.usable.get(n, -1) for n in kept], int)
            )
        else:
            rules = Format3Round if version == 3 else Format2Round
            chosen = rules(self._problem, self._state, made, ended).judge()
        if not ended.launched:
            self._state.ended_under = made["budget"]
        return {"state": self._state.tree(), "selection": chosen}
