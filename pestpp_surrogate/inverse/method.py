"""What a method does in each iteration, and what passes between it and the loop (rounds.py)."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..surrogate.kernel.tuning import Tuning
from ..surrogate.training import Validation
from ..surrogate.transforms import Transforms
from .history import History
from .model_error import ModelError
from .plan import Plan, Resources
from .problem import Problem


@dataclass(frozen=True)
class Proposal:
    """Conditioned realizations, with what the surrogate said of them before they were run."""

    realizations: Ints
    values: Floats
    """Of the parameters, before they are held within the bounds."""
    converged: Mask
    predicted: Floats
    predicted_sd: Floats
    """Of the weighted outputs; for the paper's methods, of all."""
    validation: Validation
    """Of the surrogate, in units of the noise."""
    outside: float
    """The share that lies outside the range of the training runs."""
    expected_error: Floats = field(default_factory=lambda: np.zeros(0))
    """The misfit that the surrogate's error is expected to add to each."""
    is_correction: Mask = field(default_factory=lambda: np.zeros(0, bool))
    """Whether each stepped from its own run."""
    model_error: ModelError = field(default_factory=ModelError)
    tuning: Tuning | None = None
    transforms: Transforms | None = None
    """Of the weighted outputs."""
    extras: int = 0
    """How many of the realizations, at the end, were added by `Plan.extras`."""
    by_misfit: bool = False
    """Whether steps are judged by their misfit alone, as those recorded in format 1 were."""


@dataclass(frozen=True)
class Round:
    """One iteration, as it is recorded before its runs start."""

    kind: str
    proposal: Proposal
    runs: int
    """How many of the proposed realizations, from the first, are to be run."""
    budget: int
    later: Plan
    """What was planned to follow, under that budget."""


@dataclass(frozen=True)
class Position:
    """Where a realization stands: at its best run so far."""

    run: int
    """In the history."""
    values: Floats | None = None
    """As they were proposed. None if it has not moved from the run that it came with."""
    caution: float = 1.0
    """Its own factor on the expected error of a step; it rises with each step that is refused."""


@dataclass(frozen=True)
class Progress:
    """What the real runs have shown so far."""

    positions: dict[int, Position] = field(default_factory=dict)
    stuck: frozenset[int] = frozenset()
    """Outliers that their last step did not help. They start again."""
    widening: float = 1.0
    caution: float = 1.0
    """The factors on the expected error of a first step, and on that of a correction."""
    best: tuple[int, ...] = ()
    """The runs of the exploring iteration that has fitted best."""
    errors: tuple[float, ...] = ()
    """What the surrogate's error added to the misfit per observation, in each exploring
    iteration."""
    remaining: float = 1.0
    """The least median misfit of an exploring iteration, over that of iteration 0."""
    explored: dict[int, Position] = field(default_factory=dict)
    """Where the exploring realizations ended."""
    chosen: tuple[int, ...] = ()
    """The realizations of the last pass, without its extras."""
    excess: float = 1.0
    """The realizations' median misfit per observation."""
    is_settled: bool = False
    """Whether the surrogate foresaw the last pass so well that another could change nothing."""


@dataclass(frozen=True)
class Delivery:
    """An ensemble, as it goes into the result files: in the order of the realizations."""

    realizations: Ints
    values: Floats
    runs: Ints
    """Each one's run in the history, or -1."""
    never_moved: Ints = field(default_factory=lambda: np.zeros(0, int))
    left_out: Ints = field(default_factory=lambda: np.zeros(0, int))
    """Realizations, in both."""

    def take(self, rows: np.ndarray) -> "Delivery":
        kept = self.realizations[rows]
        unmoved = np.intersect1d(self.never_moved, kept)
        return Delivery(kept, self.values[rows], self.runs[rows], unmoved, self.left_out)


@dataclass(frozen=True)
class Outcome:
    """What became of a round's runs."""

    history: History
    usable: dict[int, int]
    """The new runs in the history, by realization."""
    launched: frozenset[int]
    """Realizations, failed ones included."""


@dataclass(frozen=True)
class Verdict:
    progress: Progress
    delivery: Delivery | None
    """None if the round is rejected, and the last ensemble stands."""


class Method(Protocol):
    @property
    def adapts(self) -> bool:
        """Whether it may change the problem as the settings allow: complete or transform the prior,
        rescale the weights, and learn the model's error."""

    @property
    def iterates(self) -> bool:
        """Whether it steps again and again with the surrogate that is saved at the end. A larger
        budget then continues a finished job, and one more step shows whether it has settled."""

    @property
    def randomized(self) -> bool:
        """Whether its realizations sample the posterior."""

    def describe(self, terms: int) -> str: ...

    def plan(self, resources: Resources, first: bool) -> Plan:
        """With prior runs if this is the `first` plan of the job."""

    def propose(
        self,
        problem: Problem,
        history: History,
        progress: Progress,
        plan: Plan,
        candidates: "Candidates",
        last: Proposal | None,
        rng: np.random.Generator,
    ) -> tuple[Plan, Proposal]:
        """Trains a surrogate, revises the plan in its light, and proposes the plan's first step."""

    def judge(self, problem: Problem, progress: Progress, made: Round, outcome: Outcome) -> Verdict:
        """Decides from the real runs which steps are kept."""

    def predictions(self, proposal: Proposal, realizations: Ints) -> Floats | None:
        """Of all outputs, if the method has its own; otherwise the final surrogate makes them."""


@dataclass(frozen=True)
class Candidates:
    """The realizations that a step of either kind would take."""

    final: Ints
    """With the extras at the end."""
    unused: Ints
    """Enough to explore with all of the plan's runs."""
