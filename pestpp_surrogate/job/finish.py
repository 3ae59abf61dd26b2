"""Ends a job: extra runs, the saved surrogate, its predictions, and the evidence for the checks."""

import logging

import numpy as np

from ..arrays import Floats
from ..pest.results import Ensemble
from ..report import checks
from ..surrogate.emulator import Validation
from .methods import Trained
from .rounds import Rounds
from .saved import Saved

log = logging.getLogger(__name__)
_FEWEST_TEST_RUNS = 10


def verify(rounds: Rounds, ensemble: Ensemble) -> Ensemble:
    """Adds real output from runs outside the budget, stored or new, and rewrites the files."""
    state, manager, number = rounds.state, rounds.state.manager, rounds.number
    wanted = state.case.settings.verify
    lacking = np.setdiff1d(np.arange(len(ensemble.places)), ensemble.was_run)
    if len(lacking) < wanted:
        log.info("Only %d realizations lack real output; --verify runs no more.", len(lacking))
    made = sum(
        (r.job, r.iteration, r.in_budget) == (manager.job, number, False)
        for r in manager.store.runs
    )
    if not (len(lacking) and (wanted or made)):
        return ensemble
    places = ensemble.places[lacking]
    runs = state.run(places, ensemble.rows[lacking], number, wanted - made, in_budget=False)
    outputs = [run.outputs if run else None for run in runs]
    real = dict(zip(ensemble.places[ensemble.was_run].tolist(), ensemble.outputs, strict=True))
    positions = rounds.last.positions(places)
    for at, cleaned in state.screen(state.labels(places), outputs, number).items():
        real[int(places[at])], rounds.real[positions[at]] = outputs[at], cleaned
    ensemble = state.ensemble(dict(zip(ensemble.places.tolist(), ensemble.rows, strict=True)), real)
    state.write(number, ensemble)
    return ensemble


def conclude(rounds: Rounds, ensemble: Ensemble) -> tuple[Saved, Floats, list[checks.Check]]:
    """The surrogate of all runs and outputs, the predictions for the posterior, and the checks."""
    state, proposal = rounds.state, rounds.last.proposal
    assert proposal is not None
    prior, conditioning = state.case.prior, state.conditioning
    log.info("Training the surrogate of all outputs, to be saved.")
    trained = rounds.train(rounds.number + 1, np.arange(len(conditioning.weights)))
    latent = prior.space.latent(ensemble.rows)
    is_auto = state.case.settings.method == "auto"
    if is_auto:
        predicted = trained.predict(latent)[0]
    else:
        predicted = proposal.predicted[rounds.last.positions(ensemble.places)]
    predicted[:, np.all([np.isnan(entry.cleaned) for entry in state.history.entries], axis=0)] = (
        np.nan
    )
    anchors = prior.latent(ensemble.places)
    saved = Saved(conditioning, trained, ensemble.labels, ensemble.places, anchors)

    weighted = conditioning.weighted
    columns = np.arange(len(weighted)) if is_auto else weighted
    ran = sorted(rounds.real)
    real = np.array([rounds.real[at] for at in ran]).reshape(len(ran), len(conditioning.weights))
    foreseen = real.copy()
    foreseen[:, weighted] = proposal.predicted[ran][:, columns]
    tested = proposal.validation
    if len(ran) >= _FEWEST_TEST_RUNS:
        noise_sd = conditioning.error_sd[weighted]
        tested = Validation(
            (real - foreseen)[:, weighted] / noise_sd,
            proposal.predicted_sd[ran][:, columns] / noise_sd,
        )
    targets = np.where(
        conditioning.noise.sd > 0, conditioning.noise.sd, np.nan_to_num(conditioning.error_sd)
    )
    expected = np.sum((targets * conditioning.weights)[weighted] ** 2) + np.sum(
        conditioning.extras.model_error_variance * conditioning.weights**2
    )
    return (
        saved,
        predicted,
        [
            checks.real_fit(state.phi(ensemble.outputs), max(expected, len(weighted))),
            checks.surrogate_error(proposal.validation.errors),
            checks.error_bars(tested.errors, tested.sd),
            checks.predicted_phi(state.phi(real), state.phi(foreseen)),
            checks.training_range(proposal.outside),
            checks.convergence(proposal.converged),
            checks.conflict(state.gross_conflicts),
            checks.prior_size(checks.share_missed(prior)),
            checks.still_moving(_next_move(rounds, trained, ensemble, latent)),
        ],
    )


def _next_move(rounds: Rounds, trained: Trained, ensemble: Ensemble, latent: Floats) -> float:
    """How far the last round's runs move the realizations, in posterior standard deviations."""
    state = rounds.state
    if state.case.settings.method != "auto":
        return np.nan
    history, places = state.history, rounds.last.places
    standing = history.standing(places)
    # The same draws as in the last round, so that only what the runs taught makes a difference.
    moved = trained.sample(
        state.conditioning, state.members(places), rounds.rng(rounds.number, 1), standing=standing
    )
    space = state.case.prior.space
    after = space.within_bounds(moved.latent[rounds.last.positions(ensemble.places)])
    sd = space.expansion.sd
    spread = np.sum(latent.var(axis=0, ddof=1) * sd**2)
    return float(
        np.sqrt(np.mean(np.sum(((after - latent) * sd) ** 2, axis=1)) / max(spread, 1e-300))
    )
