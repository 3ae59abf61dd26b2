"""The single run of noptmax 0 or -2, with the files that pestpp-ies writes for it."""

import logging

import numpy as np

from ..errors import InputError, SurrogateError
from ..pest.prior import BASE
from ..pest.results import Ensemble
from .state import State

log = logging.getLogger(__name__)


def run_once(state: State) -> Ensemble:
    prior, control = state.case.prior, state.case.control
    parameters, name = control.parameters, control.options.text("ies_run_realname").lower()
    label, row = BASE, control.parameters["parval1"].copy()[None]
    if control.options.count("noptmax") == -2:
        places = np.arange(prior.size)
        rows = prior.native(places)
        state.results.write_parameters("0.par", state.labels(places), rows)
        state.used.update(places.tolist())
        state.write_noise()
        if name and name not in prior.place_of:
            raise InputError(
                f"{control.path}: ies_run_realname '{name}' is not in the prior. Correct it."
            )
        mean = parameters.transform(rows[:, parameters.adjustable], parameters.adjustable).mean(
            axis=0, keepdims=True
        )
        label = name or "mean"
        row = (
            prior.native(np.array([prior.place_of[name]]))
            if name
            else parameters.complete(mean, parameters.adjustable)
        )
    run = state.manager.run([label], row, 0, state.manager.rules.budget)[0]
    if run is None or run.outputs is None:
        raise SurrogateError(f"the model run failed: {run.failure if run else 'it was not made'}.")
    first = np.zeros(1, int)
    ensemble = Ensemble(
        [label], first, row, first, run.outputs[None], control.observations["obsval"][None]
    )
    state.results.write_parameters(f"{label}.par", [label], row)
    state.results.write_observations(f"{label}.obs", [label], ensemble.outputs)
    state.results.write_base("", ensemble, state.conditioning.weights, label)
    state.results.write_phi(0, ensemble, state.conditioning.weights, 1)
    log.info("Phi of the %s run: %.6g.", label, state.phi(ensemble.outputs)[0])
    return ensemble
