"""Plans round 0 from the budget, the store and the reused runs."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats, Ints
from ..errors import InputError
from ..inverse.plan import PRIOR, Plan, Step, plan_auto, plan_paper
from ..runs.fingerprint import digest
from ..runs.store import RunStore
from ..surrogate.emulator import FEWEST_RUNS
from .case import Case
from .journal import Journal, Round, job_key

FOREIGN = 10**9
"""Places from here on stand for realizations that are not in the prior's pool."""


def earlier_runs(
    case: Case, store: RunStore, keys: list[str]
) -> Iterator[tuple[str, Floats, Floats | None]]:
    """The label, parameters and outputs of each reused run, and of each of these stored runs."""
    reused = case.reused
    yield from zip(reused.labels, reused.rows, reused.outputs, strict=True)
    for key in keys:
        run = store.attempts(key)[-1]
        yield run.label, store.row(run), run.outputs


def place_in_pool(case: Case, label: str) -> int | None:
    prior = case.prior
    number = label.removeprefix("draw_").rstrip("_")
    if label not in prior.place_of and number.isdecimal() and prior.label(int(number)) == label:
        return int(number) if int(number) < FOREIGN else None
    return prior.place_of.get(label)


def is_prior_run(case: Case, place: int | None, row: Floats) -> bool:
    """Up to the rounding of an ensemble file."""
    return place is not None and np.allclose(
        row, case.prior.native(np.array([place]))[0], rtol=1e-5, atol=0
    )


def find_job(case: Case, store: RunStore) -> tuple[str, Round]:
    """The job's key and its round 0: the recorded one, or else a new one.

    A recorded job is not resumed if other jobs have spent runs since, which it would not know.
    """
    store.check_model(case.settings.model_changed)
    key = job_key(case)
    while store.is_usable(case.settings.model_changed) and len(
        journal := Journal(store.folder, key)
    ):
        first = journal.read(0)
        if {
            run.key
            for run in store.runs
            if run.in_budget and run.job != key and run.name not in store.forgiven
        } <= {*first.inherited}:
            return key, first
        key = digest(key)[:16]
    return key, _first_round(case, store)


def _first_round(case: Case, store: RunStore) -> Round:
    prior, settings = case.prior, case.settings
    budget = case.budget()[0]
    usable = store.is_usable(settings.model_changed)
    keys = [run.key for run in store.runs if usable and run.name not in store.forgiven]
    available = max(budget - store.launches(), 0) if usable else budget
    known, done = 0, set[int]()
    for label, row, outputs in earlier_runs(case, store, keys):
        known += outputs is not None
        place = place_in_pool(case, label)
        if place is not None and is_prior_run(case, place, row):
            done.add(place)
    if case.is_trial:
        places = prior.in_order_of_use(0, prior.size)
        return Round(PRIOR, places, len(places), budget, Plan(0, []), inherited=keys)
    if available + known < FEWEST_RUNS:
        raise InputError(
            f"a budget of {budget} with {known} runs at hand is too little: a surrogate needs "
            f"{FEWEST_RUNS} runs, and a useful one some 50. Raise --budget, or add --reuse."
        )
    if settings.method == "auto":
        plan = plan_auto(
            available, known, settings.reals, prior.size, prior.space.expansion.terms, first=True
        )
    else:
        plan = plan_paper(available, known, settings.reals, prior.size)
    candidates: Ints = prior.in_order_of_use(0, plan.steps[0].runs + len(done))
    new = candidates[~np.isin(candidates, list(done))][: plan.steps[0].runs]
    places = np.r_[np.array(sorted(done), int), new]
    return Round(
        PRIOR, places, len(new), budget, Plan(plan.members, plan.steps[1:]), inherited=keys
    )


def whole_plan(first: Round) -> Plan:
    return Plan(first.later.members, [Step(PRIOR, first.runs), *first.later.steps])
