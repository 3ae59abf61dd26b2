"""The rounds after the prior: train, condition, record, run, and keep what helped."""

import logging
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..errors import SurrogateError
from ..inverse.plan import EXPLORE, MEMBERS, Plan, plan_auto
from ..pest.results import Ensemble
from ..report.checks import share_outside
from ..surrogate.focused import FocusedEmulator
from .history import Entry
from .journal import Journal, Proposal, Round
from .keeping import Keeper
from .methods import Trained, Trainer
from .state import State

log = logging.getLogger(__name__)
_SETTLED_ERROR = 0.02
"""In units of the noise: below this, another pass over the members could change nothing."""


class Rounds:
    def __init__(self, state: State, journal: Journal, first: Round, prior: Ensemble) -> None:
        self.state, self.last, self.number = state, first, 0
        self._ensemble: Ensemble | None = prior
        self.real: dict[int, Floats] = {}
        """The usable outputs of the last round, by position."""
        self._journal = journal
        self._fresh = max(len(first.places), state.prior_runs)
        self._keeper = Keeper(state)

    @cached_property
    def trainer(self) -> Trainer:
        return Trainer(self.state.conditioning)

    def rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.state.case.prior.seed, 4, *purpose])

    def to_the_end(self) -> Ensemble:
        """Retraces the recorded rounds, makes the remaining ones, and returns the posterior."""
        while True:
            number, recorded = self.number + 1, len(self._journal)
            if number < recorded:
                entry = self._journal.read(number)
            elif (plan := self._remaining()).steps:
                entry = self._propose(number, plan)
                self._journal.write(number, entry)
            else:
                break
            self._run(number, entry, self.state.manager.left if number >= recorded - 1 else 0)
            self.last, self.number = entry, number
        if self._ensemble is None:
            raise SurrogateError(
                f"fewer than 2 realizations of iteration {self.number} ran and passed. The log "
                "gives the reasons; tighter bounds or a larger --budget may help."
            )
        return self._ensemble

    def train(self, number: int, columns: Ints, paper_members: int = 0) -> Trained:
        runs = self.state.history.runs(columns)
        if paper_members:
            return self.trainer.paper(
                runs, columns, self.rng(number), self.state.case.settings, paper_members
            )
        last = self.last.proposal.warm_start if self.last.proposal else None
        return self.trainer.focused(runs, columns, self.rng(number), last)

    def _remaining(self) -> Plan:
        state, last = self.state, self.last
        prior, manager = state.case.prior, state.manager
        plan = last.later
        if last.budget != manager.rules.budget and (plan.steps or manager.left):
            known, terms = len(state.history.entries), prior.space.expansion.terms
            plan = plan_auto(
                manager.left, known, state.case.settings.reals, prior.size, terms, first=False
            )
            if last.kind == MEMBERS and plan.members < last.later.members:
                plan = plan_auto(
                    manager.left, known, last.later.members, prior.size, terms, first=False
                )
            log.info("New plan for a budget of %d: %s.", manager.rules.budget, plan.describe())
        elif last.kind == MEMBERS and plan.steps and (self._is_settled() or not manager.left):
            log.info("Further passes would change nothing; %d runs are left unspent.", manager.left)
            return Plan(plan.members, [])
        return plan.within(manager.left)

    def _is_settled(self) -> bool:
        proposal, conditioning = self.last.proposal, self.state.conditioning
        assert proposal is not None
        if len(self.real) < len(self.last.places):
            return False
        real = np.array([self.real[at][conditioning.weighted] for at in sorted(self.real)])
        errors = (real - proposal.predicted) / conditioning.error_sd[conditioning.weighted]
        return all(
            np.sqrt(np.mean(e**2)) < _SETTLED_ERROR for e in (errors, proposal.validation.errors)
        )

    def _propose(self, number: int, plan: Plan) -> Round:
        state, step = self.state, plan.steps[0]
        prior, history, method = state.case.prior, state.history, state.case.settings.method
        if step.kind == EXPLORE:
            places = prior.in_order_of_use(max(self._fresh, plan.members), step.runs)
        else:
            places = prior.in_order_of_use(0, plan.members)
            places = places[~np.isin(places, list(history.dropped))]
        if step.kind == MEMBERS and len(places) < 2:
            raise SurrogateError(
                "fewer than 2 realizations are left. Loosen ies_bad_phi, or raise --reals."
            )
        weighted = state.conditioning.weighted
        log.info("Iteration %d: training, then conditioning %d realizations.", number, len(places))
        if method == "auto":
            trained = self.train(number, weighted)
        else:
            trained = self.train(number, np.arange(len(state.conditioning.weights)), len(places))
        standing = history.standing(places)
        minima = trained.sample(
            state.conditioning, state.members(places), self.rng(number, 1), method, standing
        )
        latent = minima.latent
        if step.kind == MEMBERS:
            # What is predicted, like what is run, is the realization after clipping.
            latent = prior.space.within_bounds(latent)
        mean, sd = trained.predict(latent)
        emulator, runs = trained.emulator, history.runs(weighted)
        proposal = Proposal(
            minima.latent,
            minima.converged,
            mean,
            sd,
            trained.scaled_validation(),
            share_outside(latent, runs.latent, runs.outputs, prior.space.expansion.sd),
            (emulator.kernel_path.shape, emulator.deep_path)
            if isinstance(emulator, FocusedEmulator)
            else None,
        )
        later = Plan(plan.members, plan.steps[1:])
        return Round(
            step.kind,
            places,
            min(step.runs, len(places)),
            state.manager.rules.budget,
            later,
            proposal,
        )

    def _run(self, number: int, entry: Round, allowed: int) -> None:
        state, history = self.state, self.state.history
        assert entry.proposal is not None
        space, places = state.case.prior.space, entry.places
        rows = space.native(entry.proposal.latent)
        tried = places[: entry.runs]
        runs = state.run(tried, rows[: entry.runs], number, allowed)
        outputs = [run.outputs if run else None for run in runs]
        self.real = state.screen(state.labels(tried), outputs, number)
        latent = space.latent(rows[: entry.runs])
        new = {}
        for at, place in enumerate(tried.tolist()):
            if at in self.real and (real := outputs[at]) is not None:
                new[place] = history.add(Entry(place, number, latent[at], real, self.real[at]))
        proposed = dict(zip(places.tolist(), rows, strict=True))
        if entry.kind == EXPLORE:
            self._fresh = max(self._fresh, entry.later.members) + len(places)
            self._ensemble = self._keeper.keep_explorers(number, proposed, new, self._ensemble)
        else:
            self._ensemble = None  # Frees its rows before the next are gathered.
            launched = {int(place) for place, run in zip(tried, runs, strict=True) if run}
            self._ensemble = self._keeper.keep_best(number, proposed, new, launched)
        if self._ensemble is not None:
            state.write(number, self._ensemble)
