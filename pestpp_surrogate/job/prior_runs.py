"""Iteration 0: the prior runs, the runs already at hand, and the weights that follow from them."""

import logging
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..case.case import Case
from ..case.old_job import OTHER_RUNS
from ..case.pool import FOREIGN
from ..errors import SurrogateError, some
from ..inverse.history import History, Run
from ..inverse.sensitivity import idle_groups
from ..pest.results import Ensemble
from ..pest.weighting import conflicts
from ..report.field_maps import short_name
from ..runs.manager import RunManager
from ..stored.journal import FirstRound
from ..surrogate.training import FEWEST_RUNS
from .carried_runs import carried_runs
from .guide_trial import guide_suffices, trial_runs
from .missing import unmeasured, unmeasured_notes
from .model_runs import ALL_MISSING, LeftOut, outputs_of, ruled_out, screen
from .result_files import ResultFiles, ensemble_of, phi_of
from .resume import earlier_runs

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PriorRuns:
    ensemble: Ensemble | None
    """Kept only if it is the job's result."""
    history: History
    weights: Floats
    """The user's, after conflicts and phi factors."""
    reference: Floats
    """The outputs against which flags are judged."""
    is_unmeasured: Mask
    """Weighted observations whose obsval is a flag."""
    dropped: frozenset[int]
    gross_conflicts: pd.Index
    notes: list[str]
    standing: dict[int, int]
    """The run in the history of each realization of the posterior that this job goes on from."""

    @property
    def fitted_weights(self) -> Floats:
        return np.where(self.is_unmeasured, 0.0, self.weights)


@dataclass
class _Gathered:
    """The runs that ended well, at hand or made now."""

    labels: list[str] = field(default_factory=list)
    runs: list[Run] = field(default_factory=list)
    taken: Ints = field(default_factory=lambda: np.zeros(0, int))
    """The realizations of the prior that were to be run."""
    standing: dict[int, Floats] = field(default_factory=dict)
    """The outputs at which each realization of an earlier posterior stands."""
    notes: list[str] = field(default_factory=list)


def run_prior(
    case: Case,
    manager: RunManager,
    first: FirstRound,
    allowed: int,
    files: ResultFiles,
    left_out: LeftOut,
) -> PriorRuns:
    pool = case.prior
    gathered = _gather(case, manager, first, allowed, left_out)
    labels, runs, taken = gathered.labels, gathered.runs, gathered.taken
    reference = np.array([run.outputs for run in runs])
    screened = screen(case, case.weighting.weights, reference, runs)
    unusable = [label for label, run in zip(labels, screened, strict=True) if run is None]
    left_out.add(0, unusable, ALL_MISSING)
    if not (runs := [run for run in screened if run]):
        raise SurrogateError(
            "no run of the prior gave a usable value for any weighted output. Run the model by "
            "hand at parval1, and look at the values that the instruction files read."
        )
    is_unmeasured = unmeasured(case, History(tuple(runs)))
    own = [run for run in runs if run.is_prior]
    shown = np.union1d(np.arange(pool.size), taken)
    ensemble = ensemble_of(case, shown, pool.native(shown), {r.realization: r.outputs for r in own})

    # After a restart there may be no runs of this prior; the earliest at hand then stand in.
    judged = own if len(own) > 1 else runs[: pool.size]
    weights, dropped, gross_conflicts = case.weighting.weights, frozenset[int](), pd.Index([])
    if len(judged) > 1:
        weights, gross_conflicts = _without_conflicts(case, ensemble, judged, files)
        weights, dropped = _balanced(case, weights, judged, is_unmeasured, left_out)
        if len(gross_conflicts) or (weights != case.control.observations["weight"]).any():
            files.results.write_adjusted(ensemble.labels, weights)
    files.write_iteration(0, ensemble, weights, manager.store.launches(up_to=(manager.job, 0)))

    kept = [run for run in runs if not (run.is_prior and run.realization in dropped)]
    if len(runs) > len(own):
        phi = phi_of(case, weights, np.array([run.outputs for run in kept]))
        # What an old run lacks adds nothing to its phi, which makes it no better.
        is_whole = np.array([not np.isnan(run.outputs[weights > 0]).any() for run in kept])
        kept = [kept[rank] for rank in np.lexsort((-phi, is_whole))]
    failed = np.setdiff1d(taken, [run.realization for run in runs])
    history = History(tuple(kept)).extended([], pool.values(failed))
    if (weights > 0).any() and is_unmeasured[weights > 0].all():
        raise SurrogateError("every weighted obsval is a flag for no value. Give measured values.")
    return PriorRuns(
        ensemble=ensemble if case.is_trial else None,
        history=history,
        weights=weights,
        reference=reference,
        is_unmeasured=is_unmeasured,
        dropped=dropped | set(failed.tolist()),
        gross_conflicts=gross_conflicts.difference(case.control.observations.names[is_unmeasured]),
        notes=unmeasured_notes(case, is_unmeasured) + _idle_notes(case, history) + gathered.notes,
        standing={
            run.realization: at
            for at, run in enumerate(history.runs)
            if run.outputs is gathered.standing.get(run.realization) and run.realization < FOREIGN
        },
    )


def _gather(
    case: Case, manager: RunManager, first: FirstRound, allowed: int, left_out: LeftOut
) -> _Gathered:
    pool, store, found, done = case.prior, manager.store, _Gathered(), set[int]()
    foreign: dict[str, int] = {}

    def add(
        label: str, row: Floats, outputs: Floats | None, stands: bool = False, **kind: Any
    ) -> None:
        if (number := pool.number(label)) is None:
            number = foreign.setdefault(label, FOREIGN + len(foreign))
        if outputs is not None:
            found.labels.append(label)
            found.runs.append(
                replace(Run.of(number, 0, pool.space.values(row[None])[0], outputs), **kind)
            )
            found.standing |= {number: outputs} if stands else {}

    if case.old_job:
        most = max((first.budget - 1) // 3, FEWEST_RUNS)
        carried, found.notes = carried_runs(case, manager, most, allowed, left_out)
        for run in carried:
            stands = run.is_start and not first.standing
            add(
                run.label, run.row, run.outputs, stands, is_reused=run.is_old, is_carried=run.is_old
            )
    known, others = {run.outputs.tobytes() for run in found.runs}, set(first.of_other_priors)
    for key, label, row, outputs in earlier_runs(case, store, first.inherited):
        is_prior = pool.is_prior_run(number := pool.number(label), row)
        if not (
            (is_prior and number in done) or (outputs is not None and outputs.tobytes() in known)
        ):
            done |= {number} if is_prior and number is not None else set()
            label = OTHER_RUNS + label if key in others and not is_prior else label
            add(label, row, outputs, key in first.standing, is_prior=is_prior, is_reused=not key)
    case.reused.rows.clear()  # Their values are all that is needed from here on.
    # Another machine or release may draw other values for a label; the job's own run stands.
    own = {run.label: run for run in store.runs if (run.job, run.iteration) == (manager.job, 0)}
    taken, before = first.realizations, manager.launched
    new, count = taken[~np.isin(taken, list(done))], trial_runs(case)
    waiting = new[:0] if count is None else new[count:]
    if len(waiting) and not own.keys() & pool.labels_of(waiting):
        new, taken = new[:count], np.setdiff1d(taken, waiting)
    else:
        waiting = new[:0]
    while True:
        names, rows = pool.labels_of(new), pool.native(new)
        for row, label in zip(rows, names, strict=True):
            row[:] = store.row(own[label]) if label in own else row
        stored = manager.run(names, rows, 0, allowed - (manager.launched - before))
        simulated, launched = outputs_of(stored, 0, left_out)
        for label, row, outputs in zip(names, rows, simulated, strict=True):
            add(label, row, outputs, is_prior=True)
        found.taken = taken = np.union1d(taken, new[launched])
        if len(waiting) and not guide_suffices(case, found.runs):
            new, taken, waiting = waiting, np.union1d(taken, waiting), waiting[:0]
            continue
        if case.is_trial or len(found.runs) >= FEWEST_RUNS or not launched.any():
            return found
        # So many have failed that there is nothing to train on yet.
        count = min(len(taken) + FEWEST_RUNS, case.named_realizations or FOREIGN)
        if not len(new := np.setdiff1d(pool.in_order_of_use(0, count), taken)):
            return found


def _without_conflicts(
    case: Case, prior: Ensemble, runs: list[Run], files: ResultFiles
) -> tuple[Floats, pd.Index]:
    """The weights, and the observations that lie more than 2 sd beyond every run."""
    control, weights = case.control, case.weighting.weights.copy()
    observations, outputs = control.observations, np.array([run.outputs for run in runs])
    is_missing = np.isnan([run.cleaned for run in runs]).any(axis=0)
    targets = case.noise.targets(observations, prior.realizations)
    table = conflicts(observations, weights, outputs, targets, control.options)
    files.results.write_table("0.pdc", table)
    conflicting = observations.names.isin(table.index)
    spread = np.hypot(table["sim_std"].to_numpy(), case.data(weights).error_sd[conflicting])
    if len(table):
        worst_first = table.index[np.argsort(-table["distance"].to_numpy() / spread, kind="stable")]
        log.warning(
            "Prior-data conflict in %d observations, the worst first: %s. The check of that name "
            "counts only those that no error of the model explains.",
            *(len(table), some(map(short_name, worst_first), 4)),
        )
    if control.options.flag("ies_drop_conflicts") and len(table):
        weights[conflicting & ~observations.flagged("drop_violations")] = 0.0
        if not weights.any():
            raise SurrogateError(
                "every weighted observation conflicts with the prior. Widen the prior."
            )
        log.warning("Their weights are now zero, as ies_drop_conflicts asks.")
    is_gross = (table["distance"].to_numpy() > 2 * spread) & ((weights > 0) & ~is_missing)[
        conflicting
    ]
    return weights, table.index[is_gross]


def _balanced(
    case: Case, weights: Floats, runs: list[Run], is_unmeasured: Mask, left_out: LeftOut
) -> tuple[Floats, frozenset[int]]:
    """In the order of pestpp-ies: drops the bad realizations, then applies the phi factors."""
    observations = case.control.observations
    numbers, outputs = np.array([r.realization for r in runs]), np.array([r.outputs for r in runs])
    bad = np.zeros(len(runs), bool)
    if not case.is_trial:
        bad = ruled_out(case, weights, numbers, outputs, 0, left_out)
    if bad.sum() > len(bad) - 2:
        raise SurrogateError(
            "fewer than 2 prior realizations pass ies_bad_phi and drop_violations. Loosen them."
        )
    # A flag would take up the whole share of its group.
    cleaned = np.array([run.cleaned for run in runs])[~bad]
    targets = case.noise.targets(observations, numbers[~bad])
    cleaned = np.where(np.isnan(cleaned) | is_unmeasured, targets, cleaned)
    squares = observations.squares(cleaned, targets, weights)
    balanced = case.weighting.balanced(squares, weights, case.prior.labels_of(numbers[~bad]))
    return balanced, frozenset(numbers[bad].tolist())


def _idle_notes(case: Case, history: History) -> list[str]:
    space = case.prior.space
    runs = history.training_runs(np.arange(len(case.control.observations.names))).filled()
    groups, names = pd.factorize(space.parameters.table["pargp"].iloc[space.columns])
    adjusted = set(groups[: space.latent.adjustable].tolist())
    if not (
        idle := [names[g] for g in idle_groups(runs.values, runs.outputs, groups) if g in adjusted]
    ):
        return []
    note = (
        f"No output responds to these parameter groups: {some(idle)}. They will keep their prior. "
        "Check that the model reads the files that their templates write."
    )
    log.warning("%s", note)
    return [note]
