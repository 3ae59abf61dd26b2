import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pestpp_surrogate.prior.marginals import fit_marginals

LAWS = {
    "uniform": lambda normal, rng: rng.uniform(2, 5, normal.shape),
    "two peaks": lambda normal, rng: (
        np.where(normal > 0.4, 2.0, -1.0) + rng.normal(0, 0.2, normal.shape)
    ),
    "skewed": lambda normal, rng: np.exp(normal),
}


def fitted(samples, lower=-np.inf, upper=np.inf):
    size = samples.shape[1]
    return fit_marginals(samples, np.zeros(size, int), np.full(size, lower), np.full(size, upper))


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("shape", [(60, 200), (400, 1)])
def test_new_draws_have_the_law_of_the_ensemble(law, shape):
    rng = np.random.default_rng(0)
    samples = LAWS[law](rng.normal(size=shape), rng)
    (marginal,) = fitted(samples)
    drawn, levels = marginal.values(rng.normal(size=(4000, shape[1]))), [0.02, 0.2, 0.5, 0.8, 0.95]
    np.testing.assert_allclose(
        np.quantile(drawn, levels), np.quantile(samples, levels), atol=0.15 * samples.std()
    )


@given(st.integers(0, 19), st.sampled_from([(50, 100), (200, 3)]), st.sampled_from([1.5, np.inf]))
def test_a_gaussian_is_left_alone_even_if_it_was_clipped(seed, shape, bound):
    samples = np.random.default_rng(seed).normal(size=shape).clip(-bound, bound)
    assert fitted(samples, -bound, bound) == []


@given(st.lists(st.floats(-30, 30), min_size=1, max_size=5))
def test_scores_go_there_and_back(scores):
    (marginal,) = fitted(np.random.default_rng(0).uniform(size=(300, 1)))
    np.testing.assert_allclose(
        marginal.scores(marginal.values(np.c_[scores])), np.c_[scores], atol=1e-8
    )
