import numpy as np
import pytest

from pestpp_surrogate.surrogate.networks.layers import Networks, TrainingLoss


def test_the_slopes_of_a_network_match_finite_differences():
    rng = np.random.default_rng(0)
    networks = Networks(*(rng.normal(size=(2, *shape)) for shape in ((4, 5), (6, 5), (9, 2))))
    inputs = rng.normal(size=(2, 3))
    outputs, slopes = networks.linearize(inputs)
    np.testing.assert_allclose(outputs, networks.predict(inputs)[[0, 1], [0, 1]])
    moved = [networks.linearize(inputs + 1e-6 * unit)[0] for unit in np.eye(3)]
    np.testing.assert_allclose(slopes, (np.stack(moved, 2) - outputs[..., None]) / 1e-6, atol=1e-4)


@pytest.mark.slow
def test_randomized_networks_sample_the_exact_posterior_of_a_linear_layer():
    from pestpp_surrogate.surrogate.networks import adam

    rng, members = np.random.default_rng(0), 256
    inputs, targets = rng.normal(size=(8, 3)), rng.normal(size=(8, 1)) * 0.01
    # Weights this small silence the hidden layers, which leaves Bayesian linear regression.
    loss = TrainingLoss(
        np.ones((members, 8), bool),
        np.full((members, 1), 4e-4),
        np.full(members, 1e-4),
        np.ones(members, bool),
    )
    last = adam.train(inputs, targets, loss, width=2, steps=50, rng=rng).last[:, 2:, 0]
    design = np.c_[inputs, np.ones(8)]
    covariance = np.linalg.inv(design.T @ design / 4e-4 + np.eye(4) / 1e-4)
    sd = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(last.std(axis=0), sd, rtol=0.15)
    assert (
        np.abs(last.mean(axis=0) - covariance @ design.T @ targets[:, 0] / 4e-4) < 0.25 * sd
    ).all()
