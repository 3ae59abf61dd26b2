"""Outputs that span many decades are real, and train the surrogate; blow-ups do not."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pestpp_surrogate.surrogate.extremes import extremes

SHAPES = {
    "flow": lambda k: k,
    "negative flow": lambda k: -k,
    "head": lambda k: 10 + k,
    "drawn-down head": lambda k: 10 - k,
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("decades", [2, 3, 5])
def test_a_prior_that_spans_many_decades_has_no_extremes(shape, decades):
    outputs = SHAPES[shape](10 ** (decades * np.random.default_rng(1).normal(size=(30, 300))))
    for observed in (1.0, 1e3):
        data = np.full(300, SHAPES[shape](observed))
        assert not extremes(outputs, data, np.full(300, 0.1 * observed)).any()


@pytest.mark.parametrize("value", [1e30, -1e30, -1e15, 1e25])
def test_extremes_are_found_among_outputs_that_span_decades(value):
    outputs = 10 ** (1.5 * np.random.default_rng(1).normal(size=(30, 1)))
    outputs[[3, 9]] = value
    marks = extremes(outputs, np.array([1.0]), np.array([0.1]))
    assert np.flatnonzero(marks).tolist() == [3, 9]


def test_runs_that_blow_up_by_differing_amounts_do_not_pass_for_a_wide_prior():
    rng = np.random.default_rng(2)
    heads = np.r_[10 ** rng.uniform(7, 10, 9), 35 + rng.normal(size=21)][:, None]
    marks = extremes(heads, np.array([35.0]), np.array([0.1]))
    assert np.flatnonzero(marks).tolist() == list(range(9))


@pytest.mark.parametrize("value", [-1e30, -1e15, -1e6])
@pytest.mark.parametrize("noise_sd", [0.1, np.nan])
def test_extremes_are_found(value, noise_sd):
    heads = 35 + np.random.default_rng(0).normal(size=(30, 1)) / 2
    heads[[3, 9]] = value
    marks = extremes(heads, np.array([35.0]), np.array([noise_sd]))
    assert np.flatnonzero(marks).tolist() == [3, 9]


@given(st.integers(0, 999), st.sampled_from([25, 300]))
def test_heavy_tails_and_rare_flows_are_not_extreme(seed, count):
    rng = np.random.default_rng(seed)
    normal = rng.normal(size=count)
    outputs = np.c_[np.exp(3 * normal), rng.standard_t(2, count), 5000 * (normal - 1.5).clip(0)]
    assert not extremes(outputs, np.array([1.0, 0.0, 0.0]), np.full(3, 0.1)).any()
