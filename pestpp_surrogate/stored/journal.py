"""The format of a journal, `rounds/JOB/N.npz` in the store: what iteration N was about to run.

The keys below are the format. Parameters are stored as values, never as latent vectors, so a
journal does not depend on how the prior was expanded.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..arrays import Floats, Ints
from ..files import format_of
from ..inverse.method import Proposal, Round
from ..inverse.model_error import ModelError
from ..inverse.plan import Plan, Step
from ..surrogate.training import Validation
from .format_1.journal import first_round_of_format_1, round_of_format_1
from .numerics import transforms_from, transforms_tree, tuning_from, tuning_tree
from .tree import Tree, reading_tree, write_tree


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
        proposal, error = made.proposal, made.proposal.model_error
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
            "model_error": {
                "blocks": error.blocks,
                "sd": error.sd,
                "blunders": error.blunders,
                "offsets": error.offsets,
            },
            "tuning": proposal.tuning and tuning_tree(proposal.tuning),
            "transforms": proposal.transforms and transforms_tree(proposal.transforms),
            "extras": proposal.extras,
            "by_misfit": proposal.by_misfit,
        }
        write_tree(self._folder / f"{number}.npz", "round", tree)

    def read(self, number: int) -> Round:
        with reading_tree(self._folder / f"{number}.npz", "round") as (version, tree):
            tree = round_of_format_1(tree, self._expand) if version == 1 else tree
            error = tree["model_error"]
            blocks = [(rows, covariance) for rows, covariance in error["blocks"]]
            proposal = Proposal(
                tree["realizations"],
                tree["values"],
                tree["converged"],
                tree["predicted"],
                tree["predicted_sd"],
                Validation(tree["validation_errors"], tree["validation_sd"]),
                tree["outside"],
                tree["expected_error"],
                tree["is_correction"],
                ModelError(blocks, error["sd"], error["blunders"], error["offsets"]),
                tree["tuning"] and tuning_from(tree["tuning"]),
                tree["transforms"] and transforms_from(tree["transforms"]),
                tree["extras"],
                tree["by_misfit"],
            )
            return Round(
                tree["kind"], proposal, tree["runs"], tree["budget"], _plan_from(tree["later"])
            )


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
