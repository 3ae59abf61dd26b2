"""A completed prior against the covariance that its ensemble was drawn from."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from toy import decaying

from pestpp_surrogate.prior.latent import from_ensemble, share_missed
from pestpp_surrogate.prior.regression import Regression

CELLS = np.indices((16, 16)).reshape(2, -1).T.astype(float)
FIELD = np.exp(-cdist(CELLS / [6, 3], CELLS / [6, 3]))


def completed(covariance, count, groups=None, coordinates=None):
    size = len(covariance)
    root = np.linalg.cholesky(covariance + 1e-9 * np.eye(size))
    samples = np.random.default_rng(1).normal(size=(count, size)) @ root.T
    groups = np.zeros(size, int) if groups is None else groups
    bounds = np.full(size, -np.inf), np.full(size, np.inf)
    prior, completion = from_ensemble(
        samples.copy(), groups, bounds, coordinates=coordinates, completed=True
    )
    loadings = prior.covariance.loadings(np.arange(size))
    return loadings @ loadings.T, samples, prior, completion


def after_conditioning(assumed, true):
    """On 60 random cells: the real error variance, over the least possible and over the claimed."""
    rows = np.eye(len(true))[np.random.default_rng(2).permutation(len(true))[:60]]

    def variance(gain_from, covariance):
        gain = gain_from @ rows.T @ np.linalg.inv(rows @ gain_from @ rows.T + 0.01 * np.eye(60))
        kept = np.eye(len(true)) - gain @ rows
        return np.trace(kept @ covariance @ kept.T + 0.01 * gain @ gain.T)

    real = variance(assumed, true)
    return real / variance(true, true), real / variance(assumed, assumed)


@pytest.mark.parametrize(
    "coordinates",
    [CELLS, None, CELLS[np.random.default_rng(0).permutation(256)]],
    ids=["given", "none", "misleading"],
)
@pytest.mark.slow
def test_a_field_is_recovered_from_forty_realizations(coordinates):
    covariance, samples, _, completion = completed(FIELD, 40, coordinates=coordinates)
    excess, overconfidence = after_conditioning(covariance, FIELD)
    assert excess < 1.15
    assert overconfidence == pytest.approx(1, abs=0.2)
    assert after_conditioning(np.cov(samples.T), FIELD)[1] > 5
    assert completion.coverage == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize("coordinates", [np.tile(CELLS, (2, 1)), None], ids=["given", "none"])
@pytest.mark.slow
def test_the_correlation_between_two_fields_is_kept(coordinates):
    both = np.kron([[1, 0.6], [0.6, 1]], FIELD)
    covariance = completed(both, 60, np.repeat([0, 1], 256), coordinates)[0]
    assert covariance.diagonal(256).mean() / covariance.diagonal().mean() == pytest.approx(
        0.6, abs=0.1
    )


def test_a_series_of_one_parameter_groups_keeps_its_correlation_in_time():
    true = np.zeros((276, 276))
    true[:256, :256], true[256:, 256:] = FIELD, decaying(20, 0.8)
    covariance = completed(true, 100, np.r_[np.zeros(256, int), 1:21])[0]
    assert covariance[256:, 256:].diagonal(1).mean() == pytest.approx(0.8, abs=0.08)
    assert np.abs(covariance[:256, 256:]).mean() < 0.03


def test_independent_parameters_get_no_structure():
    covariance = completed(np.eye(256), 50, coordinates=CELLS)[0]
    assert np.abs(covariance - np.eye(256)).mean() < 0.01


def test_supplied_realizations_come_back_from_the_latent_space():
    _, samples, prior, _ = completed(FIELD, 40, coordinates=CELLS)
    np.testing.assert_allclose(prior.values(prior.latent(samples)), samples, atol=1e-9)


def test_an_ensemble_misses_nothing_if_its_rank_is_low_or_its_size_large():
    rng = np.random.default_rng(0)
    assert share_missed(rng.normal(size=(20, 100))) == pytest.approx(0.81, abs=0.05)
    assert share_missed(rng.normal(size=(20, 8)) @ rng.normal(size=(8, 100))) < 1e-6
    assert share_missed(rng.normal(size=(200, 100))) == 0


@given(st.integers(2, 9), st.integers(0, 99))
def test_a_regression_goes_there_and_back_and_has_its_adjoint(count, seed):
    rng = np.random.default_rng(seed)
    order, (later, earlier) = rng.permutation(count), np.tril_indices(count, -1)
    regression = Regression(
        order[later], order[earlier], rng.normal(size=len(later)), rng.uniform(0.5, 2, count)
    )
    rows, slopes = rng.normal(size=(2, 3, count))
    np.testing.assert_allclose(regression.variables(regression.innovations(rows)), rows, atol=1e-8)
    np.testing.assert_allclose(
        regression.variables(rows) @ slopes.T, rows @ regression.pull_back(slopes).T, atol=1e-8
    )
