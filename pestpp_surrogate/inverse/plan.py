"""Divides a budget of model runs into rounds."""

from dataclasses import dataclass

import numpy as np

PRIOR, EXPLORE, MEMBERS = "prior", "explore", "members"
_FEWEST_MEMBERS, _MOST_MEMBERS = 20, 300
_MOST_PASSES, _MOST_EXPLORATIONS = 3, 5


@dataclass(frozen=True)
class Step:
    """`prior` runs prior realizations; `explore` runs fresh draws from the posterior so far, for
    training only; `members` conditions the final realizations and runs the first `runs` of them."""

    kind: str
    runs: int


@dataclass(frozen=True)
class Plan:
    members: int
    steps: list[Step]

    def describe(self) -> str:
        parts = []
        for step in self.steps:
            if step.kind == MEMBERS:
                share = "all" if step.runs >= self.members else f"{step.runs} of the"
                parts.append(f"run {share} {self.members} realizations")
            else:
                parts.append(f"{step.runs} {'prior' if step.kind == PRIOR else 'exploring'} runs")
        return " > ".join(parts)


def plan_auto(
    available: int, known: int, reals: int | None, usual: int, terms: int, first: bool
) -> Plan:
    """`known` runs exist already; `usual` is the ensemble size of pestpp-ies; `terms` is the size
    of the prior; `first` is false when a larger budget continues a finished plan.

    Fresh draws teach the surrogate most, so they get at least half of the runs. The rest go to
    passes over the members, each of which corrects a member from its own last run.
    """
    total = available + known
    members = reals or _members(available, total, usual)
    prior = 0
    if first:
        # Where it is affordable, iteration 0 is the very ensemble that pestpp-ies would run.
        enough = min(max(total // 6, 20), 3 * terms + 20, max(total // 4, min(total * 2 // 3, 12)))
        wanted = usual if 10 <= usual <= total / 3 else max(enough, min(total, 6))
        prior = int(np.clip(wanted - known, 0, available))
    left = available - prior
    passes = min(left // members, int(np.clip(total // (2 * members), 1, _MOST_PASSES)))
    if passes == 0 or total - members < min(members, 2 * terms + 20):
        passes, final = 1, min(members, max(left // 3, min(left, 10)))
    else:
        final = members
    exploring = left - passes * final
    rounds = int(np.clip(exploring // max(10, total // 12), 1, _MOST_EXPLORATIONS))
    sizes = [len(part) for part in np.array_split(np.arange(exploring), rounds) if len(part)]
    steps = [Step(PRIOR, prior)] * first + [Step(EXPLORE, size) for size in reversed(sizes)]
    return Plan(members, steps + [Step(MEMBERS, final)] * passes)


def plan_paper(available: int, known: int, reals: int | None, usual: int) -> Plan:
    """The paper trains on prior runs alone. A few runs are held back to show the real fit."""
    members = reals or _members(0, known, usual)
    held_back = min(members, 20, (available + known) // 20, available)
    return Plan(members, [Step(PRIOR, available - held_back), Step(MEMBERS, held_back)])


def _members(available: int, total: int, usual: int) -> int:
    """Three tenths of a small budget, down to an eighth of a large one; as many as usual if that is
    affordable, or if they cannot be run anyway."""
    planned = max(min(total * 3 // 10, 35), min(total // 5, 100), total // 8, _FEWEST_MEMBERS)
    if available < planned:
        return int(np.clip(usual, _FEWEST_MEMBERS, _MOST_MEMBERS))
    return max(min(planned, _MOST_MEMBERS), usual if usual <= total / 4 else 0)
