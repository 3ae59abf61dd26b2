"""Finds the job that a command continues, or plans iteration 0 of a new one."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats
from ..case.case import Case
from ..errors import InputError
from ..inverse.plan import Plan, Resources
from ..pest.earlier_posteriors import real_outputs
from ..runs.store.fingerprint import digest
from ..runs.store.run_store import RunStore
from ..stored.journal import FirstRound, Journal, has_format_1
from ..surrogate.training import FEWEST_RUNS
from .identity import Identity, job_key


def find_job(case: Case, store: RunStore, identity: Identity) -> tuple[Journal, FirstRound]:
    """A recorded job is not resumed if other jobs have spent runs since, which it would not
    know."""
    store.check_model(case.settings.model_changed)
    keys = [job_key(case, [])]
    if has_format_1(store.folder):
        keys.append(job_key(case, [case.plain_prior.covariance.sd]))  # type: ignore[union-attr]
    unused = []
    for key in keys:
        while (journal := _journal(case, store, key)).exists() and store.is_usable(
            case.settings.model_changed
        ):
            first = journal.first()
            others = (
                r
                for r in store.runs
                if r.in_budget and r.job != key and r.name not in store.forgiven
            )
            if {run.key for run in others} <= {*first.inherited} and identity.is_of(journal, store):
                return journal, first
            key = digest(key)[:16]
        unused.append(journal)
    return unused[0], _first_round(case, store, identity)


def earlier_runs(
    case: Case, store: RunStore, keys: list[str]
) -> Iterator[tuple[str, str, Floats, Floats | None]]:
    """The key, label, parameters and outputs of each reused run, which has no key, and of each of
    these stored runs."""
    reused = case.reused
    yield from zip(
        [""] * len(reused.labels), reused.labels, reused.rows, reused.outputs, strict=True
    )
    for key in keys:
        for run in store.attempts(key)[-1:]:  # None, if a damaged file has been removed.
            yield key, run.label, store.row(run), run.outputs


def resources_of(case: Case, available: int, known: int) -> Resources:
    settings, pool = case.settings, case.prior
    return Resources(
        available,
        known,
        usual=pool.size,
        is_stated="ies_num_reals" in case.control.options.stated,
        realizations=settings.reals,
        batch=settings.batch,
        supplied=case.named_realizations,
    )


def _journal(case: Case, store: RunStore, key: str) -> Journal:
    return Journal(store.folder, key, lambda latent: case.plain_prior.unbounded(latent))


def _first_round(case: Case, store: RunStore, identity: Identity) -> FirstRound:
    pool, budget = case.prior, case.budget()[0]
    usable = store.is_usable(case.settings.model_changed)
    keys = [run.key for run in store.runs if usable and run.name not in store.forgiven]
    available = max(budget - store.launches(), 0) if usable else budget
    if case.is_trial:
        return FirstRound(pool.in_order_of_use(0, pool.size), pool.size, budget, Plan(0, []), keys)
    known, done = len(case.old_job.labels) if case.old_job else 0, set[int]()
    for _, label, row, outputs in earlier_runs(case, store, keys):
        known += outputs is not None
        if (number := pool.number(label)) is not None and pool.is_prior_run(number, row):
            done.add(number)
    if available + known < FEWEST_RUNS:
        raise InputError(
            f"a budget of {budget} with {known} runs at hand is too little: a surrogate needs "
            f"{FEWEST_RUNS} runs, and a useful one some 50. Raise --budget, or add --reuse."
        )
    others = _of_other_priors(case, store, identity) if keys else set()
    inherited = keys, _standing(case, store, set(keys) - others), sorted(others)
    if case.old_job:
        plan = case.method.plan(resources_of(case, max(available - 1, 0), known + 1))
        return FirstRound(np.zeros(0, int), 1, budget, plan.after_first(), *inherited)
    plan = case.method.plan(resources_of(case, available, known))
    candidates = pool.in_order_of_use(0, plan.steps[0].runs + len(done))
    new = candidates[~np.isin(candidates, list(done))][: plan.steps[0].runs]
    taken = np.r_[np.array(sorted(done), int), new]
    return FirstRound(taken, len(new), budget, plan.after_first(), *inherited)


def _of_other_priors(case: Case, store: RunStore, identity: Identity) -> set[str]:
    """The keys of the runs that were made before the prior changed. Steps from them would keep the
    old prior wherever the data say nothing."""
    jobs = {run.job for run in store.runs}
    same = {job for job in jobs if identity.has_the_prior_of(_journal(case, store, job), store)}
    return {run.key for run in store.runs if run.job not in same}


def _standing(case: Case, store: RunStore, usable: set[str]) -> list[str]:
    """Those of the `usable` keys whose runs make up the latest posterior."""
    if not (usable and case.method.iterates):
        return []
    delivered = real_outputs(case.control.path)
    columns = case.control.observations.names.get_indexer(delivered.columns)
    delivered, columns = delivered.loc[:, columns >= 0], columns[columns >= 0]
    found = {
        run.label: run.key
        for run in sorted(store.runs, key=lambda run: run.iteration)
        if run.key in usable
        and run.label in delivered.index
        and run.outputs is not None
        and np.allclose(run.outputs[columns], delivered.loc[run.label], 1e-5, 0, True)
    }
    return sorted(found.values())
