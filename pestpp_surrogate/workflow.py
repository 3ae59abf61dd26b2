"""The job, in order."""

import logging

from .cores import serial_algebra
from .job.case import Case
from .job.conditioning import Conditioning
from .job.journal import Journal, Round
from .job.outcome import Finished, close_report
from .job.overview import overview
from .job.planning import find_job
from .job.prior_round import run_prior
from .job.session import import_tensorflow_meanwhile, open_session
from .job.state import State
from .job.trial import run_once
from .pest.results import Results

log = logging.getLogger(__name__)


@serial_algebra()
def run_job(case: Case, show_bar: bool = False) -> tuple[State, Finished]:
    with open_session(case.simulator, case.budget()[0], show_bar) as manager:
        store = manager.store
        key, first = find_job(case, store)
        manager.begin(key, case.settings.model_changed)
        opening = overview(case, store, first)
        log.info("%s\n", opening)

        weights = case.weighting.weights
        conditioning = Conditioning(
            case.prior.space, case.control.observations, case.noise, weights, case.extras
        )
        state = State(case, manager, Results(case.control), conditioning)
        state.results.clear()
        if not case.is_trial:
            finished = _history_match(state, Journal(store.folder, key), first)
        elif case.control.options.count("noptmax") in (0, -2):
            finished = Finished(0, run_once(state))
        else:
            finished = Finished(0, run_prior(state, first, manager.rules.budget))
        close_report(state, opening, finished)
    return state, finished


def preview(case: Case) -> str:
    """What `run_job` would use and cost. Runs nothing and changes nothing."""
    store = case.simulator.open_store()
    return overview(case, store, find_job(case, store)[1])


def _history_match(state: State, journal: Journal, first: Round) -> Finished:
    import_tensorflow_meanwhile()
    journal.write(0, first)
    prior = run_prior(state, first, state.manager.left if len(journal) == 1 else 0)

    from .job.finish import conclude, verify
    from .job.rounds import Rounds

    rounds = Rounds(state, journal, first, prior)
    del prior
    posterior = verify(rounds, rounds.to_the_end())
    surrogate, predicted, checks = conclude(rounds, posterior)
    return Finished(rounds.number, posterior, predicted, checks, surrogate)
