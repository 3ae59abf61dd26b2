"""Each hand-written gradient against finite differences."""

import numpy as np
import pytest
import scipy.optimize
from arrays_only import KERNEL
from toy import decaying

from pestpp_surrogate.inverse.auto.subspace import Subspace
from pestpp_surrogate.inverse.history import History, Run
from pestpp_surrogate.inverse.problem import Data, Problem
from pestpp_surrogate.prior.latent import from_ensemble
from pestpp_surrogate.surrogate.kernel.function import Kernel
from pestpp_surrogate.surrogate.kernel.tuning import Tuning, tune


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.stack([function(point + m) - function(point - m) for m in moves], -1) / (2 * step)


@pytest.fixture
def checked_searches(monkeypatch):
    """Compares the slope of whatever is minimized with one, and counts those searches."""
    minimize, checked = scipy.optimize.minimize, []

    def checking(cost, start, **options):
        if options.get("jac") is True:
            point = start + 0.05 * np.random.default_rng(0).normal(size=len(start))
            slope = cost(point)[1]
            expected = differences(lambda x: cost(x)[0], point)
            np.testing.assert_allclose(slope, expected, atol=1e-4 * np.abs(slope).max())
            checked.append(start)
        return minimize(cost, start, **options)

    monkeypatch.setattr(scipy.optimize, "minimize", checking)
    return checked


def test_the_tuning_of_the_kernel(checked_searches):
    values = np.random.default_rng(0).normal(size=(2, 30, 3)) / 2
    weights = np.array([0.3, 0.7])
    tune(values @ values.mT, np.tanh(values.sum(axis=0)), Tuning(Kernel(), weights), weights, 3)
    assert len(checked_searches) == 1


def field_prior(count=40, size=60, **options):
    rng, far = np.random.default_rng(0), np.full(size, np.inf)
    samples = rng.normal(size=(count, size)) @ np.linalg.cholesky(decaying(size, 0.8)).T
    samples = np.exp(samples / 2) if options.get("transformed") else samples
    places = np.c_[np.divmod(np.arange(size), 10)].astype(float)
    groups = np.zeros(size, int)
    return from_ensemble(samples, groups, (-far, far), coordinates=places, **options)[0]


def test_the_fit_of_a_field(checked_searches):
    field_prior(completed=True)
    assert checked_searches


@pytest.mark.parametrize(
    "options", [{}, {"completed": True}, {"completed": True, "transformed": True}]
)
def test_the_slopes_from_the_prior_through_the_surrogate(options):
    prior, rng = field_prior(**options), np.random.default_rng(1)
    matrix, latent = rng.normal(size=(4, 60)) / 8, rng.normal(size=prior.terms)
    np.testing.assert_allclose(
        prior.covariance.pull_back(matrix),
        differences(lambda z: matrix @ prior.covariance.expand(z[None])[0], latent),
        atol=1e-6,
    )

    problem = Problem.plain(prior, Data.plain(np.zeros(4), np.full(4, 0.05)), 0)
    rows = problem.prior_values(np.arange(40))
    runs = History(tuple(Run.of(n, 0, x, np.tanh(matrix @ x), True) for n, x in enumerate(rows)))
    surrogate = KERNEL.prepare(problem, runs.training_runs(np.arange(4)), None, rng).surrogate
    expected = differences(lambda x: surrogate.predict_terms(x[None])[0], rows[0], 1e-3)
    np.testing.assert_allclose(surrogate.slopes(rows[:1]), expected, atol=1e-3)

    draws, axes = (
        problem.draws(np.array([50])),
        np.linalg.qr(rng.normal(size=(prior.terms, 3)))[0].T,
    )
    space, first = Subspace.of(problem, surrogate, draws, draws.anchors, axes, anchored=False), [0]
    expected = differences(lambda m: space.model(first, m[None])[0][0], np.zeros(3), 1e-2)
    np.testing.assert_allclose(space.model(first, np.zeros((1, 3)))[1][0], expected, atol=5e-3)
