"""The update behind `worth`, against the same sums with dense matrices."""

from itertools import combinations

import numpy as np
import pytest
import scipy.sparse
from toy import decaying

from pestpp_surrogate.data_worth import known_parameters as knowing
from pestpp_surrogate.data_worth import site_selection as picking
from pestpp_surrogate.data_worth import update
from pestpp_surrogate.data_worth.known_parameters import Explained
from pestpp_surrogate.data_worth.site_selection import best_set
from pestpp_surrogate.data_worth.update import Conditioned, Joint
from pestpp_surrogate.inverse.error.residual_distribution import ErrorCovariance
from pestpp_surrogate.prior.latent import from_ensemble, from_gaussian


def joint_of(loadings, white, patterns, forecasts, forecast_patterns):
    errors = ErrorCovariance(white, scipy.sparse.csr_array(patterns))
    shared = scipy.sparse.csr_array(forecast_patterns)
    return Joint(loadings, errors, forecasts, shared, np.eye(loadings.shape[1]))


def dense(joint, rows):
    measured = np.c_[joint.loadings, joint.errors.patterns.toarray()][rows]
    forecasts = np.c_[joint.forecast_loadings, joint.forecast_patterns.toarray()]
    precision = np.eye(measured.shape[1]) + measured.T / joint.errors.white[rows] @ measured
    return np.diag(forecasts @ np.linalg.solve(precision, forecasts.T))


@pytest.mark.parametrize(("patterns", "noise"), [(0, 1.0), (3, 1.0), (40, 1.0), (3, 1e-4)])
@pytest.mark.parametrize("most_rows", [500, 2])
def test_adding_and_dropping_are_exact(patterns, noise, most_rows, monkeypatch):
    monkeypatch.setattr(update, "_MOST_ROWS", most_rows)
    rng = np.random.default_rng(0)
    shapes = rng.normal(size=(23, patterns)) * (rng.random((23, patterns)) < 0.15)
    loadings, white = rng.normal(size=(23, 12)), noise**2 * rng.uniform(0.1, 1, 20)
    joint = joint_of(loadings[:20], white, shapes[:20], loadings[20:], shapes[20:])
    data = np.arange(10)
    today = Conditioned(joint, data)
    added, dropped = np.split(data + 10, [1, 2, 4, 6]), [*np.split(data, [1, 3, 5]), data]
    np.testing.assert_allclose(today.variance, dense(joint, data), rtol=1e-4)
    np.testing.assert_allclose(
        today.adding(added), [dense(joint, np.r_[data, rows]) for rows in added], rtol=1e-4
    )
    np.testing.assert_allclose(
        today.dropping(dropped),
        [dense(joint, np.delete(data, rows)) for rows in dropped],
        rtol=1e-4,
    )


def sum_of_two(dim_sites):
    """The forecast is a + b. Two sites see a and b sharply, and the others see that sum dimly."""
    loadings = np.array([[0.0, 0], [1, 0], [0, 1], *[[1, 1]] * dim_sites])
    white, none = np.r_[1, 0.01, 0.01, np.ones(dim_sites)], np.zeros((len(loadings), 0))
    joint = joint_of(loadings, white, none, np.ones((1, 2)), none[:1])
    return Conditioned(joint, np.array([0])), [np.array([row]) for row in range(1, len(white))]


def test_the_best_set_is_not_the_best_sites():
    today, sites = sum_of_two(dim_sites=2)
    assert set(np.argsort(today.adding(sites)[:, 0])[:2]) == {2, 3}
    chosen, variance = best_set(today, sites, 2, np.array([True]))
    assert chosen == [0, 1]
    best = min(dense(today.joint, [0, *pair])[0] for pair in combinations(range(1, 5), 2))
    assert variance[0] == pytest.approx(best)


def test_among_many_sets_a_first_compromise_is_undone(monkeypatch):
    monkeypatch.setattr(picking, "_MOST_TRIED_ROWS", 0)
    today, sites = sum_of_two(dim_sites=1)
    assert best_set(today, sites, 1, np.array([True]))[0] == [2]
    chosen, variance = best_set(today, sites, 2, np.array([True]))
    assert sorted(chosen) == [0, 1]
    assert variance == pytest.approx(dense(today.joint, [0, 1, 2]))


def test_knowing_a_group_follows_its_correlations_or_says_that_it_does_not(monkeypatch):
    groups, sd, correlation = np.repeat([0, 1, 2], 4), np.linspace(0.5, 2, 12), np.eye(12)
    correlation[:8, :8] = decaying(8, 0.8)
    bounds, blocks = (np.full(12, -99.0), np.full(12, 99.0)), [(np.arange(8), correlation[:8, :8])]
    slopes = np.random.default_rng(0).normal(size=(3, 12))
    explained = Explained(from_gaussian(0 * sd, sd, blocks, groups, bounds), slopes)
    prior, first, last = correlation * np.outer(sd, sd), np.arange(4), np.arange(8, 12)
    left = prior - prior[:, :4] @ np.linalg.solve(prior[:4, :4], prior[:4])
    found, is_exact = explained.knowing(first)
    np.testing.assert_allclose(found, slopes @ left @ slopes.T)
    assert is_exact

    monkeypatch.setattr(knowing, "_MOST_ENTRIES", 0)
    found, is_exact = explained.knowing(last)
    np.testing.assert_allclose(found, slopes[:, :8] @ prior[:8, :8] @ slopes[:, :8].T)
    assert is_exact
    assert not explained.knowing(first)[1]


def test_a_small_ensemble_does_not_let_one_group_tell_all_others():
    samples, groups = np.random.default_rng(0).normal(size=(10, 40)), np.repeat([0, 1], 20)
    prior = from_ensemble(samples.copy(), groups, (np.full(40, -99.0), np.full(40, 99.0)))[0]
    found, is_exact = Explained(prior, np.ones((1, 40))).knowing(np.arange(20))
    assert found[0, 0] == pytest.approx(samples[:, 20:].sum(axis=1).var(ddof=1))
    assert not is_exact
