import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pestpp_surrogate.inverse.plan import MEMBERS, plan_auto, plan_paper
from pestpp_surrogate.inverse.transforms import Transforms
from pestpp_surrogate.runs.screening import nonsense
from pestpp_surrogate.settings import PaperSettings
from pestpp_surrogate.surrogate import kernel, network
from pestpp_surrogate.surrogate.emulator import Directions, Runs
from pestpp_surrogate.surrogate.expansion import Block, Expansion, terms_within
from pestpp_surrogate.surrogate.focusing import fit_focused
from pestpp_surrogate.surrogate.metric import Geometry
from pestpp_surrogate.surrogate.newton import newton_step
from pestpp_surrogate.surrogate.paper import fit_paper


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


def curved_runs(count=80, size=6):
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(count, size))
    outputs = np.tanh(latent @ rng.normal(size=(size, 5)) / 2)
    prior = Expansion(
        np.zeros(size), np.ones(size), [Block(np.arange(size), np.linspace(2, 1, size))]
    )
    return prior, Runs(latent, outputs, np.arange(count) // 2, np.ones(count, bool)), rng


@pytest.mark.parametrize("kind", ["focused", "paper"])
def test_jacobians_match_finite_differences(kind):
    prior, runs, rng = curved_runs()
    if kind == "focused":
        emulator = fit_focused(Geometry(prior, np.arange(6) % 2), runs, np.full(5, 0.01), rng)
        emulator.deep_path.share[:] = 0.5
    else:
        settings = PaperSettings(
            error_variance=1e-3, weight_variance=2.0, steps=50, parameter_terms=5, output_terms=3
        )
        emulator = fit_paper(
            prior, runs, np.full(5, 0.01), members=2, randomized=True, settings=settings, rng=rng
        )
        assert emulator.basis.terms == 3
    directions = Directions(np.linalg.qr(rng.normal(size=(6, 3)))[0].T)
    at = emulator.localize(rng.normal(size=(2, 6)), np.array([1, 2]), directions)(np.arange(2))
    move = rng.normal(size=(2, 3))
    differences = [
        (at(move + 1e-4 * unit)[0] - at(move - 1e-4 * unit)[0]) / 2e-4 for unit in np.eye(3)
    ]
    np.testing.assert_allclose(at(move)[1], np.stack(differences, axis=2), atol=1e-5)


def test_held_out_errors_equal_those_of_fitting_again():
    _, runs, _ = curved_runs(20)
    gram, shape = runs.latent @ runs.latent.T, kernel.Kernel()
    inverse = shape.inverse(gram)
    errors = kernel.held_out_errors(inverse, inverse @ runs.outputs, runs.lineage)
    cross = shape(gram[:2, 2:], gram.diagonal()[:2], gram.diagonal()[2:])
    np.testing.assert_allclose(
        errors[:2], runs.outputs[:2] - cross @ shape.inverse(gram[2:, 2:]) @ runs.outputs[2:]
    )


def test_randomized_networks_sample_the_exact_posterior_of_a_linear_layer():
    rng, members = np.random.default_rng(0), 256
    inputs, targets = rng.normal(size=(8, 3)), rng.normal(size=(8, 1)) * 0.01
    # Weights this small silence the hidden layers, which leaves Bayesian linear regression.
    loss = network.Loss(
        np.ones((members, 8), bool),
        np.full((members, 1), 4e-4),
        np.full(members, 1e-4),
        np.ones(members, bool),
    )
    last = network.train(inputs, targets, loss, width=2, steps=50, rng=rng).last[:, 2:, 0]
    design = np.c_[inputs, np.ones(8)]
    covariance = np.linalg.inv(design.T @ design / 4e-4 + np.eye(4) / 1e-4)
    sd = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(last.std(axis=0), sd, rtol=0.15)
    assert (
        np.abs(last.mean(axis=0) - covariance @ design.T @ targets[:, 0] / 4e-4) < 0.25 * sd
    ).all()


def test_the_data_space_step_solves_the_normal_equations():
    rng = np.random.default_rng(0)
    jacobian, linear, root = (
        rng.normal(size=(1, 3, 7)),
        rng.normal(size=(1, 7)),
        rng.normal(size=(4, 4)),
    )
    slope, pull, full = rng.normal(size=(1, 4)), rng.normal(size=(1, 7)), np.r_[jacobian[0], linear]
    step = newton_step(jacobian, linear, (root @ root.T)[None], slope, pull, np.array([2.0]))
    expected = np.linalg.solve(
        full.T @ root @ root.T @ full + 3 * np.eye(7), pull[0] - full.T @ slope[0]
    )
    np.testing.assert_allclose(step[0], expected)


@given(
    st.integers(0, 5000),
    st.integers(0, 500),
    st.none() | st.integers(2, 1000),
    st.integers(1, 1000),
    st.integers(1, 999),
    st.booleans(),
)
def test_a_plan_spends_its_budget_exactly_and_ends_with_the_members(
    available, known, reals, usual, terms, first
):
    for plan in (
        plan_auto(available, known, reals, usual, terms, first),
        plan_paper(available, known, reals, usual),
    ):
        assert sum(step.runs for step in plan.steps) == available
        assert min(step.runs for step in plan.steps) >= 0
        assert plan.steps[-1].kind == MEMBERS
        assert plan.steps[-1].runs <= plan.members == (reals or plan.members)


@pytest.mark.parametrize("budget", [150, 300, 1000, 5000])
def test_from_150_runs_on_every_member_gets_a_real_run(budget):
    plan = plan_auto(budget, 0, None, 50, 700, first=True)
    assert plan.steps[-1].runs == plan.members


@given(st.lists(st.floats(0, 1e6), min_size=1, max_size=9))
def test_transforms_go_there_and_back(values):
    outputs = np.tile(np.array(values)[:, None], 3)
    transforms = Transforms.fitted(
        np.array([True, False, False]), np.array([False, True, False]), outputs
    )
    np.testing.assert_allclose(
        transforms.backward(transforms.forward(outputs)), outputs, rtol=1e-9, atol=1e-9
    )


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30, 1e30, -1e15, -999.0, -1e6])
@pytest.mark.parametrize("noise_sd", [0.1, 0.0])
def test_nonsense_is_found(value, noise_sd):
    heads = 35 + np.random.default_rng(0).normal(size=(30, 1)) / 2
    heads[[3, 9]] = value
    marks = nonsense(heads, heads, np.array([35.0]), np.array([noise_sd]))
    assert np.flatnonzero(marks).tolist() == [3, 9]


def test_nonsense_is_found_when_most_runs_give_it():
    heads = np.r_[np.full(20, -1e15), 35 + np.arange(10) / 9][:, None]
    assert nonsense(heads, heads, np.array([35.0]), np.array([0.1])).sum() == 20


@given(st.integers(0, 999), st.sampled_from([25, 300]))
def test_heavy_tails_and_rare_flows_are_not_nonsense(seed, count):
    rng = np.random.default_rng(seed)
    normal = rng.normal(size=count)
    outputs = np.c_[np.exp(3 * normal), rng.standard_t(2, count), 5000 * (normal - 1.5).clip(0)]
    assert not nonsense(outputs, outputs, np.array([1.0, 0.0, 0.0]), np.full(3, 0.1)).any()
