"""The job, in order: find what is stored, run the prior, iterate, and finish."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Floats
from ..case.case import Case
from ..cores import serial_algebra
from ..errors import SurrogateError, some
from ..inverse.interface import Outcome
from ..inverse.problem import Problem
from ..inverse.rounds import Iteration, Start, iterate
from ..pest.earlier_posteriors import keep_posterior
from ..report.checks import asks_for_more_runs
from ..runs.manager import RunManager
from ..stored.journal import FirstRound, Journal
from ..stored.old_decisions.noise import OldNoise
from ..stored.upgrade import UpgradingLog
from .closing import write_record
from .failed_region import failed_region_notes
from .finish import Ending, Finished, conclude
from .identity import Identity
from .model_runs import LeftOut, StoreRunner
from .overview import overview
from .prior_runs import run_prior
from .result_files import ResultFiles, delivered, phi_of
from .resume import find_job, resources_of
from .session import open_session
from .single_run import run_once
from .understanding import understood_table

log = logging.getLogger(__name__)


def preview(case: Case) -> str:
    """What `run_job` would use and cost. Runs nothing and changes nothing."""
    store = case.simulator.open_store()
    return overview(case, store, find_job(case, store, Identity(case))[1])


@serial_algebra()
def run_job(case: Case, show_bar: bool = False) -> Finished:
    budget, labels = case.budget()[0], case.prior.labels
    with open_session(case.simulator, budget, show_bar, supplied=labels) as manager:
        journal, first = find_job(case, manager.store, identity := Identity(case))
        manager.begin(journal.key, case.settings.model_changed)
        opening = overview(case, manager.store, first)
        log.info("%s\n", opening)
        files, left_out = ResultFiles(case), LeftOut()
        keep_posterior(case.control.path)
        files.results.clear()
        if not case.is_trial:
            journal.begin(first, identity.to_store())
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
    prior = run_prior(
        case, manager, first, 0 if journal.rounds() else manager.left, files, left_out
    )
    problem = replace(case.problem(prior.fitted_weights), guidance=case.guidance(prior.history))
    files.results.write_table("kinds", understood_table(case, prior.fitted_weights), digits=10)
    runner = StoreRunner(case, manager, prior.weights, prior.reference, left_out)
    resources = resources_of(
        case,
        runner.budget,
        len(case.reused.labels) + sum(run.is_carried for run in prior.history.runs),
    )
    old_noise = partial(_old_noise, case, prior.fitted_weights, problem.data.observed)
    rounds = UpgradingLog(
        journal,
        problem,
        prior.dropped,
        old_noise,
        partial(_old_problem, case, problem),
        is_paper=not case.method.iterates,
    )
    start = Start(prior.history, resources, prior.dropped, prior.standing)
    concluded: dict[int, Finished] = {}

    def conclusion(last: Iteration) -> Finished:
        ending = Ending(last, manager.left, journal.version(last.number))
        finished = conclude(case, problem, prior, ending, files)
        assert last.delivery is not None
        notes = failed_region_notes(case, problem, last.outcome.history, last.delivery.values)
        notes += _unmoved_notes(last) if first.standing else []
        return replace(finished, notes=notes + finished.notes)

    def needs_more_runs(last: Iteration) -> bool:
        if last.delivery is None or len(last.delivery.realizations) < 2:
            return True
        concluded[id(last)] = finished = conclusion(last)
        names = asks_for_more_runs(finished.checks)
        if len(last.delivery.realizations) == case.settings.reals and not len(
            last.delivery.never_moved
        ):
            # No runs would add to the number that was asked for.
            names = [name for name in names if name != "realizations"]
        if not names:
            return False
        log.info("The job goes on, since these checks ask for more runs: %s.", some(names))
        concluded.clear()
        files.results.clear(r"\.(\d+\.predicted|forecasts|model_error)\.")
        return True

    iterations = iterate(case.method, problem, start, runner, rounds, needs_more_runs)
    last = _shown(case, iterations, prior.weights, manager, files, left_out)
    verified = _verified(case, last, prior.weights, runner, manager, files)
    return concluded.get(id(verified)) or conclusion(verified)


def _unmoved_notes(last: Iteration) -> list[str]:
    assert last.delivery is not None
    history, runs = last.outcome.history, last.delivery.runs[last.delivery.runs >= 0]
    if not len(runs) or any(run.iteration for run in history.runs):
        return []
    return [
        f"This job made no run of its own, so {len(runs):,} realizations are those of the last "
        "posterior, as they were. If the budget is spent, raise --budget to fit them to what has "
        "changed."
    ]


def _old_problem(case: Case, problem: Problem) -> Problem:
    pool = case.prior_of_format_3
    return replace(problem, prior=pool.space.latent, prior_values=pool.values)


def _old_noise(case: Case, weights: Floats, observed: Floats) -> OldNoise:
    noise, observations = case.noise, case.control.observations
    stated = noise.stated_sd * noise.is_stated * case.adapts_weights
    targets = partial(noise.targets, observations)
    old = OldNoise.of(
        observations.table, weights, stated, noise.sample is not None, observed, targets
    )
    return replace(old, is_drawn=not noise.is_noiseless, correlated=noise.correlated)


def _shown(
    case: Case,
    iterations: Iterator[Iteration],
    weights: Floats,
    manager: RunManager,
    files: ResultFiles,
    left_out: LeftOut,
) -> Iteration:
    """Writes the files of each iteration, and returns the last."""
    shown = None
    for last in iterations:
        number, history = last.number, last.outcome.history
        if last.delivery is None:
            _report_training_only(case, weights, number, last.outcome)
        else:
            shown = last.delivery
            _list_left_out(case, last, left_out)
        spent = manager.store.launches(up_to=(manager.job, number))
        if shown is None:
            files.repeat_prior(number, weights, spent)
        elif len(shown.realizations) > 1:
            files.write_iteration(number, delivered(case, shown, history), weights, spent)
    # Realizations that were never run are not to be trusted where all their peers failed.
    if (
        last.delivery is None
        or len(last.delivery.realizations) < 2
        or (last.outcome.launched and (last.delivery.runs < 0).all())
    ):
        raise SurrogateError(
            f"fewer than 2 realizations of iteration {last.number} ran and passed. The log gives "
            "the reasons; tighter bounds or a larger --budget may help."
        )
    return last


def _list_left_out(case: Case, last: Iteration, left_out: LeftOut) -> None:
    assert last.delivery is not None
    dropped = last.delivery.left_out
    was_run = np.isin(dropped, [r.realization for r in last.outcome.history.runs if r.iteration])
    for realizations, reason in (
        (dropped[was_run], "fits far worse than the rest"),
        (
            dropped[~was_run],
            "not run, and no runs show that it would fit as well; --reals keeps it",
        ),
        (last.delivery.refused, "fits worse in the model than the surrogate foresaw"),
    ):
        left_out.add(last.number, case.prior.labels_of(realizations), reason)


def _report_training_only(case: Case, weights: Floats, number: int, outcome: Outcome) -> None:
    outputs = [outcome.history[run].outputs for run in outcome.usable.values()]
    phi = np.median(phi_of(case, weights, np.array(outputs))) if outputs else np.nan
    found = f"(median phi {phi:.4g}) go to train the surrogate" if outputs else "all failed"
    log.info("Iteration %d: its runs %s. The ensemble stays as it was:", number, found)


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
    delivery = replace(delivery, untested=np.setdiff1d(delivery.untested, list(added)))
    outcome = replace(
        last.outcome, history=history.extended(new), usable=last.outcome.usable | added
    )
    spent = manager.store.launches(up_to=(manager.job, last.number))
    files.write_iteration(last.number, delivered(case, delivery, outcome.history), weights, spent)
    return replace(last, delivery=delivery, outcome=outcome)
