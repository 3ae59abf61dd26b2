"""Ends a job: the saved surrogate and its predictions, the trust checks, and the record."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..case.case import Case
from ..files import write_text
from ..inverse.evidence import gather_evidence
from ..inverse.problem import Problem
from ..inverse.rounds import Iteration
from ..pest.results import Ensemble
from ..report.checks import Check, Circumstances, as_table, trust_checks, verdict
from ..report.model_error import ErrorReport, error_report, forecast_error_sd
from ..report.record import checks_text, facts, forecast_table, forecasts_text, surrogate_text
from ..runs.manager import RunManager
from ..runs.screening import without_nonsense
from ..stored.summary import Summary, write_summary
from ..stored.surrogate import Saved, write_surrogate
from ..surrogate.blend import Surrogate, train
from .fit import measure_fit
from .model_runs import LeftOut
from .overview import weight_notes
from .prior_runs import PriorRuns
from .result_files import ResultFiles, delivered

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Finished:
    ensemble: Ensemble
    weights: Floats
    predicted: Floats | None = None
    surrogate: Saved | None = None
    checks: list[Check] = field(default_factory=list)
    verdict: str = ""
    expected_phi: dict[str, float] | None = None
    """By observation group, with the control file's weights."""
    facts: dict[str, str] = field(default_factory=dict)
    """Lines of the closing report, by their heading."""
    notes: list[str] = field(default_factory=list)
    forecasts: tuple[str, pd.DataFrame] | None = None
    """Where they come from, and their table."""
    runs: dict[str, int] = field(default_factory=dict)


def conclude(
    case: Case, problem: Problem, prior: PriorRuns, last: Iteration, files: ResultFiles
) -> Finished:
    delivery, history, proposal = last.delivery, last.outcome.history, last.round.proposal
    assert delivery is not None
    surrogate, results = _surrogate_of_all_outputs(case, problem, last), files.results
    evidence = gather_evidence(problem, last, surrogate, case.method.iterates)
    predicted = case.method.predictions(proposal, delivery.realizations)
    predicted = surrogate.predict(delivery.values)[0] if predicted is None else predicted
    predicted[:, np.all([np.isnan(run.cleaned) for run in history.runs], axis=0)] = np.nan

    saved = case.saved(problem, prior.weights, surrogate, delivery.realizations)
    write_surrogate(results.path(".surrogate.npz"), saved)
    ensemble = delivered(case, delivery, history)
    path = results.write_observations(f"{last.number}.predicted", ensemble.labels, predicted)
    errors = error_report(
        proposal.model_error, problem.data, case.control.observations, case.sites, ensemble.outputs
    )
    # Format 1 took the prior and the weights as they were, whatever the opening notes say now.
    is_earlier = proposal.by_misfit and case.method.adapts
    notes = _notes(case, prior, is_earlier) + errors.sentences()
    if not errors.is_empty:
        results.write_table("model_error", errors.table)
        notes[-1] += f" {results.path('.model_error.csv').name} lists every observation."

    fit = measure_fit(case, problem, prior, last, ensemble, errors)
    missed = case.prior.missed if is_earlier else case.prior.still_missed
    using = Circumstances(
        case.method.iterates, case.method.randomized, case.adapts_weights, case.may_complete, missed
    )
    checks = trust_checks(evidence, fit.believed, using)
    lines = {
        "Posterior": (
            f"{path.name.replace('.predicted.', '.par.')}: {len(ensemble.labels)} realizations, "
            f"{len(ensemble.was_run)} of them with real model output; {evidence.never_run} were "
            f"never run, and {evidence.never_moved} never moved"
        ),
        "Surrogate" if using.iterates else "Saved surrogate": surrogate_text(
            surrogate.kind_scores()
        ),
    }
    return Finished(
        ensemble,
        prior.weights,
        predicted,
        saved,
        checks,
        verdict(checks, errors.is_model_wrong),
        fit.expected_by_group,
        lines | fit.facts(),
        notes + fit.notes(),
        _forecasts(case, problem, prior, ensemble, predicted, errors),
    )


def _surrogate_of_all_outputs(case: Case, problem: Problem, last: Iteration) -> Surrogate:
    log.info("Training the surrogate of all outputs, to be saved.")
    every = np.arange(len(problem.data.sd))
    runs, known = last.outcome.history.training_runs(every), problem.data.outputs(every)
    rng = np.random.default_rng([problem.seed, 4, last.number + 1])
    return train(problem.geometry, runs, known, case.kinds, rng, last.round.proposal.tuning)


def _notes(case: Case, prior: PriorRuns, is_earlier: bool) -> list[str]:
    notes = list(prior.notes)
    if (prior.weights != case.weighting.weights).any():
        changed = weight_notes(case, prior.weights)
        notes += [f"After iteration 0 changed them: {note}" for note in changed]
    if is_earlier:
        notes.append(
            "This posterior was stored by an earlier release, which did not complete the prior or "
            "learn the model's error. A larger --budget continues it with both."
        )
    return notes


def _forecasts(
    case: Case,
    problem: Problem,
    prior: PriorRuns,
    ensemble: Ensemble,
    predicted: Floats,
    errors: ErrorReport,
) -> tuple[str, pd.DataFrame] | None:
    if not case.forecasts:
        return None
    observations = case.control.observations
    columns = observations.names.get_indexer(pd.Index(case.forecasts))
    real = without_nonsense(ensemble.outputs, observations["obsval"], prior.weights > 0)[:, columns]
    runs = prior.history.training_runs(np.r_[columns, problem.data.weighted]).outputs
    error_sd = forecast_error_sd(
        runs[:, : len(columns)], runs[:, len(columns) :], errors.table["model_error_sd"].to_numpy()
    )
    return forecast_table(case.forecasts, real, predicted[:, columns], error_sd)


def write_record(
    case: Case,
    manager: RunManager,
    files: ResultFiles,
    opening: str,
    left_out: LeftOut,
    finished: Finished,
) -> Finished:
    """Writes the summary and the record, shows the end of that, and adds the counts of the runs."""
    store, results = manager.store, files.results
    counts = {
        "budget": manager.rules.budget,
        "spent": store.launches(),
        "failed": store.failures(),
        "lost": store.lost(),
        "verify": store.launches(in_budget=False),
        "reused": len(case.reused.labels),
        "launched_now": manager.launched,
    }
    lost = f", {store.lost():,} lost with their worker" if store.lost() else ""
    runs = (
        f"{counts['spent']:,} of the budget of {counts['budget']:,} ({counts['failed']:,} "
        f"failed{lost}); "
        f"apart from it, {counts['verify']:,} to verify and {counts['reused']:,} reused. "
        f"This command launched {counts['launched_now']:,}"
    )
    parts = []
    if finished.checks:
        parts += [facts({"Verdict": finished.verdict}), checks_text(as_table(finished.checks))]
    if finished.notes:
        parts.append("\n".join(facts({"Note": note}) for note in finished.notes))
    if finished.forecasts:
        parts.append(forecasts_text(*finished.forecasts))
    closing = "\n\n".join([*parts, facts({"Runs": runs, **finished.facts})])

    summary = Summary(
        case.settings.method,
        counts,
        as_table(finished.checks),
        finished.verdict,
        finished.expected_phi,
        finished.notes,
        finished.forecasts,
    )
    write_summary(results.path(".summary.json"), summary)
    listed = "\n  ".join(["Runs and realizations left out:", *(left_out.lines or ["none"])])
    record = ["pestpp-surrogate", opening, results.phi_summary(), listed, closing]
    write_text(results.path(".rec"), "\n\n".join(record) + "\n")
    log.info("\n%s", closing)
    return replace(finished, runs=counts)
