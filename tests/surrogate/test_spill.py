"""A matrix that waits in a file gives the very same posterior."""

import numpy as np

from pestpp_surrogate.inverse.auto.method import Auto
from pestpp_surrogate.inverse.problem import Data, Problem
from pestpp_surrogate.inverse.solve import solve
from pestpp_surrogate.prior.latent import from_gaussian
from pestpp_surrogate.surrogate import kind, spill


def posterior():
    count, matrix = 15, np.random.default_rng(0).standard_normal((15, 6))
    bounds = np.full(count, -9.0), np.full(count, 9.0)
    prior = from_gaussian(np.zeros(count), np.ones(count), [], np.zeros(count, int), bounds)
    problem = Problem.plain(prior, Data.plain(np.full(6, 0.3), np.full(6, 0.1)), seed=0)
    iterations = solve(Auto(kinds=("kernel",)), problem, lambda x: np.tanh(x @ matrix / 4), 60)
    return iterations[-1].delivery.values


def test_the_posterior_is_the_same_to_the_bit(monkeypatch):
    expected, reads, read = posterior(), [], np.fromfile
    for module in (kind, spill):
        monkeypatch.setattr(module, "LARGE_BYTES", 0)
    monkeypatch.setattr(np, "fromfile", lambda *given: reads.append(1) or read(*given))
    np.testing.assert_array_equal(posterior(), expected)
    assert reads
