"""What a job knows, shared by its rounds."""

import logging
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..errors import some
from ..inverse.problem import Members
from ..pest.results import Ensemble, Results
from ..pest.weighting import bad_realizations
from ..runs.manager import RunManager
from ..runs.screening import nonsense
from ..runs.store import StoredRun
from .case import Case
from .conditioning import Conditioning
from .history import History

log = logging.getLogger(__name__)


@dataclass
class State:
    case: Case
    manager: RunManager
    results: Results
    conditioning: Conditioning
    history: History = field(default_factory=History)
    reference: Floats | None = None
    """The outputs of iteration 0, against which nonsense is judged."""
    used: set[int] = field(default_factory=set)
    """Places that appear in the result files."""
    launches: int = 0
    """Counted against the budget up to the round in hand."""
    left_out: list[str] = field(default_factory=list)
    prior_runs: int = 0
    gross_conflicts: int = 0

    def labels(self, places: Ints) -> list[str]:
        return [self.case.prior.label(place) for place in places.tolist()]

    def members(self, places: Ints) -> Members:
        prior = self.case.prior
        anchors = prior.latent(places)
        return self.conditioning.members(
            places, anchors, places == prior.base, self.case.settings.method != "de"
        )

    def targets(self, places: Ints) -> Floats:
        return self.case.noise.targets(self.case.control.observations, places)

    def run(
        self, places: Ints, rows: Floats, iteration: int, allowed: int, in_budget: bool = True
    ) -> list[StoredRun | None]:
        manager, labels = self.manager, self.labels(places)
        found = manager.run(labels, rows, iteration, allowed, in_budget)
        self.launches = manager.store.launches(up_to=(manager.job, iteration))
        self.left_out += [
            f"iteration {iteration}, {r.label}: {r.failure}" for r in found if r and r.failure
        ]
        return found

    def leave_out(self, iteration: int, label: str, reason: str) -> None:
        self.left_out.append(f"iteration {iteration}, {label}: {reason}")
        log.warning("Left out: %s.", self.left_out[-1])

    def screen(
        self, labels: list[str], outputs: list[Floats | None], iteration: int
    ) -> dict[int, Floats]:
        """The usable runs by position, with NaN for nonsense in their unweighted outputs."""
        ended = [position for position, found in enumerate(outputs) if found is not None]
        if not ended:
            return {}
        values, observations = (
            np.array([outputs[at] for at in ended]),
            self.case.control.observations,
        )
        self.reference = values if self.reference is None else self.reference
        noise_sd = np.nan_to_num(self.conditioning.error_sd)
        wrong = nonsense(values, self.reference, observations["obsval"], noise_sd)
        usable = {}
        for position, row, marks in zip(ended, values, wrong, strict=True):
            if (spoilt := np.flatnonzero(marks & (noise_sd > 0))).size:
                shown = some((f"{observations.names[c]} = {row[c]:g}" for c in spoilt), 3)
                self.leave_out(iteration, labels[position], f"nonsense output, {shown}")
            else:
                usable[position] = np.where(marks, np.nan, row)
        if ignored := list(observations.names[wrong.any(axis=0) & (noise_sd == 0)]):
            log.warning(
                "Nonsense in zero-weight outputs is kept from the surrogate: %s.", some(ignored)
            )
        return usable

    def drop_bad(self, places: Ints, outputs: Floats, iteration: int) -> Mask:
        """Marks, and drops for good, the realizations that the control file rules out."""
        control = self.case.control
        weights, targets = self.conditioning.weights, self.targets(places)
        bad = bad_realizations(control.observations, weights, outputs, targets, control.options)
        bad &= places != self.case.prior.base
        if bad.any():
            labels = self.labels(places[bad])
            self.history.dropped.update(places[bad].tolist())
            self.left_out += [
                f"iteration {iteration}, {label}: bad phi or a violation" for label in labels
            ]
            log.warning("Dropped for bad phi or a violation: %s.", some(labels))
        return bad

    def ensemble(self, rows: dict[int, Floats], outputs: dict[int, Floats]) -> Ensemble:
        """From native rows and real outputs by place, in the order of the pool."""
        places = np.array(sorted(rows), int)
        was_run = np.flatnonzero(np.isin(places, list(outputs)))
        simulated = np.array([outputs[place] for place in places[was_run]])
        return Ensemble(
            self.labels(places),
            places,
            np.array([rows[place] for place in places]),
            was_run,
            simulated.reshape(len(was_run), len(self.conditioning.weights)),
            self.targets(places[was_run]),
        )

    def write(self, iteration: int, ensemble: Ensemble) -> None:
        self.results.write_iteration(iteration, ensemble, self.conditioning.weights, self.launches)
        self.used.update(ensemble.places.tolist())
        if len(ensemble.was_run):
            phi = self.phi(ensemble.outputs)
            log.info(
                "Iteration %d: mean phi %.4g, median %.4g, from real runs of %d of %d "
                "realizations; %d runs spent.",
                *(
                    iteration,
                    phi.mean(),
                    np.median(phi),
                    len(phi),
                    len(ensemble.labels),
                    self.launches,
                ),
            )

    def write_noise(self) -> None:
        places = np.array(sorted(self.used), int)
        self.results.write_observations("obs+noise", self.labels(places), self.targets(places))
        self.results.write_weights("weights", self.labels(places), self.case.weighting.weights)

    def phi(self, outputs: Floats) -> Floats:
        observations = self.case.control.observations
        return observations.squares(outputs, observations["obsval"], self.conditioning.weights).sum(
            axis=1
        )
