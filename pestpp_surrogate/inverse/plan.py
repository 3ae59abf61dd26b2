"""Divides a budget of model runs into rounds."""

from dataclasses import dataclass

import numpy as np

PRIOR, EXPLORE, MEMBERS = "prior", "explore", "members"
_FEWEST_MEMBERS, _USUAL_MEMBERS, _MOST_MEMBERS = 20, 50, 300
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

    def within(self, runs: int) -> "Plan":
        """Makes up for retries and the like by exploring less."""
        excess, steps = sum(step.runs for step in self.steps) - runs, []
        for step in self.steps:
            cut = min(max(excess, 0), step.runs) if step.kind == EXPLORE else 0
            excess -= cut
            if step.kind != EXPLORE or cut < step.runs:
                steps.append(Step(step.kind, step.runs - cut))
        return Plan(self.members, steps)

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
    enough = 2 * terms + 20
    members = reals or _members(available, total, usual, enough)
    prior = 0
    if first:
        # Where it is affordable, iteration 0 is the very ensemble that pestpp-ies would run.
        share = min(max(total // 6, 20), enough, max(total // 4, min(total * 2 // 3, 12)))
        wanted = usual if 10 <= usual <= total / 3 else max(share, min(total, 6))
        prior = int(np.clip(wanted - known, 0, available))
    left = available - prior
    passes = min(left // members, int(np.clip(total // (2 * members), 1, _MOST_PASSES)))
    if passes == 0 or total - members < min(members * (1 if reals else 2), enough):
        passes, final = 1, min(members, max(left // 4, min(left, 10)))
    else:
        final = members
    exploring = left - passes * final
    rounds = int(np.clip(exploring // max(10, total // 12), 1, _MOST_EXPLORATIONS))
    sizes = [len(part) for part in np.array_split(np.arange(exploring), rounds) if len(part)]
    steps = [Step(PRIOR, prior)] * first + [Step(EXPLORE, size) for size in reversed(sizes)]
    return Plan(members, steps + [Step(MEMBERS, final)] * passes)


def plan_paper(available: int, known: int, reals: int | None, usual: int) -> Plan:
    """The paper trains on prior runs alone. A few runs are held back to show the real fit."""
    members = reals or _members(0, known, usual, 0)
    held_back = min(members, 20, (available + known) // 20, available)
    return Plan(members, [Step(PRIOR, available - held_back), Step(MEMBERS, held_back)])


def _members(available: int, total: int, usual: int, enough: int) -> int:
    """A fifth of the budget, down to an eighth of a large one, and as many as usual if that is
    affordable. A small ensemble blurs the spread, so a small budget rather runs only some of them,
    unless `enough` training runs leave room for all."""
    planned = max(min(total // 5, 100), min(total // 8, _MOST_MEMBERS), _USUAL_MEMBERS)
    if _FEWEST_MEMBERS <= total - enough < planned:
        planned = total - enough
    if available < planned:
        return int(np.clip(usual, _USUAL_MEMBERS, _MOST_MEMBERS))
    return max(planned, usual if usual <= total / 4 else 0)
