"""Concludes a history match: the saved surrogate, the forecasts, and the trust checks."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..case.case import Case
from ..forecasts.backtest import Tested, back_test
from ..forecasts.ensemble import FEWEST_REAL, Simulated, Wanted, forecast_ensemble
from ..forecasts.table import ForecastEnsemble
from ..inverse.error.model_error import ModelError
from ..inverse.evidence import Evidence, gather_evidence
from ..inverse.problem import Problem
from ..inverse.rounds import Iteration
from ..pest.flags import ABOVE
from ..pest.results import Ensemble, Results
from ..report.checks import Check, Circumstances, trust_checks, verdict
from ..report.error_report import (
    BackTest,
    ErrorReport,
    backtest_sentences,
    backtest_table,
    error_report,
    left_out_coverage,
    with_runs,
)
from ..report.fit_table import fit_table, fit_text, largest_misses
from ..report.record import facts, guide_text, surrogate_text
from ..stored.surrogate import Saved, write_surrogate
from ..surrogate.blend import Blend, train
from .fit import measure_fit, residuals_by_stage
from .guide_trial import still_in_conflict
from .missing import extreme_notes, missing_notes
from .overview import weight_notes
from .parameter_notes import bound_notes
from .posterior_files import NOT_RUN, RUN, UNTESTED
from .prior_runs import PriorRuns
from .result_files import ResultFiles, delivered

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Ending:
    last: Iteration
    unspent: int
    """Runs of the budget."""
    version: int | None
    """Of the format that the last iteration is stored in."""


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
    forecasts: ForecastEnsemble | None = None
    forecast_table: pd.DataFrame | None = None
    """Of those that the user has named."""
    fit: str = ""
    """The table of fit, as text."""
    runs: dict[str, int] = field(default_factory=dict)


def conclude(
    case: Case, problem: Problem, prior: PriorRuns, ending: Ending, files: ResultFiles
) -> Finished:
    last, results, data = ending.last, files.results, problem.data
    delivery, history, proposal = last.delivery, last.outcome.history, last.round.proposal
    assert delivery is not None
    surrogate = _surrogate_of_all_outputs(case, problem, last)
    evidence, linear = gather_evidence(problem, case.method, last, surrogate.of_data())
    predicted = case.method.predictions(proposal, delivery.realizations)
    predicted = surrogate.predict(delivery.values)[0] if predicted is None else predicted
    predicted[:, np.all([np.isnan(run.cleaned) for run in history.runs], axis=0)] = np.nan
    ensemble = delivered(case, delivery, history)
    path = results.write_observations(f"{last.number}.predicted", ensemble.labels, predicted)
    status = np.where(
        delivery.runs >= 0,
        RUN,
        np.where(np.isin(delivery.realizations, delivery.untested), UNTESTED, NOT_RUN),
    )
    results.write_table(
        "realizations",
        pd.DataFrame({"status": status}, pd.Index(ensemble.labels, name="real_name")),
    )
    saved = case.saved(problem, prior.fitted_weights, surrogate, delivery.realizations)
    saved = replace(saved, model_error=proposal.model_error)
    write_surrogate(results.path(".surrogate.npz"), saved)

    real = history.outputs(delivery.runs[delivery.runs >= 0], np.arange(len(data.sd)))
    posterior = Simulated(ensemble.run_labels, real)
    if len(real) < min(FEWEST_REAL, len(predicted)):
        posterior = Simulated(ensemble.labels, predicted, is_real=False)
    others = prior.history.training_runs(np.arange(len(data.sd))).filled().outputs
    forecasts, error = _forecasts(case, problem, others, posterior, proposal.model_error)
    is_above = history.missing_sides(len(data.sd)) == ABOVE
    forecasts = replace(
        forecasts,
        missing_is_above=is_above[case.control.observations.names.get_indexer(forecasts.names)],
    )
    runs, others = (rows[:, data.weighted] for rows in (posterior.outputs, others))
    tested = back_test(
        Tested(data.take(data.weighted), linear, proposal.model_error, runs, others, problem.seed)
    )
    errors = with_runs(
        error_report(error, data, case.control.observations, case.understood),
        real[:, data.weighted],
    )
    notes = [
        *_notes(case, prior, ending),
        *missing_notes(case, history, prior.weights),
        *extreme_notes(case, real, data),
        *bound_notes(case, delivery.values),
        *_written(results, forecasts, errors, tested),
    ]

    conflicts = still_in_conflict(case, problem, surrogate, prior.gross_conflicts)
    fit = measure_fit(case, problem, replace(prior, gross_conflicts=conflicts), last, errors)
    using = _circumstances(case, ending, errors)
    checks = trust_checks(evidence, fit.without_outliers, left_out_coverage(tested, errors), using)
    named = [name for name in {*case.extras.limits} if name not in case.forecasts]
    named = [name for name in [*case.forecasts, *sorted(named)] if name in forecasts.names]
    lines = {
        "Posterior": _posterior_text(path.name.replace(".predicted.", ".par."), evidence),
        "Surrogate" if using.iterates else "Saved surrogate": surrogate_text(
            surrogate.kind_scores()
        ),
    }
    if case.guide_source.exists:
        lines["Guide"] = guide_text(surrogate, data.error_sd)
    fit_shown = ""
    if len(real):
        fitted = errors.table.assign(weight=prior.weights[data.weighted])
        residuals = residuals_by_stage(case, prior, real)
        results.write_table("fit", table := fit_table(fitted, residuals), digits=4)
        fit_shown = fit_text(table, results.path(".fit.csv").name)
        if misses := largest_misses(fitted, residuals["posterior"]):
            fit_shown += "\n" + facts({"Largest misses": misses})
    return Finished(
        ensemble,
        prior.weights,
        predicted,
        saved,
        checks=checks,
        verdict=verdict(checks, using),
        expected_phi=fit.expected_by_group,
        facts=lines | fit.facts(),
        notes=fit.notes() + notes,
        fit=fit_shown,
        forecasts=forecasts,
        forecast_table=forecasts.table(named, case.extras.limits) if named else None,
    )


def _surrogate_of_all_outputs(case: Case, problem: Problem, last: Iteration) -> Blend:
    log.info("Training the surrogate of all outputs, to be saved.")
    every = np.arange(len(problem.data.sd))
    runs, known = last.outcome.history.training_runs(every), problem.data.outputs(every)
    if covariance := last.round.proposal.model_error.covariance:
        known.allowed_misfit[problem.data.weighted] = np.sqrt(covariance.variance)
    rng = np.random.default_rng([problem.seed, 4, last.number + 1])
    return train(
        problem.geometry,
        runs,
        known,
        case.kinds,
        rng,
        start=last.round.proposal.tuning,
        guidance=problem.guidance,
    ).guided_at(last.round.proposal.guide_centre)


def _forecasts(
    case: Case, problem: Problem, others: Floats, posterior: Simulated, error: ModelError
) -> tuple[ForecastEnsemble, ModelError]:
    """Also the error, no larger than the residuals of the posterior show it."""
    observations, data = case.control.observations, problem.data
    is_free = (observations["weight"] == 0) | observations.names.isin(case.forecasts)
    wanted = Wanted.of(
        observations.take(is_free), case.understood[is_free], np.flatnonzero(is_free)
    )
    ensemble, sd = forecast_ensemble(posterior, others, wanted, data, error, problem.seed)
    return ensemble, replace(error, sd=np.minimum(error.sd, (sd / data.error_sd)[data.weighted]))


def _written(
    results: Results, forecasts: ForecastEnsemble, errors: ErrorReport, tested: BackTest
) -> list[str]:
    """Writes the tables, and returns the notes on them."""
    notes = []
    if file := results.write_forecasts(forecasts.labels, forecasts.names, forecasts.rows):
        notes += forecasts.sentences(file.name)
    results.write_table("backtest", backtest_table(tested, errors), digits=4)
    if errors.is_model_wrong:
        notes += backtest_sentences(tested, errors, results.path(".backtest.csv").name)
    notes += errors.sentences()
    if not errors.is_empty:
        results.write_table("model_error", errors.table)
        notes[-1] += f" {results.path('.model_error.csv').name} lists every observation."
    return notes


def _circumstances(case: Case, ending: Ending, errors: ErrorReport) -> Circumstances:
    is_plain = ending.version == 1 and case.method.adapts
    return Circumstances(
        iterates=case.method.iterates,
        is_randomized=case.method.randomized,
        learns_error=case.adapts_weights,
        may_complete=case.may_complete,
        missed=case.prior.missed if is_plain else case.prior.still_missed,
        is_model_wrong=errors.is_model_wrong,
        has_learned=ending.last.round.proposal.has_learned,
        is_noiseless=case.noise.is_noiseless,
    )


def _posterior_text(file: str, evidence: Evidence) -> str:
    text = f"{file}: {evidence.realizations} realizations"
    if evidence.never_run:
        ran = evidence.realizations - evidence.never_run
        text += f"; {ran} have real model output, and {evidence.never_run} were never run"
    return text + f"; {evidence.never_moved} never moved" * bool(evidence.never_moved)


def _notes(case: Case, prior: PriorRuns, ending: Ending) -> list[str]:
    notes, delivery = list(prior.notes), ending.last.delivery
    if (prior.weights != case.weighting.weights).any():
        changed = weight_notes(case, prior.weights)
        notes += [f"After iteration 0 changed them: {note}" for note in changed]
    if ending.version == 1 and case.method.adapts:
        notes.append(
            "This posterior was stored by an earlier release, which did not complete the prior or "
            "learn the model's error. A larger --budget continues it with both."
        )
    if delivery is not None and len(delivery.untested):
        notes.append(
            f"{len(delivery.untested):,} of the realizations are untested: they were never run, "
            "and runs of their like fitted less well than the rest. The .realizations.csv file "
            "marks them, and scenario leaves them out. --verify N runs them."
        )
    if ending.unspent and ending.last.round.proposal.has_learned and delivery is not None:
        notes.append(
            f"The job ended early, since more runs would change nothing that matters; "
            f"{ending.unspent:,} are left. For more realizations, repeat the command with --reals "
            f"{2 * len(delivery.realizations)}, and a larger --budget if few are left: the "
            "stored runs are used again."
        )
    return notes
