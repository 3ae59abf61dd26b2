"""What a finished job hands back, and its closing report."""

import json
import logging
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..files import FORMAT_VERSION, write_text
from ..pest.results import Ensemble
from ..report.checks import Check, as_table
from ..report.record import checks_text, facts, forecasts_text
from ..runs.screening import without_nonsense
from .state import State

if TYPE_CHECKING:
    from .saved import Saved

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Finished:
    iteration: int
    ensemble: Ensemble
    predicted: Floats | None = None
    checks: list[Check] = field(default_factory=list)
    surrogate: "Saved | None" = None


def run_counts(state: State) -> dict[str, int]:
    store = state.manager.store
    return {
        "budget": state.manager.rules.budget,
        "spent": store.launches(),
        "failed": store.failures(),
        "verify": store.launches(in_budget=False),
        "reused": len(state.case.reused.labels),
        "launched_now": state.manager.launched,
    }


def close_report(state: State, opening: str, finished: Finished) -> None:
    """Writes the surrogate, its predictions, the summary and the record; shows the end of it."""
    results, ensemble, counts = state.results, finished.ensemble, run_counts(state)
    lines = {
        "Runs": (
            f"{counts['spent']:,} of the budget of {counts['budget']:,} "
            f"({counts['failed']:,} failed); "
            f"apart from it, {counts['verify']:,} to verify and "
            f"{counts['reused']:,} reused. "
            f"This command launched {counts['launched_now']:,}"
        )
    }
    parts = []
    if finished.surrogate is not None and finished.predicted is not None:
        state.write_noise()
        finished.surrogate.save(results.path(".surrogate.npz"))
        path = results.write_observations(
            f"{finished.iteration}.predicted", ensemble.labels, finished.predicted
        )
        lines["Posterior"] = (
            f"{path.name.replace('.predicted.', '.par.')}: {len(ensemble.labels)} realizations, "
            f"{len(ensemble.was_run)} of them with real model output"
        )
        parts.append(checks_text(as_table(finished.checks)))
        if names := state.case.forecasts:
            observations = state.case.control.observations
            columns = observations.names
            sound = without_nonsense(
                ensemble.outputs, observations["obsval"], state.conditioning.weights > 0
            )
            real, predicted = (
                pd.DataFrame(v, columns=columns)[names] for v in (sound, finished.predicted)
            )
            parts.append(forecasts_text(real, predicted))
    closing = "\n\n".join([*parts, facts(lines)])
    checks = as_table(finished.checks).reset_index().replace({np.nan: None}).to_dict("records")
    summary = {
        "format": FORMAT_VERSION,
        "method": state.case.settings.method,
        "runs": counts,
        "checks": checks,
    }
    write_text(results.path(".summary.json"), json.dumps(summary, indent=1) + "\n")
    left_out = "\n  ".join(["Runs and realizations left out:", *(state.left_out or ["none"])])
    record = ["pestpp-surrogate", opening, results.phi_summary(), left_out, closing]
    write_text(results.path(".rec"), "\n\n".join(record) + "\n")
    log.info("\n%s", closing)
