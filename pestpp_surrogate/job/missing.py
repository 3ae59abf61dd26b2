"""Finds the observed values that stand for no measurement, and reports missing outputs."""

import numpy as np

from ..arrays import Floats, Mask
from ..case.case import Case
from ..errors import noted, some
from ..inverse.history import History
from ..inverse.problem import Data
from ..pest.flags import ABOVE
from ..surrogate.extremes import extremes


def unmeasured(case: Case, history: History) -> Mask:
    """Weighted observations whose obsval is a flag, such as -9999."""
    weights = case.weighting.weights
    runs = history.outputs(range(len(history)), np.arange(len(weights)))
    observed = case.data(weights).observed
    return case.flags.of_obsval(observed, runs) & (weights > 0)


def unmeasured_notes(case: Case, is_unmeasured: Mask) -> list[str]:
    observations = case.control.observations
    pairs = zip(
        observations.names[is_unmeasured], observations["obsval"][is_unmeasured], strict=True
    )
    listed = [f"{name} ({value:g})" for name, value in pairs]
    return [
        f"These observed values stand for no measurement, and are left out of the fit: "
        f"{some(listed)}. Phi keeps them; give them weight 0 to take them out of it."
    ] * bool(listed)


def missing_notes(case: Case, history: History, weights: Floats) -> list[str]:
    """Outputs that a reused run never had do not count."""
    counts = np.zeros(len(weights), int)
    for run in history.runs:
        counts += np.isnan(run.cleaned) & ~(run.is_reused & np.isnan(run.outputs))
    notes, names = [], case.control.observations.names
    for chosen, kind, meaning in (
        (weights > 0, "weighted outputs", "A realization that lacks one misses it by 3 sd. "),
        (weights == 0, "outputs with no weight", ""),
    ):
        columns = np.flatnonzero(chosen & (counts > 0))
        if len(columns := columns[np.argsort(-counts[columns], kind="stable")]):
            listed = (f"{names[at]} ({counts[at]} of {len(history)} runs)" for at in columns)
            notes.append(
                f"These {kind} were dry or missing: {some(listed)}. {meaning}The other outputs "
                "of those runs still count."
            )
    if len(above := names[history.missing_sides(len(names)) == ABOVE]):
        notes.append(
            f"A missing value counts as above every limit and datum in: {some(above)}; elsewhere, "
            "as below. The setting missing_means overrules that."
        )
    if len(notes) and case.settings.usual_flags:
        notes[-1] += " If those flags are real values, set usual_flags = false."
    return notes


def extreme_notes(case: Case, runs: Floats, data: Data) -> list[str]:
    """`runs` are those of the posterior: (runs, outputs)."""
    is_extreme = extremes(runs, data.observed, data.error_sd)
    names, columns = case.control.observations.names, np.flatnonzero(is_extreme.any(axis=0))
    return noted(
        "Outputs that lie over 1,000 times further out in a few runs than in the rest",
        (f"{names[at]} ({runs[is_extreme[:, at], at][0]:.4g})" for at in columns),
        "They count as real. If they are flags, list them under missing_values.",
    )
