"""The format of a decision, `rounds/JOB/N.decision.npz`: the state that iteration N led to.

The keys below are the format. A run is named by its position in `runs`, which lists a digest of
each run of the job so far. So a decision holds even if a later release screens or sorts the runs
in another way.
"""

import hashlib

import numpy as np

from ..arrays import Ints
from ..inverse.history import History
from ..inverse.interface import Decision, Outcome, Position, Selection, State
from .tree import Tree


def decision_tree(decision: Decision) -> Tree:
    state, chosen = decision.state, decision.selection
    return {
        "state": {
            "positions": [[n, at.run, at.damping] for n, at in state.positions.items()],
            "poorly_fitting": sorted(state.poorly_fitting),
            "retired": sorted(state.retired),
            "damping": state.damping,
            "surrogate_error": state.error if np.isfinite(state.error) else None,
            "best_runs": state.best,
            "first_steps": state.first_steps,
            "is_settled": state.is_settled,
            "ended_under": state.ended_under,
        },
        "selection": chosen
        and {
            "realizations": chosen.realizations,
            "runs": chosen.runs,
            "left_out": chosen.left_out,
            "refused": chosen.refused,
            "untested": chosen.untested,
        },
    }


def evidence_tree(outcome: Outcome) -> Tree:
    """The runs that a decision rests on."""
    return {"runs": _digests(outcome.history), "launched": sorted(outcome.launched)}


def decision_from(tree: Tree, outcome: Outcome) -> Decision | None:
    """None if other realizations have been launched in its round since. A realization whose run is
    gone is left out."""
    if set(tree["launched"]) != outcome.launched:
        return None
    now = {digest: at for at, digest in enumerate(_digests(outcome.history).tolist())}
    moved = {old: now[digest] for old, digest in enumerate(tree["runs"].tolist()) if digest in now}
    stored, chosen = tree["state"], tree["selection"]
    positions = {
        n: Position(moved[run], own) for n, run, own in stored["positions"] if run in moved
    }
    state = State(
        positions=positions,
        poorly_fitting=frozenset(stored["poorly_fitting"]).intersection(positions),
        retired=frozenset(stored["retired"]),
        damping=stored["damping"],
        error=np.inf if stored["surrogate_error"] is None else stored["surrogate_error"],
        best=tuple(moved[run] for run in stored["best_runs"] if run in moved),
        first_steps=tuple(moved[run] for run in stored.get("first_steps", ()) if run in moved),
        is_settled=stored["is_settled"],
        ended_under=stored["ended_under"],
    )
    if chosen is None:
        return Decision(state, None)
    kept = np.isin(chosen["runs"], [-1, *moved])
    runs = np.array([moved.get(run, -1) for run in chosen["runs"][kept].tolist()], int)
    left_out = np.r_[chosen["left_out"], chosen["realizations"][~kept]]
    return Decision(
        state,
        Selection(
            chosen["realizations"][kept],
            runs,
            left_out,
            chosen["refused"],
            chosen.get("untested", runs[:0]),
        ),
    )


def _digests(history: History) -> Ints:
    """From the outputs, which are stored to the last bit; values are worked out anew."""
    parts = (
        f"{run.iteration} {run.realization} ".encode() + run.outputs.astype("<f8").tobytes()
        for run in history.runs
    )
    return np.frombuffer(b"".join(hashlib.sha256(part).digest()[:8] for part in parts), "<i8")
