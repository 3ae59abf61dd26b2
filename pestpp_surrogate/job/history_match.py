"""The job, in order: find what is stored, run the prior, iterate, and finish."""

import logging
from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..case.case import Case
from ..cores import serial_algebra
from ..errors import SurrogateError
from ..inverse.method import Outcome
from ..inverse.problem import Problem
from ..inverse.rounds import Iteration, Start, iterate
from ..runs.manager import RunManager
from ..stored.journal import FirstRound, Journal
from .finish import Finished, conclude, write_record
from .model_runs import LeftOut, StoreRunner
from .overview import overview
from .prior_runs import PriorRuns, run_prior
from .result_files import ResultFiles, delivered, phi_of
from .resume import find_job, resources_of
from .session import open_session
from .single_run import run_once

log = logging.getLogger(__name__)


def preview(case: Case) -> str:
    """What `run_job` would use and cost. Runs nothing and changes nothing."""
    store = case.simulator.open_store()
    return overview(case, store, find_job(case, store)[1])


@serial_algebra()
def run_job(case: Case, show_bar: bool = False) -> Finished:
    with open_session(case.simulator, case.budget()[0], show_bar) as manager:
        journal, first = find_job(case, manager.store)
        manager.begin(journal.key, case.settings.model_changed)
        opening = overview(case, manager.store, first)
        log.info("%s\n", opening)
        files, left_out = ResultFiles(case), LeftOut()
        files.results.clear()
        if not case.is_trial:
            finished = _history_match(case, manager, journal, first, files, left_out)
        elif case.control.options.count("noptmax") in (0, -2):
            finished = Finished(run_once(case, manager, files), case.weighting.weights)
        else:
            prior = run_prior(case, manager, first, manager.rules.budget, files, left_out)
            assert prior.ensemble is not None
            finished = Finished(prior.ensemble, prior.weights, notes=prior.notes)
        return write_record(case, manager, files, opening, left_out, finished)


def _history_match(
    case: Case,
    manager: RunManager,
    journal: Journal,
    first: FirstRound,
    files: ResultFiles,
    left_out: LeftOut,
) -> Finished:
    journal.begin(first)
    prior = run_prior(
        case, manager, first, 0 if journal.rounds() else manager.left, files, left_out
    )
    problem = case.problem(prior.weights)
    runner = StoreRunner(case, manager, prior.weights, prior.reference, left_out)
    last = _iterate(case, problem, prior, first, runner, journal, manager, files, left_out)
    last = _verified(case, last, prior.weights, runner, manager, files)
    return conclude(case, problem, prior, last, files)


def _iterate(
    case: Case,
    problem: Problem,
    prior: PriorRuns,
    first: FirstRound,
    runner: StoreRunner,
    journal: Journal,
    manager: RunManager,
    files: ResultFiles,
    left_out: LeftOut,
) -> Iteration:
    """Writes the files of each iteration, and returns the last."""
    start = Start(
        prior.history,
        first.later,
        first.budget,
        resources_of(case, 0, 0),
        prior.used,
        prior.dropped,
    )
    shown = None
    for last in iterate(case.method, problem, start, runner, journal):
        number, history = last.number, last.outcome.history
        if last.delivery is None:
            _report_rejection(case, prior.weights, number, last.outcome)
        else:
            shown = last.delivery
            left_out.add(
                number,
                case.prior.labels_of(shown.left_out),
                "fits far worse than the rest, or is expected to",
            )
        spent = manager.store.launches(up_to=(manager.job, number))
        if shown is None:
            files.repeat_prior(number, prior.weights, spent)
        elif len(shown.realizations) > 1:
            files.write_iteration(number, delivered(case, shown, history), prior.weights, spent)
    if last.delivery is None or len(last.delivery.realizations) < 2:
        raise SurrogateError(
            f"fewer than 2 realizations of iteration {last.number} ran and passed. The log gives "
            "the reasons; tighter bounds or a larger --budget may help."
        )
    return last


def _report_rejection(case: Case, weights: Floats, number: int, outcome: Outcome) -> None:
    outputs = [outcome.history[run].outputs for run in outcome.usable.values()]
    phi = (
        f"median real phi {np.median(phi_of(case, weights, np.array(outputs))):.4g}"
        if outputs
        else "no usable run"
    )
    log.info(
        "Iteration %d is rejected (%s), so the last ensemble stands. Its runs still train.",
        number,
        phi,
    )


def _verified(
    case: Case,
    last: Iteration,
    weights: Floats,
    runner: StoreRunner,
    manager: RunManager,
    files: ResultFiles,
) -> Iteration:
    """Adds real output from runs outside the budget, stored or new, and rewrites the files."""
    delivery, history, wanted = last.delivery, last.outcome.history, case.settings.verify
    assert delivery is not None
    lacking = np.flatnonzero(delivery.runs < 0)
    if len(lacking) < wanted:
        log.info("Only %d realizations lack real output; --verify runs no more.", len(lacking))
    made = sum(
        (r.job, r.iteration, r.in_budget) == (manager.job, last.number, False)
        for r in manager.store.runs
    )
    if not (len(lacking) and (wanted or made)):
        return last
    new = runner.verify(
        last.number, delivery.realizations[lacking], delivery.values[lacking], wanted - made
    )
    added = {run.realization: len(history) + at for at, run in enumerate(new)}
    pairs = zip(delivery.realizations.tolist(), delivery.runs, strict=True)
    delivery = replace(delivery, runs=np.array([added.get(number, run) for number, run in pairs]))
    outcome = replace(
        last.outcome, history=history.extended(new), usable=last.outcome.usable | added
    )
    spent = manager.store.launches(up_to=(manager.job, last.number))
    files.write_iteration(last.number, delivered(case, delivery, outcome.history), weights, spent)
    return replace(last, delivery=delivery, outcome=outcome)
