"""The format of a journal, `rounds/JOB/N.npz` in the store: what iteration N was about to run.

The keys below are the format. Parameters are stored as values, never as latent vectors, so a
journal does not depend on how the prior was expanded.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from ..arrays import Floats, Ints
from ..files import format_of
from ..inverse.interface import Position, Proposal, Round
from ..inverse.plan import Plan, Step
from ..surrogate.training import Validation
from .format_1.journal import first_round_of_format_1, round_of_format_1
from .format_2.journal import model_error_of_format_2
from .format_2.replay import Replay
from .learned_error import model_error_from, model_error_tree
from .numerics import transforms_from, transforms_tree, tuning_from, tuning_tree
from .tree import Tree, reading_tree, write_tree

_SHARED_KEYS = (
    *("realizations", "values", "converged", "predicted", "predicted_sd", "outside"),
    *("expected_error", "is_correction", "extras"),
)
"""Those of a round that every format has, and that are named as in `Proposal`."""
_KEYS_SINCE_3 = ("expected_loss", "unheld", "pressure", "is_centred", "has_learned")


@dataclass(frozen=True)
class FirstRound:
    realizations: Ints
    runs: int
    """How many of them had no run at hand."""
    budget: int
    later: Plan
    inherited: list[str]
    """The keys of the runs that other jobs had left in the store."""


def has_format_1(store: Path) -> bool:
    return any(format_of(path) == 1 for path in store.glob("rounds/*/0.npz"))


class Journal:
    def __init__(self, store: Path, key: str, expand_format_1: Callable[[Floats], Floats]) -> None:
        """`expand_format_1` gives the values of that format's latent vectors."""
        self.key, self._folder, self._expand = key, store / "rounds" / key, expand_format_1
        self._explored: dict[int, Position] = {}

    def version(self, number: int) -> int | None:
        return format_of(self._folder / f"{number}.npz")

    def exists(self) -> bool:
        return (self._folder / "0.npz").exists()

    def rounds(self) -> int:
        """After iteration 0. A missing file ends them; the runs of later ones are still stored."""
        count = 0
        while (self._folder / f"{count + 1}.npz").exists():
            count += 1
        return count

    def first(self) -> FirstRound:
        with reading_tree(self._folder / "0.npz", "round") as (version, tree):
            tree = first_round_of_format_1(tree) if version == 1 else tree
            return FirstRound(
                tree["realizations"],
                tree["runs"],
                tree["budget"],
                _plan_from(tree["later"]),
                tree["inherited"],
            )

    def begin(self, first: FirstRound) -> None:
        if not self.exists():
            self._folder.mkdir(parents=True, exist_ok=True)
            tree = {
                "realizations": first.realizations,
                "runs": first.runs,
                "budget": first.budget,
                "later": _plan_tree(first.later),
                "inherited": first.inherited,
            }
            write_tree(self._folder / "0.npz", "round", tree)

    def write(self, number: int, made: Round) -> None:
        proposal = made.proposal
        tree = {
            "kind": made.kind,
            "runs": made.runs,
            "budget": made.budget,
            "later": _plan_tree(made.later),
            "realizations": proposal.realizations,
            "values": proposal.values,
            "converged": proposal.converged,
            "predicted": proposal.predicted,
            "predicted_sd": proposal.predicted_sd,
            "validation_errors": proposal.validation.errors,
            "validation_sd": proposal.validation.sd,
            "outside": proposal.outside,
            "expected_error": proposal.expected_error,
            "is_correction": proposal.is_correction,
            "model_error": model_error_tree(proposal.model_error),
            "tuning": proposal.tuning and tuning_tree(proposal.tuning),
            "transforms": proposal.transforms and transforms_tree(proposal.transforms),
            "extras": proposal.extras,
            "expected_loss": proposal.expected_loss,
            "unheld": proposal.unheld,
            "pressure": proposal.pressure,
            "is_centred": proposal.is_centred,
            "has_learned": proposal.has_learned,
        }
        write_tree(self._folder / f"{number}.npz", "round", tree)

    def read(self, number: int) -> Round:
        with reading_tree(self._folder / f"{number}.npz", "round") as (version, tree):
            tree = round_of_format_1(tree, self._expand) if version == 1 else tree
            proposal = Proposal(
                **{key: tree[key] for key in _SHARED_KEYS},
                validation=Validation(tree["validation_errors"], tree["validation_sd"]),
                transforms=tree["transforms"] and transforms_from(tree["transforms"]),
            )
            error, judge = tree["model_error"], None
            if version >= 3:
                proposal = replace(
                    proposal,
                    **{key: tree[key] for key in _KEYS_SINCE_3},
                    model_error=model_error_from(error),
                    tuning=tree["tuning"] and tuning_from(tree["tuning"]),
                )
            else:
                proposal = replace(proposal, model_error=model_error_of_format_2(error))
                judge = Replay(error["blocks"], tree["by_misfit"], self._explored)
            later = _plan_from(tree["later"])
            return Round(tree["kind"], proposal, tree["runs"], tree["budget"], later, judge)


def _plan_tree(plan: Plan) -> Tree:
    return {
        "realizations": plan.realizations,
        "extras": plan.extras,
        "steps": [[step.kind, step.runs] for step in plan.steps],
    }


def _plan_from(tree: Tree) -> Plan:
    return Plan(
        tree["realizations"], [Step(kind, runs) for kind, runs in tree["steps"]], tree["extras"]
    )
