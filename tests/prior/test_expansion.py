import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pestpp_surrogate.prior.expansion import Expansion, terms_within


@given(st.integers(3, 12), st.integers(1, 12), st.integers(0, 99))
def test_an_expansion_restores_its_samples_from_white_coefficients(count, size, seed):
    rng = np.random.default_rng(seed)
    samples = rng.normal(size=(count, size)) * 10.0 ** rng.integers(-5, 5, size)
    expansion = Expansion.from_samples(samples, np.arange(size) % 2)
    latent = expansion.project(samples)
    np.testing.assert_allclose(expansion.expand(latent), samples, rtol=1e-6)
    np.testing.assert_allclose(latent.T @ latent / (count - 1), np.eye(expansion.terms), atol=1e-6)


def test_truncation_by_tolerance_follows_equation_7():
    sd = np.sqrt([60.0, 30.0, 9.0, 1.0])
    assert [terms_within(sd, tolerance) for tolerance in (0.5, 0.11, 0.05, 0.0)] == [1, 2, 3, 4]


def test_a_constant_parameter_gets_no_spread_from_rounding():
    samples = np.random.default_rng(0).normal(size=(50, 6))
    samples[:, 2] = 0.7
    assert Expansion.from_samples(samples, np.zeros(6, int)).column_sd()[2] == 0
