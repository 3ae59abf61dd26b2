"""Migrates the rounds of a format 1 journal to the trees of format 2."""

from collections.abc import Callable

import numpy as np

from ...arrays import Floats
from ..tree import Tree

_KINDS = {"prior": "prior", "explore": "explore", "members": "final"}


def first_round_of_format_1(old: Tree) -> Tree:
    steps = [[_KINDS[step["kind"]], step["runs"]] for step in old["later"]["steps"]]
    return {
        "realizations": old["places"],
        "runs": old["runs"],
        "budget": old["budget"],
        "later": {"realizations": old["later"]["members"], "steps": steps, "extras": 0},
        "inherited": old["inherited"],
    }


def round_of_format_1(old: Tree, expand: Callable[[Floats], Floats]) -> Tree:
    proposal, count, none = old["proposal"], len(old["places"]), np.zeros(0, int)
    return first_round_of_format_1(old) | {
        "kind": _KINDS[old["kind"]],
        "values": expand(proposal["latent"]),
        "converged": proposal["converged"],
        "predicted": proposal["predicted"],
        "predicted_sd": proposal["predicted_sd"],
        "validation_errors": proposal["validation"]["errors"],
        "validation_sd": proposal["validation"]["sd"],
        "outside": proposal["outside"],
        "expected_error": np.zeros(count),
        "is_correction": np.zeros(count, bool),
        "model_error": {
            "blocks": [],
            "sd": np.zeros(0),
            "blunders": none,
            "offsets": none,
        },
        "tuning": None,
        "transforms": None,
        "extras": 0,
        "by_misfit": True,
    }
