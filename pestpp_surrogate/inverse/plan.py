"""A plan: how the budget of model runs is divided into iterations."""

import itertools
from dataclasses import dataclass, replace

PRIOR, EXPLORE, FINAL = "prior", "explore", "final"
USUAL, MOST = 50, 300
"""Realizations, unless the user asks for another number."""


@dataclass(frozen=True)
class Step:
    """`prior` runs prior realizations; `explore` runs new draws from the posterior so far, for
    training only; `final` steps the realizations that are to be delivered, and runs `runs` of
    them."""

    kind: str
    runs: int


@dataclass(frozen=True)
class Plan:
    realizations: int
    """Those that the final steps run."""
    steps: list[Step]
    extras: int = 0
    """Further ones that the last step conditions but does not run. They make the spread less rough,
    and are delivered if runs of their like have fitted about as well."""

    @property
    def runs(self) -> int:
        return sum(step.runs for step in self.steps)

    def after_first(self) -> "Plan":
        return replace(self, steps=self.steps[1:])

    def batches(self, workers: int) -> int:
        """How many runs must be made one after another."""
        return sum(-(-step.runs // workers) for step in self.steps)

    def describe(self) -> str:
        parts = []
        for step, alike in itertools.groupby(self.steps):
            count = len(list(alike))
            if step.kind == FINAL:
                share = "all" if step.runs >= self.realizations else f"{step.runs} of the"
                iterations = (
                    "1 iteration that runs" if count == 1 else f"{count} iterations that run"
                )
                parts.append(f"{iterations} {share} {self.realizations} realizations")
            else:
                runs = f"{step.runs} {'prior' if step.kind == PRIOR else 'training'} runs"
                parts.append(f"{count} batches of " * (count > 1) + runs)
        unrun = (
            f". Up to {self.extras} more are fitted but not run, and kept if their like fit as well"
        )
        return ", then ".join(parts) + unrun * bool(self.extras)


@dataclass(frozen=True)
class Resources:
    """What a plan is made from."""

    available: int
    """Runs that may still be launched."""
    known: int
    """Usable runs at hand."""
    usual: int = USUAL
    """The ensemble size of pestpp-ies."""
    is_stated: bool = True
    """Whether the control file gives that size, and not the mere length of the prior's file."""
    realizations: int | None = None
    batch: int | None = None
    """As the user asks, if at all: how many to deliver, and how many workers to fill."""
    supplied: int | None = None
    """How many realizations there are, if the model runs under no other names."""
    spends_all: bool = False
    """Whether a check has asked for more runs, so that the job may no longer end early."""

    @property
    def total(self) -> int:
        return self.available + self.known
