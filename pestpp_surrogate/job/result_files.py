"""Writes each iteration's ensemble in the files of pestpp-ies, and reports its real phi."""

import logging

import numpy as np

from ..arrays import Floats, Ints
from ..case.case import Case
from ..inverse.history import History
from ..inverse.interface import Delivery
from ..pest.results import Ensemble, Results

log = logging.getLogger(__name__)


def ensemble_of(
    case: Case, realizations: Ints, rows: Floats, outputs: dict[int, Floats]
) -> Ensemble:
    """From native rows in the order of the pool, and real outputs by realization."""
    was_run = np.flatnonzero(np.isin(realizations, list(outputs)))
    simulated = np.array([outputs[number] for number in realizations[was_run]])
    return Ensemble(
        case.prior.labels_of(realizations),
        realizations,
        rows,
        was_run,
        simulated.reshape(len(was_run), len(case.control.observations.names)),
        case.noise.targets(case.control.observations, realizations[was_run]),
    )


def delivered(case: Case, delivery: Delivery, history: History) -> Ensemble:
    pairs = zip(delivery.realizations.tolist(), delivery.runs, strict=True)
    outputs = {number: history[run].outputs for number, run in pairs if run >= 0}
    return ensemble_of(
        case, delivery.realizations, case.prior.space.native(delivery.values), outputs
    )


def phi_of(case: Case, weights: Floats, outputs: Floats) -> Floats:
    observations = case.control.observations
    return observations.squares(outputs, observations["obsval"], weights).sum(axis=1)


class ResultFiles:
    def __init__(self, case: Case) -> None:
        self._case, self.results = case, Results(case.control)
        self._shown: set[int] = set()
        self._prior: tuple[Ints, dict[int, Floats]] = np.zeros(0, int), {}

    def write_iteration(self, number: int, ensemble: Ensemble, weights: Floats, spent: int) -> None:
        self.results.write_iteration(number, ensemble, weights, spent)
        self.write_noise(ensemble.realizations)
        if number == 0:
            ran = ensemble.realizations[ensemble.was_run].tolist()
            self._prior = ensemble.realizations, dict(zip(ran, ensemble.outputs, strict=True))
        if len(ensemble.was_run):
            phi = phi_of(self._case, weights, ensemble.outputs)
            log.info(
                "Iteration %d: mean phi %.4g, median %.4g, from real runs of %d of %d "
                "realizations; %d runs spent.",
                *(number, phi.mean(), np.median(phi), len(phi), len(ensemble.labels), spent),
            )

    def repeat_prior(self, number: int, weights: Floats, spent: int) -> None:
        """For an iteration that is rejected before any has been kept."""
        realizations, outputs = self._prior
        ensemble = ensemble_of(
            self._case, realizations, self._case.prior.native(realizations), outputs
        )
        self.write_iteration(number, ensemble, weights, spent)

    def write_noise(self, realizations: Ints) -> None:
        """For these realizations, and all that have appeared in a result file."""
        if self._shown.issuperset(realizations.tolist()):
            return
        self._shown.update(realizations.tolist())
        case, numbers = self._case, np.array(sorted(self._shown), int)
        labels = case.prior.labels_of(numbers)
        targets = case.noise.targets(case.control.observations, numbers)
        self.results.write_observations("obs+noise", labels, targets)
        self.results.write_weights("weights", labels, case.weighting.weights)
