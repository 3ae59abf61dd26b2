import numpy as np
import pytest

from pestpp_surrogate import InputError
from pestpp_surrogate.case.to_arrays import error_sizes
from pestpp_surrogate.inverse.layout import Layout
from pestpp_surrogate.pest.noise import Noise


@pytest.mark.parametrize(
    ("weights", "stated", "wanted"),
    [
        ([10, 10, 1, 1], [0, 0, 50, 0], [0.1, 0.1, 50, 50]),
        ([10, 10, 1, 1], [0, 0, 0.01, 0.01], [0.1, 0.1, 0.01, 0.01]),
        ([10, 10, 1, 1], [0.1, 0, 50, 50], [0.1, 0.1, 50, 50]),
        ([10, 10, 1e-3, 1e-3], [0.1, 0.1, 50, 0], [0.1, 0.1, 1000, 1000]),
    ],
)
def test_a_stated_noise_speaks_only_for_its_own_family(weights, stated, wanted):
    weights, stated = np.array(weights, float), np.array(stated, float)
    noise = Noise(weights, np.where(stated > 0, stated, 1 / weights), [], 0, stated_sd=stated)
    sizes = error_sizes(noise, weights, True, Layout.unknown(np.array([0, 0, 1, 1])))
    np.testing.assert_allclose(sizes.sd, wanted)
    np.testing.assert_allclose((noise.sd * sizes.noise_factor)[:2], 0.1)
    np.testing.assert_allclose(sizes.priority[:2], 1)


def test_validation_names_outputs_with_no_weight_and_hides_them_from_the_inference(toy):
    toy.obs.loc["o5", "weight"] = 0.0
    case = toy.write().case(validation=["DAT*", "forecast"])
    assert case.extras.validation.tolist() == [False] * 5 + [True] * 2
    problem = case.problem(case.weighting.weights)
    assert not problem.data.observed[5:].any()
    assert not problem.noisy_data(np.arange(3))[:, 5:].any()
    with pytest.raises(InputError, match=r"'o9' matches no.*\n.*'o1' matches only weighted"):
        toy.case(validation=["o9", "o1"])
