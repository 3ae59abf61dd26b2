"""Iteration 0: the prior runs, the runs already at hand, and the weights that follow from them."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
from ..errors import SurrogateError, some
from ..pest.results import Ensemble
from ..pest.weighting import conflicts
from ..surrogate.emulator import FEWEST_RUNS
from .history import Entry
from .journal import Round
from .planning import FOREIGN, earlier_runs, is_prior_run, place_in_pool
from .state import State

log = logging.getLogger(__name__)
_MOST_UNEXPLAINED = 0.2


@dataclass(frozen=True)
class _Run:
    place: int
    label: str
    latent: Floats
    outputs: Floats
    is_prior: bool


def run_prior(state: State, plan: Round, allowed: int) -> Ensemble:
    prior, history = state.case.prior, state.history
    runs, places = _gather(state, plan, allowed)
    state.prior_runs = len(places)
    usable = state.screen([run.label for run in runs], [run.outputs for run in runs], 0)
    if not usable:
        raise SurrogateError("no run of the prior gave usable output. The log gives the reasons.")
    real = {runs[at].place: runs[at].outputs for at in usable if runs[at].is_prior}
    shown = np.union1d(np.arange(prior.size), places)
    ensemble = state.ensemble(dict(zip(shown.tolist(), prior.native(shown), strict=True)), real)
    judged = [runs[at] for at in usable if runs[at].is_prior]
    if len(real) < 2:
        # After a restart there may be no runs of this prior; the earliest at hand then stand in.
        judged = [runs[at] for at in usable][: prior.size]
    if len(judged) > 1:
        places, outputs = np.array([r.place for r in judged]), np.array([r.outputs for r in judged])
        _settle_weights(state, ensemble, places, outputs)
    state.write(0, ensemble)
    state.write_noise()

    order = [at for at in usable if not (runs[at].is_prior and runs[at].place in history.dropped)]
    if len(usable) > len(real):
        history.mixed = True
        phi = state.phi(np.array([runs[at].outputs for at in order]))
        order = [order[rank] for rank in np.argsort(-phi, kind="stable")]
    for at in order:
        run = runs[at]
        position = history.add(Entry(run.place, 0, run.latent, run.outputs, usable[at]))
        if run.is_prior:
            history.kept[run.place] = position
    return ensemble


def _gather(state: State, plan: Round, allowed: int) -> tuple[list[_Run], Ints]:
    """The runs that ended well, at hand or made now, and the places of the prior runs."""
    case, prior = state.case, state.case.prior
    runs, done, unexplained = [], set(), []
    foreign: dict[str, int] = {}
    for label, row, outputs in earlier_runs(case, state.manager.store, plan.inherited):
        place = place_in_pool(case, label)
        is_prior = is_prior_run(case, place, row)
        if is_prior and place in done:
            continue
        if place is None:
            place = foreign.setdefault(label, FOREIGN + len(foreign))
        latent = prior.space.latent(row[None])[0]
        if is_prior:
            done.add(place)
        else:
            unexplained.append(prior.space.share_beyond(row, latent))
        if outputs is not None:
            runs.append(_Run(place, label, latent, outputs, is_prior))
    case.reused.rows.clear()  # Their latent vectors are all that is needed from here on.
    if unexplained and np.median(unexplained) > _MOST_UNEXPLAINED:
        log.warning(
            "The prior cannot express %.0f%% of the variance of the earlier runs, so they teach "
            "the surrogate less. A larger prior ensemble would help.",
            100 * np.median(unexplained),
        )
    places, before = plan.places, state.manager.launched
    new = places[~np.isin(places, list(done))]
    while True:
        rows = prior.native(new)
        made = state.run(new, rows, 0, allowed - (state.manager.launched - before))
        for place, latent, run in zip(new.tolist(), prior.space.latent(rows), made, strict=True):
            if run is not None and run.outputs is not None:
                runs.append(_Run(place, prior.label(place), latent, run.outputs, True))
        places = np.union1d(places, new[[run is not None for run in made]])
        if case.is_trial or len(runs) >= FEWEST_RUNS or not any(made):
            return runs, places
        # So many have failed that there is nothing to train on yet.
        new = np.setdiff1d(prior.in_order_of_use(0, len(places) + FEWEST_RUNS), places)


def _settle_weights(state: State, prior: Ensemble, places: Ints, outputs: Floats) -> None:
    """In the order of pestpp-ies: conflicts, bad realizations, phi factors."""
    case, control = state.case, state.case.control
    observations, weights = control.observations, case.weighting.weights.copy()
    table = conflicts(observations, weights, outputs, state.targets(prior.places), control.options)
    state.results.write_table("0.pdc", table)
    conflicting = observations.names.isin(table.index)
    if len(table):
        log.warning("Prior-data conflict in %d observations: %s.", len(table), some(table.index, 4))
    if control.options.flag("ies_drop_conflicts") and len(table):
        weights[conflicting & ~observations.flagged("drop_violations")] = 0.0
        if not weights.any():
            raise SurrogateError(
                "every weighted observation conflicts with the prior. Widen the prior."
            )
        log.warning("Their weights are now zero, as ies_drop_conflicts asks.")
    spread = np.hypot(table["sim_std"].to_numpy(), state.conditioning.error_sd[conflicting])
    state.gross_conflicts = int(
        np.sum((table["distance"].to_numpy() > 2 * spread) & (weights[conflicting] > 0))
    )
    state.conditioning = replace(state.conditioning, weights=weights)

    bad = np.zeros(len(places), bool)
    if not case.is_trial:
        bad = state.drop_bad(places, outputs, 0)
    if bad.sum() > len(bad) - 2:
        raise SurrogateError(
            "fewer than 2 prior realizations pass ies_bad_phi and drop_violations. Loosen them."
        )
    squares = observations.squares(outputs[~bad], state.targets(places[~bad]), weights)
    weights = case.weighting.balanced(squares, weights, state.labels(places[~bad]))
    state.conditioning = replace(state.conditioning, weights=weights)
    if len(table) or (weights != observations["weight"]).any():
        state.results.write_adjusted(prior.labels, weights)
