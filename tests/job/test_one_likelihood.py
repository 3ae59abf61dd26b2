"""Sampling, with up to 12 parameters, and minimization, with more, solve the same problem."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toy import Toy, assert_posterior, decaying, frame

from pestpp_surrogate.prior.sample_correlation import correlated_blocks

BOTH = pytest.mark.parametrize("parameters", [3, 13])


@BOTH
def test_the_correlation_of_a_noise_ensemble_counts(tmp_path, parameters):
    toy = Toy(tmp_path / "case", parameters=parameters, observations=30, noise=0.5)
    toy.matrix = np.cos(np.outer(np.arange(31) / 10, np.arange(parameters)))
    covariance, rng = 0.25 * (0.8 + 0.2 * np.eye(30)), np.random.default_rng(0)
    noise = rng.multivariate_normal(np.zeros(30), covariance, 301)
    toy.obs["obsval"] = toy.matrix @ toy.truth + np.r_[noise[0], 0]
    toy.options["ies_obs_en"] = "noise.csv"
    rows = pd.DataFrame(toy.obs["obsval"].to_numpy()[:30] + noise[1:], columns=toy.obs.index[:30])
    rows.to_csv(toy.write().folder / "noise.csv", index_label="real_name")
    result = toy.run_function(budget=60, reals=150)
    assert_posterior(frame(result.parameters), *toy.exact(noise=covariance), shift=0.4, spread=0.25)


@BOTH
def test_a_low_weight_counts_as_more_noise(tmp_path, parameters):
    toy = Toy(tmp_path / "case", parameters=parameters, observations=3, noise=0.1)
    toy.obs["standard_deviation"] = 0.1
    toy.obs.loc["o0", "weight"] = 1.0
    result = toy.write().run_function(budget=60, reals=150)
    outputs = frame(result.parameters).to_numpy() @ toy.matrix[0]
    prior = toy.matrix[:3] @ toy.matrix[:3].T
    exact = prior - prior @ np.linalg.solve(prior + np.diag([1, 0.01, 0.01]), prior)
    assert outputs.std() == pytest.approx(exact[0, 0] ** 0.5, rel=0.2)


@BOTH
def test_a_parameter_that_no_datum_informs_keeps_its_prior_on_a_bound(tmp_path, parameters):
    toy = Toy(tmp_path / "case", parameters=parameters)
    toy.matrix[:, 0], toy.par["standard_deviation"] = 0.0, 1.0
    toy.par.loc["p0", "parlbnd"] = 0.0
    values = frame(toy.write().run_function(budget=60, reals=200).parameters)["p0"]
    # The moments of a standard normal that is held at zero.
    assert (values.mean(), values.std()) == pytest.approx((0.399, 0.584), rel=0.2)


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from([20, 100]))
def test_independent_noise_shows_no_correlation_and_a_series_is_found_whole(seed, rows):
    rng, series, times = np.random.default_rng(seed), *np.divmod(np.arange(120), 40)
    noise = rng.standard_normal((rows, 120))
    assert sum(len(columns) for columns, _ in correlated_blocks(noise, np.arange(120), times)) <= 2
    noise[:, 40:80] = noise[:, 40:80] @ np.linalg.cholesky(decaying(40, 0.7)).T
    columns, found = max(correlated_blocks(noise, series, times), key=lambda block: len(block[0]))
    assert set(range(40, 80)) <= set(columns)
    assert np.linalg.eigvalsh(found).min() > 0
    assert found.sum() == pytest.approx(decaying(40, 0.7).sum(), rel=0.6 if rows == 20 else 0.35)
