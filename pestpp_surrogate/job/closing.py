"""The end of a job: the summary, the record, the page, and the last words on the screen."""

import logging
from dataclasses import replace

from ..case.case import Case
from ..forecasts.text import forecasts_text
from ..pest.earlier_posteriors import replaced_posterior
from ..report.checks import PASS, as_table
from ..report.compared import load_compared
from ..report.held_back import validation_text
from ..report.page.writing import write_job_page
from ..report.record import checks_text, facts
from ..runs.manager import RunManager
from ..stored.summary import Summary, write_summary
from .finish import Finished
from .model_runs import LeftOut
from .result_files import ResultFiles

log = logging.getLogger(__name__)


def write_record(
    case: Case,
    manager: RunManager,
    files: ResultFiles,
    opening: str,
    left_out: LeftOut,
    finished: Finished,
) -> Finished:
    """Returns what has `finished` with the counts of the runs."""
    results, counts = files.results, _counts(case, manager)
    finished = replace(finished, runs=counts, notes=finished.notes + results.settle())
    if earlier := replaced_posterior(case.control.path):
        kept = earlier.relative_to(case.control.folder).as_posix()
        finished = replace(
            finished,
            facts=finished.facts | {"Earlier": f"the last posterior before this is in {kept}"},
        )
    write_summary(results.path(".summary.json"), _summary(case, finished))
    validation = _validation(case) if finished.checks else ""
    listed = "\n  ".join(["Runs and realizations left out:", *(left_out.lines or ["none"])])
    whole = _closing(finished, manager, validation, every_check=True)
    record = ["pestpp-surrogate", opening, results.phi_summary(), listed, whole]
    record += filter(None, [manager.workers_text()])
    results.write_text(".rec", "\n\n".join(record) + "\n")
    page = write_job_page(case.control, case.settings) if finished.checks else None
    shown = replace(finished, facts=finished.facts | ({"Page": page.name} if page else {}))
    log.info("\n%s", _closing(shown, manager, validation, every_check=False))
    return finished


def _validation(case: Case) -> str:
    """From the result files, since the job itself never sees what is held back."""
    if not case.settings.validation:
        return ""
    return validation_text(
        load_compared(case.control, case.settings, with_ies=False).validation_scores
    )


def _counts(case: Case, manager: RunManager) -> dict[str, int]:
    store = manager.store
    return {
        "budget": manager.rules.budget,
        "spent": store.launches(),
        "failed": store.failures(),
        "lost": store.lost(),
        "verify": store.launches(in_budget=False),
        "reused": len(case.reused.labels) + (len(case.old_job.labels) if case.old_job else 0),
        "launched_now": manager.launched,
    }


def _summary(case: Case, finished: Finished) -> Summary:
    ensemble, table = finished.forecasts, finished.forecast_table
    return Summary(
        method=case.settings.method,
        runs=finished.runs,
        checks=as_table(finished.checks),
        verdict=finished.verdict,
        expected_phi=finished.expected_phi,
        notes=finished.notes,
        forecasts=(ensemble.source, table) if ensemble and table is not None else None,
        forecast_ensemble=ensemble.outline() if ensemble else None,
        guided_data=finished.surrogate.guided_data if finished.surrogate else 0,
    )


def _closing(finished: Finished, manager: RunManager, validation: str, *, every_check: bool) -> str:
    """The verdict and the forecasts come first."""
    counts, parts = finished.runs, []
    if finished.verdict:
        parts.append(facts({"Verdict": finished.verdict}))
    if finished.forecasts and finished.forecast_table is not None:
        parts.append(forecasts_text(finished.forecasts, finished.forecast_table))
    parts += filter(None, [finished.fit, validation])
    if checks := [check for check in finished.checks if every_check or check.verdict != PASS]:
        parts.append(checks_text(as_table(checks)))
    if finished.notes:
        parts.append("\n".join(facts({"Note": note}) for note in finished.notes))
    lost = f", {counts['lost']:,} lost with their worker" if counts["lost"] else ""
    runs = (
        f"{counts['spent']:,} of the budget of {counts['budget']:,} ({counts['failed']:,} "
        f"failed{lost}); apart from it, {counts['verify']:,} to verify and {counts['reused']:,} "
        f"reused. This command launched {counts['launched_now']:,}"
    )
    return "\n\n".join([*parts, facts({"Runs": runs, **finished.facts})])
