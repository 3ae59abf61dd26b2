import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pestpp_surrogate import SurrogateError
from pestpp_surrogate.inverse.problem import Data
from pestpp_surrogate.prior.latent import from_gaussian
from pestpp_surrogate.surrogate.blend import train
from pestpp_surrogate.surrogate.features import geometry_of
from pestpp_surrogate.surrogate.kernel.function import ExactFit, Kernel, inverse_and_log_determinant
from pestpp_surrogate.surrogate.training import Runs
from pestpp_surrogate.surrogate.transforms import Transforms

KINDS = [("kernel",), pytest.param(("networks",), marks=pytest.mark.slow)]


def trained(model, kinds=("kernel",), count=80, size=6, noise_sd=0.01):
    rng, far = np.random.default_rng(0), np.full(size, np.inf)
    prior = from_gaussian(np.zeros(size), np.ones(size), [], np.arange(size) % 2, (-far, far))
    values = rng.normal(size=(count, size))
    runs = Runs(values, model(values), np.arange(count) // 2, *np.ones((2, count), bool))
    observed = np.median(runs.outputs, axis=0)
    known = Data.plain(observed, np.full(len(observed), noise_sd)).outputs(np.arange(len(observed)))
    return train(geometry_of(prior), runs, known, kinds, rng)


def curved(values):
    return np.tanh(values @ np.random.default_rng(1).normal(size=(6, 5)) / 2)


@pytest.mark.parametrize("kinds", KINDS)
@pytest.mark.slow
def test_slopes_match_finite_differences(kinds):
    surrogate, rng = trained(curved, kinds), np.random.default_rng(2)
    directions, values, rows = rng.normal(size=(3, 6)), rng.normal(size=(2, 6)), np.arange(2)
    served = surrogate.serve(np.array([1, 2]), True, surrogate.along(directions))
    differences = [
        (served(rows, values + 1e-4 * d)[0] - served(rows, values - 1e-4 * d)[0]) / 2e-4
        for d in directions
    ]
    np.testing.assert_allclose(served(rows, values)[1], np.stack(differences, axis=2), atol=1e-4)
    # The networks take a fold for each row, and predict with the mean of all four.
    moved = surrogate.predict_terms(values[0] + 1e-4 * np.r_[directions, -directions])
    slopes = surrogate.slopes(np.tile(values[0], (4, 1))) @ directions.T
    np.testing.assert_allclose(slopes.T, (moved[:3] - moved[3:]) / 2e-4, atol=1e-4)


def test_a_kernel_that_cannot_be_factored_is_an_error():
    with pytest.raises(SurrogateError, match="cannot be fitted"):
        inverse_and_log_determinant(np.array([[1.0, 2.0], [2.0, 1.0]]))


@pytest.mark.parametrize("kinds", KINDS)
@pytest.mark.slow
def test_held_out_errors_foretell_those_on_new_runs(kinds):
    surrogate, new = trained(curved, kinds), np.random.default_rng(3).normal(size=(300, 6))
    error = np.sqrt(np.mean((surrogate.predict(new)[0] - curved(new)) ** 2))
    assert error < 0.3 * curved(new).std()
    assert 0.5 < error / np.sqrt(np.mean(surrogate.error_sd**2)) < 1.3


def test_a_realization_is_served_by_a_fit_without_its_own_runs():
    values = np.random.default_rng(0).normal(size=(20, 6))
    gram, kernel, outputs = values @ values.T, Kernel(), curved(values)
    fit = ExactFit.of(kernel.matrix(gram), kernel.inverse(gram), outputs, np.arange(20) // 2)
    again = kernel.inverse(gram[2:, 2:]) @ outputs[2:]
    cross = kernel(gram[:2, 2:], gram.diagonal()[:2], gram.diagonal()[2:])
    np.testing.assert_allclose(
        fit.without(0, anchored=False), np.r_[np.zeros((2, 5)), again], atol=1e-9
    )
    np.testing.assert_allclose(fit.errors[:2], outputs[:2] - cross @ again)
    shifted = outputs + 7 * (fit.realizations == 0)[:, None]
    raised = ExactFit.of(kernel.matrix(gram), fit.inverse, shifted, fit.realizations)
    np.testing.assert_allclose(
        raised.without(0, anchored=True), fit.without(0, anchored=True), atol=1e-8
    )


@pytest.mark.parametrize(
    ("model", "is_bent"), [(np.exp, True), (lambda x: -np.exp(x), True), (np.negative, False)]
)
@pytest.mark.slow
def test_a_transform_is_chosen_only_where_it_lowers_the_held_out_error(model, is_bent):
    surrogate = trained(lambda values: model(values[:, :3] + values[:, 3:]), noise_sd=1e-3)
    assert surrogate.transforms.bent.tolist() == [is_bent] * 3


@given(st.lists(st.floats(0, 1e6), min_size=1, max_size=9))
def test_transforms_go_there_and_back(values):
    outputs = np.tile(np.array(values)[:, None], 4) * [1, 1, -1, 1]
    transforms = Transforms.stated(np.arange(4) == 0, np.arange(4) == 1, outputs)
    transforms.width[2] = 0.3
    np.testing.assert_allclose(
        transforms.backward(transforms.forward(outputs)), outputs, rtol=1e-9, atol=1e-9
    )
