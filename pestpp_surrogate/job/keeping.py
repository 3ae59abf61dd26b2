"""Decides, after a pass over the members, where each of them stands."""

import numpy as np

from ..arrays import Floats
from ..errors import SurrogateError
from ..inverse.problem import Members
from ..pest.results import Ensemble
from .history import Entry
from .state import State


class Keeper:
    def __init__(self, state: State) -> None:
        self._state = state
        self._rows: dict[int, Floats] = {}

    def keep_best(
        self, iteration: int, proposed: dict[int, Floats], new: dict[int, int], launched: set[int]
    ) -> Ensemble:
        """All by place: the proposed rows, the entries of their usable runs, and which were launched.

        In `auto` a member moves only if its real misfit falls; the paper accepts every sample. A
        member that was not run moves on trust, unless it has a conditioned run to stay at. One
        whose run failed, with none to stay at, is left out.
        """
        state, history = self._state, self._state.history
        members = state.members(np.array(list(proposed)))
        history.steps = [
            (history.kept[p], at) for p, at in new.items() if history.is_conditioned(p)
        ]
        rows, outputs = {}, {}
        for position, (place, row) in enumerate(proposed.items()):
            if place in new and self._is_better(
                members.take(np.array([position])), history.entries[new[place]]
            ):
                history.kept[place], history.reach[place], self._rows[place] = (
                    new[place],
                    1.0,
                    row.copy(),
                )
            elif place in launched:
                history.reach[place] = history.reach.get(place, 1.0) / 2
            if history.is_conditioned(place) or place in new:
                stays = self._rows.get(place)
                rows[place] = (
                    state.case.prior.native(np.array([place]))[0] if stays is None else stays
                )
                outputs[place] = history.entries[history.kept[place]].outputs
            elif place not in launched:
                rows[place] = row
        if outputs:
            places = np.array(list(outputs))
            for place in places[
                state.drop_bad(places, np.array(list(outputs.values())), iteration)
            ]:
                del rows[place], outputs[place]
        if len(rows) < 2:
            raise SurrogateError(
                f"fewer than 2 realizations of iteration {iteration} ran and passed. See the failed "
                "runs in the log; tighter bounds or a larger --budget may help."
            )
        return state.ensemble(rows, outputs)

    def _is_better(self, member: Members, run: Entry) -> bool:
        state, history = self._state, self._state.history
        if state.case.settings.method != "auto" or run.place not in history.kept:
            return True
        problem, weighted = state.conditioning.problem, state.conditioning.weighted
        new, old = (
            problem.misfit(member, entry.latent[None], entry.outputs[None, weighted])[0]
            for entry in (run, history.entries[history.kept[run.place]])
        )
        return bool(new <= old)
