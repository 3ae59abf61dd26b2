"""What a method does in each iteration, and what passes between it and the loop (rounds.py)."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..surrogate.blend import Blend
from ..surrogate.kernel.tuning import Tuning
from ..surrogate.training import Validation
from ..surrogate.transforms import Transforms
from .error.model_error import ModelError
from .history import History
from .plan import Plan, Resources
from .problem import Problem


@dataclass(frozen=True)
class Proposal:
    """Conditioned realizations, with what the surrogate said of them before they were run."""

    realizations: Ints
    values: Floats
    """(realizations, parameters), as they are to be run."""
    converged: Mask
    predicted: Floats
    predicted_sd: Floats
    """(realizations, weighted outputs); for the paper's methods, of all outputs."""
    validation: Validation
    """Of the surrogate, in units of the noise."""
    outside: float
    """The share that lies outside the range of the training runs."""
    expected_error: Floats = field(default_factory=lambda: np.zeros(0))
    """The misfit that the surrogate's error is expected to add to each."""
    expected_loss: Floats = field(default_factory=lambda: np.zeros(0))
    """With that error. For samples of the surrogate's posterior, their misfit there."""
    is_correction: Mask = field(default_factory=lambda: np.zeros(0, bool))
    """Whether each stepped from its own run."""
    model_error: ModelError = field(default_factory=ModelError)
    tuning: Tuning | None = None
    transforms: Transforms | None = None
    """Of the weighted outputs."""
    extras: int = 0
    """How many of the realizations, at the end, get no run in this pass or the next."""
    unbounded: Floats | None = None
    """The values before they were held within the bounds, if any had to be."""
    misfit_weight: float = 1.0
    """The factor on the misfit, beside the distance from the prior draw."""
    is_centred: bool = True
    """Whether the draws were, so that they can be made again."""
    redrawn: Ints = field(default_factory=lambda: np.zeros(0, int))
    """Realizations whose confirmed sample is not one of the present posterior."""
    has_learned: bool = False
    """Whether the surrogate was so good that more new draws would change nothing that matters."""
    guide_centre: Floats | None = None
    """The parameter values at which a guide was linearized, if one was used."""
    occam_shift: Floats | None = None
    """As in `Problem`."""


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
    spends_all: bool = False
    """As in `Resources`."""


@dataclass(frozen=True)
class Position:
    """Where a realization stands: at its best run so far."""

    run: int
    """In the history."""
    damping: float = 1.0
    """Its own factor on the expected error of a step; it rises with each step that is refused."""


@dataclass(frozen=True)
class State:
    """What the real runs have shown so far."""

    positions: dict[int, Position] = field(default_factory=dict)
    """Of the realizations that are to be delivered."""
    poorly_fitting: frozenset[int] = frozenset()
    """Those of them that fit far worse than the rest."""
    retired: frozenset[int] = frozenset()
    """Realizations that have explored, or that others have taken the place of."""
    damping: float | None = None
    """The factor on the expected error of every step, once one has been run."""
    error: float = np.inf
    """The misfit that the surrogate's error added to the last runs, for each direction that the
    data can inform."""
    best: tuple[int, ...] = ()
    """The runs of the exploring iteration that has fitted best."""
    first_steps: tuple[int, ...] = ()
    """The latest runs of realizations that stepped from their prior draw."""
    is_settled: bool = False
    """Whether more runs would change nothing that matters."""
    ended_under: int | None = None
    """A budget under which nothing more is to be run."""


@dataclass(frozen=True)
class Selection:
    """The realizations of a round that are delivered."""

    realizations: Ints
    runs: Ints
    """Each one's run in the history, or -1."""
    left_out: Ints = field(default_factory=lambda: np.zeros(0, int))
    """Realizations that fit too badly."""
    refused: Ints = field(default_factory=lambda: np.zeros(0, int))
    """Realizations that rejection sampling turned down, which does not narrow the rest."""
    untested: Ints = field(default_factory=lambda: np.zeros(0, int))
    """Those of the realizations that have no run, and whose like did not bear the surrogate out."""

    @classmethod
    def of(cls, realizations: Ints, positions: dict[int, Position]) -> "Selection":
        """In the order of the realizations, each at its best run."""
        numbers = np.sort(realizations)
        return cls(
            numbers, np.array([positions[n].run if n in positions else -1 for n in numbers], int)
        )


@dataclass(frozen=True)
class Delivery:
    """A selection with its parameter values, as it goes into the result files."""

    realizations: Ints
    values: Floats
    """(realizations, parameters)."""
    runs: Ints
    never_moved: Ints
    left_out: Ints
    refused: Ints
    untested: Ints

    @classmethod
    def of(
        cls, chosen: Selection, problem: Problem, proposal: Proposal, history: History
    ) -> "Delivery":
        """A realization with no run is where it was proposed."""
        row_of = {number: row for row, number in enumerate(proposal.realizations.tolist())}
        numbers, runs = chosen.realizations, chosen.runs
        values = problem.prior.bounded(proposal.values[[row_of[number] for number in numbers]])
        never_moved = np.zeros(len(numbers), bool)
        for at in np.flatnonzero(runs >= 0):
            values[at], never_moved[at] = history[runs[at]].values, history[runs[at]].is_prior
        return cls(
            numbers,
            values,
            runs,
            numbers[never_moved],
            chosen.left_out,
            chosen.refused,
            chosen.untested,
        )

    def take(self, rows: np.ndarray) -> "Delivery":
        kept = self.realizations[rows]
        unmoved = np.intersect1d(self.never_moved, kept)
        left_out = np.union1d(self.left_out, np.setdiff1d(self.realizations, kept))
        return Delivery(
            kept,
            self.values[rows],
            self.runs[rows],
            unmoved,
            left_out,
            self.refused,
            np.intersect1d(self.untested, kept),
        )


@dataclass(frozen=True)
class Outcome:
    """What became of a round's runs."""

    history: History
    usable: dict[int, int]
    """The new runs in the history, by realization."""
    launched: frozenset[int]
    """Realizations, failed ones included."""


@dataclass(frozen=True)
class Decision:
    state: State
    selection: Selection | None
    """None if the round is rejected, and the last ensemble stands."""


@dataclass(frozen=True)
class Situation:
    """All that a method knows when it proposes an iteration."""

    problem: Problem
    history: History
    state: State
    resources: Resources
    """With the runs that are left."""
    last: Proposal | None


@dataclass(frozen=True)
class Resampled:
    values: Floats
    is_paired: bool
    """Whether each row is that of the same realization; otherwise they are new samples."""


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

    def describe(self) -> str: ...

    def plan(self, resources: Resources) -> Plan:
        """Of the whole job, before any run."""

    def continues(self, state: State, resources: Resources) -> bool:
        """Whether another iteration is to follow one that has delivered a posterior."""

    def propose(self, now: Situation, rng: np.random.Generator) -> tuple[Plan, Proposal]:
        """Trains a surrogate, plans the runs that are left, and proposes the plan's first step."""

    def judge(self, problem: Problem, state: State, made: Round, outcome: Outcome) -> Decision:
        """Decides from the real runs which steps are kept."""

    def resample(
        self,
        problem: Problem,
        history: History,
        surrogate: Blend,
        error: ModelError,
        realizations: Ints,
    ) -> "Resampled | None":
        """The posterior once more, by a surrogate of the weighted outputs that knows all runs."""

    def predictions(self, proposal: Proposal, realizations: Ints) -> Floats | None:
        """Of all outputs, if the method has its own; otherwise the final surrogate makes them."""
