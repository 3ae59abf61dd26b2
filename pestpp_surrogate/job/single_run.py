"""The single run of noptmax 0 or -2, with the files that pestpp-ies writes for it."""

import logging

import numpy as np

from ..case.case import Case
from ..errors import InputError, SurrogateError
from ..pest.prior import BASE
from ..pest.results import Ensemble
from ..runs.manager import RunManager
from .result_files import ResultFiles, phi_of

log = logging.getLogger(__name__)


def run_once(case: Case, manager: RunManager, files: ResultFiles) -> Ensemble:
    pool, control, results = case.prior, case.control, files.results
    parameters, name = control.parameters, control.options.text("ies_run_realname").lower()
    label, row = BASE, parameters["parval1"].copy()[None]
    if control.options.count("noptmax") == -2:
        numbers = np.arange(pool.size)
        rows, adjustable = pool.native(numbers), parameters.adjustable
        results.write_parameters("0.par", pool.labels_of(numbers), rows)
        files.write_noise(numbers)
        if name and name not in pool.labels:
            raise InputError(
                f"{control.path}: ies_run_realname '{name}' is not in the prior. Correct it."
            )
        mean = parameters.transform(rows[:, adjustable], adjustable).mean(axis=0, keepdims=True)
        label = name or "mean"
        row = (
            pool.rows[[pool.labels.index(name)]] if name else parameters.complete(mean, adjustable)
        )
    run = manager.run([label], row, 0, manager.rules.budget)[0]
    if run is None or run.outputs is None:
        raise SurrogateError(f"the model run failed: {run.failure if run else 'it was not made'}.")
    first, weights = np.zeros(1, int), case.weighting.weights
    ensemble = Ensemble(
        [label], first, row, first, run.outputs[None], control.observations["obsval"][None]
    )
    results.write_parameters(f"{label}.par", [label], row)
    results.write_observations(f"{label}.obs", [label], ensemble.outputs)
    results.write_base("", ensemble, weights, label)
    results.write_phi(0, ensemble, weights, 1)
    log.info("Phi of the %s run: %.6g.", label, phi_of(case, weights, ensemble.outputs)[0])
    return ensemble
