"""The format of a journal, `rounds/JOB/N.npz` in the store: what iteration N was about to run.

The keys below are the format. Parameters are stored as values, never as latent vectors, so a
journal does not depend on how the prior was expanded.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..arrays import Floats, Ints
from ..files import format_of
from ..inverse.interface import Decision, Outcome, Proposal, Round
from ..inverse.plan import Plan, Step
from ..surrogate.training import Validation
from .decisions import decision_from, decision_tree, evidence_tree
from .format_1.journal import first_round_of_format_1, round_of_format_1
from .format_2.journal import model_error_of_format_2
from .learned_error import model_error_from, model_error_tree
from .numerics import transforms_from, transforms_tree, tuning_from, tuning_tree
from .tree import Tree, reading_tree, write_tree

_SHARED_KEYS = (
    *("realizations", "values", "converged", "predicted", "predicted_sd", "outside"),
    *("expected_error", "is_correction", "extras"),
)
"""Those of a round that every format has, and that are named as in `Proposal`."""
_KEYS_SINCE_3 = ("expected_loss", "is_centred", "has_learned")


@dataclass(frozen=True)
class FirstRound:
    realizations: Ints
    runs: int
    """How many of them had no run at hand."""
    budget: int
    later: Plan
    inherited: list[str]
    """The keys of the runs that other jobs had left in the store."""
    standing: list[str] = field(default_factory=list)
    """Those of them that make up the posterior from which this job goes on."""
    of_other_priors: list[str] = field(default_factory=list)
    """Those that train the surrogate, but from which no realization starts."""


@dataclass(frozen=True)
class JobInput:
    """Digests, in `rounds/JOB/input.npz`; see job/identity.py."""

    distributions: str
    stated_places: str
    understood_places: str
    prior: str


def has_format_1(store: Path) -> bool:
    return any(format_of(path) == 1 for path in store.glob("rounds/*/0.npz"))


class Journal:
    def __init__(self, store: Path, key: str, expand_format_1: Callable[[Floats], Floats]) -> None:
        """`expand_format_1` gives the values of that format's latent vectors."""
        self.key, self._folder, self._expand = key, store / "rounds" / key, expand_format_1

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
                tree.get("standing", []),
                tree.get("of_other_priors", []),
            )

    def input(self) -> JobInput | None:
        if not (path := self._folder / "input.npz").exists():
            return None
        with reading_tree(path, "job input") as (_, tree):
            places = tree["stated_places"], tree["understood_places"]
            return JobInput(tree["distributions"], *places, tree.get("prior", ""))

    def begin(self, first: FirstRound, given: JobInput) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        if given != self.input():
            write_tree(self._folder / "input.npz", "job input", vars(given))
        if not self.exists():
            tree = {
                "realizations": first.realizations,
                "runs": first.runs,
                "budget": first.budget,
                "later": _plan_tree(first.later),
                "inherited": first.inherited,
                "standing": first.standing,
                "of_other_priors": first.of_other_priors,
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
            "unheld": proposal.unbounded,
            "pressure": proposal.misfit_weight,
            "is_centred": proposal.is_centred,
            "has_learned": proposal.has_learned,
            "redrawn": proposal.redrawn,
            "guide_centre": proposal.guide_centre,
            "occam_shift": proposal.occam_shift,
            "spends_all": made.spends_all,
        }
        # A round may take the place of one whose file was removed.
        self._decision_path(number).unlink(missing_ok=True)
        write_tree(self._folder / f"{number}.npz", "round", tree)

    def as_stored(self, number: int) -> tuple[int, Tree]:
        """The format of a round and its tree; that of format 1 has the keys of format 2."""
        with self._reading(number) as found:
            return found

    @contextmanager
    def _reading(self, number: int) -> Iterator[tuple[int, Tree]]:
        with reading_tree(self._folder / f"{number}.npz", "round") as (version, tree):
            if version == 1:
                tree = round_of_format_1(tree, self._expand)
            yield version, tree

    def read(self, number: int) -> Round:
        with self._reading(number) as (version, tree):
            proposal = Proposal(
                **{key: tree[key] for key in _SHARED_KEYS},
                validation=Validation(tree["validation_errors"], tree["validation_sd"]),
                transforms=tree["transforms"] and transforms_from(tree["transforms"]),
            )
            error = tree["model_error"]
            if version >= 3:
                proposal = replace(
                    proposal,
                    **{key: tree[key] for key in _KEYS_SINCE_3},
                    redrawn=tree.get("redrawn", proposal.redrawn),
                    guide_centre=tree.get("guide_centre"),
                    occam_shift=tree.get("occam_shift"),
                    unbounded=tree["unheld"],
                    misfit_weight=tree["pressure"],
                    model_error=model_error_from(error),
                    tuning=tree["tuning"] and tuning_from(tree["tuning"]),
                )
            else:
                proposal = replace(proposal, model_error=model_error_of_format_2(error))
            later = _plan_from(tree["later"])
            return Round(
                tree["kind"],
                proposal,
                tree["runs"],
                tree["budget"],
                later,
                tree.get("spends_all", False),
            )

    def decision(self, number: int, outcome: Outcome) -> Decision | None:
        if not (path := self._decision_path(number)).exists():
            return None
        with reading_tree(path, "decision") as (_, tree):
            return decision_from(tree, outcome)

    def decide(self, number: int, outcome: Outcome, decision: Decision) -> None:
        self.write_decision(number, outcome, decision_tree(decision))

    def write_decision(self, number: int, outcome: Outcome, tree: Tree) -> None:
        write_tree(self._decision_path(number), "decision", tree | evidence_tree(outcome))

    def _decision_path(self, number: int) -> Path:
        return self._folder / f"{number}.decision.npz"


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
