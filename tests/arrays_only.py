"""Problems from arrays and a function, for the tests of the numerics."""

import numpy as np

from pestpp_surrogate.inverse.auto.method import Auto
from pestpp_surrogate.inverse.problem import Data, Problem
from pestpp_surrogate.prior.latent import from_gaussian

KERNEL = Auto(("kernel",))


def standard(size, observed, sd, layout=None, bounds=(-np.inf, np.inf), seed=0):
    limits = tuple(np.broadcast_to(bound, size).astype(float) for bound in bounds)
    prior = from_gaussian(np.zeros(size), np.ones(size), [], np.zeros(size, int), limits)
    observed = np.array(observed, float)
    return Problem.plain(prior, Data.plain(observed, np.full(len(observed), sd), layout), seed)


def real_outputs(iteration):
    runs = iteration.delivery.runs
    return np.array([iteration.outcome.history[run].outputs for run in runs[runs >= 0]])


def spent(iterations):
    history = iterations[-1].outcome.history
    return len(history) + len(history.failed)
