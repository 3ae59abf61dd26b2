"""Decides, after the runs of a round, which steps are kept."""

import logging

import numpy as np

from ..arrays import Floats
from ..inverse.problem import Members
from ..pest.results import Ensemble
from .state import State

log = logging.getLogger(__name__)
_WILD_RATIO = 30


class Keeper:
    def __init__(self, state: State) -> None:
        self._state = state
        self._rows: dict[int, Floats] = {}

    def keep_best(
        self, iteration: int, proposed: dict[int, Floats], new: dict[int, int], launched: set[int]
    ) -> Ensemble | None:
        """All by place: the proposed rows, the entries of usable runs, and which were launched.

        In `auto` a member moves only if its real misfit falls; the paper accepts every sample. A
        member that was not run moves on trust, unless it has a conditioned run to stay at. One
        whose run failed or went wild, with none to stay at, is left out. None if too few are left.
        """
        state, history = self._state, self._state.history
        history.steps = [
            (history.kept[p], at) for p, at in new.items() if history.is_conditioned(p)
        ]
        accepted, wild = self._judge(state.members(np.array(list(proposed))), new)
        self._list_wild(iteration, wild)
        rows, outputs = {}, {}
        for place, row in proposed.items():
            if place in accepted:
                history.kept[place], history.reach[place] = new[place], 1.0
                self._rows[place] = row.copy()
            elif place in launched:
                history.reach[place] = history.reach.get(place, 1.0) / 2
            if history.is_conditioned(place) or (place in new and place not in wild):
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
        return state.ensemble(rows, outputs) if len(rows) > 1 else None

    def keep_explorers(
        self,
        iteration: int,
        proposed: dict[int, Floats],
        new: dict[int, int],
        before: Ensemble | None,
    ) -> Ensemble:
        """The exploring realizations, or the last ensemble again if that fits better."""
        state = self._state
        outputs = {place: state.history.entries[at].outputs for place, at in new.items()}
        wild = self._wild({place: state.phi(row[None])[0] for place, row in outputs.items()})
        self._list_wild(iteration, wild)
        found = state.ensemble(proposed, {p: row for p, row in outputs.items() if p not in wild})
        if (
            before
            and len(before.was_run)
            and (not new or state.phi(found.outputs).mean() > state.phi(before.outputs).mean())
        ):
            log.info("Iteration %d fits no better, so the last stands; its runs train.", iteration)
            return before
        return found

    def _wild(self, misfits: dict[int, float]) -> set[int]:
        typical = float(np.median(list(misfits.values()))) if misfits else 0.0
        limit = _WILD_RATIO * max(typical, len(self._state.conditioning.weighted))
        return {place for place, misfit in misfits.items() if misfit > limit}

    def _list_wild(self, iteration: int, places: set[int]) -> None:
        state = self._state
        for label in state.labels(np.array(sorted(places), int)):
            state.leave_out(iteration, label, "fits far worse than the rest")

    def _judge(self, members: Members, new: dict[int, int]) -> tuple[set[int], set[int]]:
        """The places whose step is kept, and those whose first step went wild."""
        state, history = self._state, self._state.history
        if state.case.settings.method != "auto" or not new:
            return set(new), set()
        problem, weighted = state.conditioning.problem, state.conditioning.weighted

        def misfits(entries: dict[int, int]) -> dict[int, float]:
            rows = np.flatnonzero(np.isin(members.lineage, list(entries)))
            runs = [history.entries[entries[place]] for place in members.lineage[rows]]
            if not runs:
                return {}
            latent, outputs = (
                np.array([r.latent for r in runs]),
                np.array([r.outputs[weighted] for r in runs]),
            )
            found = problem.misfit(members.take(rows), latent, outputs)
            return dict(zip(members.lineage[rows].tolist(), found.tolist(), strict=True))

        after, before = misfits(new), misfits(history.kept)
        wild = {place for place in self._wild(after) if not history.is_conditioned(place)}
        return {p for p in new if after[p] <= before.get(p, np.inf)} - wild, wild
