"""With few parameters, the samples follow posteriors that are known from a fine grid."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
from arrays_only import KERNEL, spent, standard
from toy import assert_posterior

from pestpp_surrogate.inverse.evidence import gather_evidence
from pestpp_surrogate.inverse.sampler import sample_posterior, spread_evenly
from pestpp_surrogate.inverse.solve import solve

GRID = np.stack(np.meshgrid(*2 * [np.linspace(-4, 4, 401)]), -1).reshape(-1, 2)


def moments(model, observed, sd, allowed=True):
    misfit = np.sum((model(GRID.T).T - observed) ** 2, axis=1) / sd**2
    density = np.exp(-(misfit + np.sum(GRID**2, axis=1)) / 2) * allowed
    covariance = np.cov(GRID.T, aweights=density)
    return np.average(GRID, 0, density), covariance, density / density.sum()


def test_the_sampler_gives_separate_solutions_their_weights():
    def misfit(rows):
        return ((rows[:, 0] - 0.3) ** 2 - 1.5**2) ** 2 / 0.05**2

    rng = np.random.default_rng(0)
    rows = sample_posterior(misfit, 3, 4000, rng)[0]
    odds = scipy.stats.norm.pdf(1.8) / scipy.stats.norm.pdf(-1.2)
    chosen = rows[spread_evenly(rows, 100, rng)]
    assert np.mean(chosen[:, 0] > 0) == pytest.approx(odds / (1 + odds), abs=0.05)
    assert chosen[:, 1:].std(axis=0) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("seed", range(2))
def test_two_solutions_keep_their_weights(seed):
    def model(x):
        return np.array([np.exp(-((x[0] + 0.4) ** 2)), x[1] + (x[0] + 0.4) ** 2])

    observed = model(np.array([0.7, 0.2]))
    weights = moments(model, observed, 0.03)[2]
    values = solve(KERNEL, standard(2, observed, 0.03, seed=seed), model, 200)[-1].delivery.values
    assert np.mean(values[:, 0] > -0.4) == pytest.approx(weights[GRID[:, 0] > -0.4].sum(), abs=0.08)


def test_a_curved_ridge_keeps_its_shape_and_its_correlation():
    def model(x):
        return np.array([x[1] - (x[0] + 0.5) ** 2])

    mean, covariance, _ = moments(model, -0.5, 0.1)
    values = solve(KERNEL, standard(2, [-0.5], 0.1), model, 150, realizations=200)[
        -1
    ].delivery.values
    sd = np.sqrt(covariance.diagonal())
    assert_posterior(values, mean, sd, shift=0.15, spread=0.12)
    assert np.corrcoef(values.T)[0, 1] == pytest.approx(covariance[0, 1] / sd.prod(), abs=0.12)


def test_failed_runs_are_replaced_and_their_region_is_kept_out_of():
    def model(x):
        return None if x[0] + x[1] > 1.0 else x

    mean, covariance, _ = moments(np.array, [1.0, 0.8], 0.7, GRID.sum(axis=1) <= 1.0)
    iterations = solve(KERNEL, standard(2, [1.0, 0.8], 0.7), model, 300)
    delivery, history = iterations[-1].delivery, iterations[-1].outcome.history
    assert (delivery.runs >= 0).sum() == 50
    assert_posterior(delivery.values, mean, np.sqrt(covariance.diagonal()), spread=0.2)
    # If nothing were learned of that region, a third of the failures would lie this far into it.
    later = np.reshape(history.failed[len(iterations[0].outcome.history.failed) :], (-1, 2))
    assert np.sum(later.sum(axis=1) > 1.7) <= 0.05 * len(later)


def test_the_checks_do_not_miss_the_region_where_the_model_fails():
    problem = standard(2, [1.5, 0.0], 0.5)
    last = solve(KERNEL, problem, lambda x: None if x[0] > 0.5 else x, 200)[-1]
    runs = last.outcome.history.training_runs(problem.data.weighted)
    surrogate = KERNEL.prepare(problem, runs, None, np.random.default_rng(0)).surrogate
    evidence = gather_evidence(problem, KERNEL, last, surrogate)[0]
    assert evidence.collapse < 0.3
    assert evidence.shift < 0.5


@pytest.mark.parametrize("size", [2, 30, 100])
@pytest.mark.parametrize("limit", ["bound", "inequality"])
def test_no_realizations_pile_up_on_a_limit(size, limit):
    upper = np.r_[0.0 if limit == "bound" else np.inf, np.full(size - 1, np.inf)]
    problem = standard(size, [0.0, 1.0], 0.01, bounds=(-np.inf, upper))
    limits, sd = {"lower": np.array([-np.inf, np.nan]), "upper": np.array([0.0, np.nan])}, 1.0
    if limit == "bound":
        # A datum on the bound, since a parameter that none informs keeps its prior.
        limits, sd = {"sd": np.array([1.0, 0.01])}, np.sqrt(0.5)
    problem = replace(problem, data=replace(problem.data, **limits))
    first = solve(KERNEL, problem, lambda x: x[:2], 150, realizations=300)[-1].delivery.values[:, 0]
    assert first.max() < 0.04
    assert np.mean(first > -0.02) < 0.05
    assert first.mean() == pytest.approx(-sd * np.sqrt(2 / np.pi), abs=0.12 * sd)


@pytest.mark.parametrize("size", [3, 20])
def test_a_job_ends_once_more_runs_would_change_nothing(size):
    matrix = np.random.default_rng(0).normal(size=(8, size))
    iterations = solve(KERNEL, standard(size, np.ones(8), 0.3), lambda x: matrix @ x, 300)
    assert spent(iterations) == 100
    assert (iterations[-1].delivery.runs >= 0).sum() == 50
