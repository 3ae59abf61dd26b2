"""`auto` from arrays and a function, against exact answers."""

from types import SimpleNamespace

import numpy as np
import pytest
from arrays_only import KERNEL, real_outputs, standard
from toy import assert_posterior

from pestpp_surrogate.inverse.auto.subspace import smoother_directions
from pestpp_surrogate.inverse.history import History, Run
from pestpp_surrogate.inverse.likelihood import Terms
from pestpp_surrogate.inverse.minimize import Loss, minimize
from pestpp_surrogate.inverse.plan import Resources
from pestpp_surrogate.inverse.problem import Data, Problem
from pestpp_surrogate.inverse.rounds import Start, iterate
from pestpp_surrogate.inverse.sensitivity import idle_groups
from pestpp_surrogate.inverse.solve import FunctionRunner, MemoryJournal, solve
from pestpp_surrogate.prior.latent import from_ensemble


@pytest.mark.parametrize("budget", [500, 800])
@pytest.mark.parametrize("trouble", ["none", "failures", "wiggle"])
@pytest.mark.slow
def test_further_passes_leave_the_posterior_where_it_is(budget, trouble):
    def model(x):
        if trouble == "failures" and int(1e6 * x[0]) % 20 == 0:
            return None
        return x + 0.1 * np.sin(7 * x) * (trouble == "wiggle")

    last = solve(KERNEL, standard(2, [2, -2], 1.0), model, budget, realizations=100)[-1]
    assert_posterior(last.delivery.values, [1, -1], 0.5**0.5, shift=0.25, spread=0.2)


@pytest.mark.parametrize("damping", [0.0, 1.0, 1e4])
@pytest.mark.slow
def test_an_exact_sample_is_a_fixed_point_of_the_correction(damping):
    matrix = np.random.default_rng(0).normal(size=(5, 14))
    problem = standard(14, matrix @ np.ones(14), 0.3)
    last = solve(KERNEL, problem, lambda x: matrix @ x, 120, realizations=20)[-1]
    history, draws = last.outcome.history, problem.draws(last.delivery.realizations)
    gain = np.linalg.solve(matrix @ matrix.T + 0.09 * np.eye(5), matrix)
    exact = draws.anchors + (draws.likelihood.lower - draws.anchors @ matrix.T) @ gain
    np.testing.assert_allclose(last.delivery.values, exact, atol=0.05)

    runs, rng = history.training_runs(np.arange(5)), np.random.default_rng(0)
    stepper = KERNEL.prepare(problem, runs, None, rng)
    own = [Run.of(0, 1, values, matrix @ values) for values in exact]
    start = problem.prior.latent(exact)
    steps = stepper.corrections(draws, start, own, np.full(len(own), damping))
    np.testing.assert_allclose(problem.prior.values(steps.latent), exact, atol=2e-3)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_more_independent_parameters_than_runs_are_fitted_with_their_spread_kept(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(10, 250))
    problem = standard(250, matrix @ rng.normal(size=250), 0.1)
    last = solve(KERNEL, problem, lambda x: matrix @ x, 80)[-1]
    assert np.median(np.mean((real_outputs(last) - problem.data.observed) ** 2, 1)) < 3 * 0.1**2
    assert last.delivery.values.var(axis=0, ddof=1).mean() ** 0.5 == pytest.approx(0.98, rel=0.15)


def test_dependent_runs_give_the_slope_within_their_span():
    rng = np.random.default_rng(0)
    span, slope = np.linalg.qr(rng.normal(size=(250, 90)))[0].T, rng.normal(size=(1, 250))
    values = rng.normal(size=(150, 90)) @ span
    surrogate = SimpleNamespace(runs=SimpleNamespace(values=values), eta=values @ slope.T)
    found = smoother_directions(
        standard(250, [0.0], 1.0), surrogate, SimpleNamespace(matrix=np.eye(1))
    )
    np.testing.assert_allclose(found, slope @ span.T @ span, atol=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_realizations_with_no_run_are_not_delivered_if_they_would_fit_far_worse(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(10, 250)) / 250**0.5
    problem = standard(250, matrix @ rng.normal(size=250), 0.1)
    last = solve(KERNEL, problem, lambda x: matrix @ x, 80)[-1]
    residuals = (last.delivery.values @ matrix.T - problem.data.observed) / 0.1
    assert np.quantile(np.mean(residuals**2, 1), 0.9) < 5


def test_explored_realizations_are_corrected_only_where_the_passes_would_fall_short():
    def shared_with_exploring(size, noise):
        matrix = np.random.default_rng(0).normal(size=(10, size))
        *earlier, last = solve(KERNEL, standard(size, np.ones(10), noise), matrix.__matmul__, 80)
        explored = {n for i in earlier if i.round.kind == "explore" for n in i.outcome.usable}
        assert explored
        return len(explored & set(last.delivery.realizations))

    assert shared_with_exploring(250, 0.1) >= 15
    assert shared_with_exploring(60, 10.0) == 0


@pytest.mark.parametrize("seed", range(3))
def test_noise_that_is_understated_widens_the_posterior_about_the_same_best_fit(seed):
    rng = np.random.default_rng(seed)
    matrix = np.c_[np.ones(30), rng.normal(size=30)]
    observed = matrix @ [0.5, -0.5] + 0.3 * rng.normal(size=30)
    values = solve(KERNEL, standard(2, observed, 0.1), matrix.__matmul__, 120)[-1].delivery.values
    sd = 0.3 / np.sqrt(30)
    best = np.linalg.lstsq(matrix, observed, rcond=None)[0]
    np.testing.assert_allclose(values.mean(axis=0), best, atol=sd)
    assert 0.7 * sd < values[:, 0].std() < 3 * sd


@pytest.mark.parametrize("size", [6, 16])
def test_a_linear_posterior_has_the_exact_correlations(size):
    matrix = np.random.default_rng(0).normal(size=(size - 3, size))
    problem = standard(size, np.ones(size - 3), 0.3)
    values = solve(KERNEL, problem, lambda x: matrix @ x, 120, realizations=600)[-1].delivery.values
    exact = np.linalg.inv(np.eye(size) + matrix.T @ matrix / 0.09)
    sd = np.sqrt(exact.diagonal())
    assert np.abs(exact / np.outer(sd, sd) - np.eye(size)).max() > 0.7
    np.testing.assert_allclose(np.corrcoef(values.T), exact / np.outer(sd, sd), atol=0.13)


@pytest.mark.slow
def test_with_many_parameters_failed_realizations_make_way_for_others():
    matrix = np.random.default_rng(0).normal(size=(5, 16))
    matrix[:, 0] = 0.0
    problem = standard(16, np.ones(5), 0.3)
    iterations = solve(KERNEL, problem, lambda x: None if x[0] > 0.5 else matrix @ x, 300)
    assert (iterations[-1].delivery.runs >= 0).sum() == 50
    # Three in ten of the prior's fail, and hardly any after that.
    launched, usable = (
        sum(len(getattr(i.outcome, a)) for i in iterations) for a in ("launched", "usable")
    )
    assert usable > 0.95 * launched


@pytest.mark.slow
def test_data_far_out_in_the_prior_are_reached_and_not_blamed_on_the_model():
    matrix = np.abs(np.random.default_rng(0).normal(size=(40, 16))) ** 3
    matrix /= matrix.sum(axis=1, keepdims=True)
    problem = standard(16, np.exp(matrix @ np.full(16, 3.0)), 0.5)
    last = solve(KERNEL, problem, lambda x: np.exp(matrix @ x), 150)[-1]
    assert np.median(np.mean((real_outputs(last) - problem.data.observed) ** 2, 1)) < 2 * 0.5**2
    assert not last.round.proposal.model_error.share


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_no_realization_is_left_stuck_on_a_flat_flank(seed):
    def model(x):
        return 30 / (2.2 + x[0]) * np.array([1, 0.5, 0.2]) + np.array([0, 4, -9]) * x[1]

    problem = standard(2, model([-1.5, 0.3]), 0.5, bounds=(-1.9, 0.4), seed=seed)
    grid = np.stack(np.meshgrid(*2 * [np.linspace(-1.9, 0.4, 900)]), -1).reshape(-1, 2)
    outputs = 30 / (2.2 + grid[:, :1]) * [1, 0.5, 0.2] + grid[:, 1:] * [0, 4, -9]
    density = np.exp(
        -np.sum((outputs - problem.data.observed) ** 2, 1) / 0.5 - np.sum(grid**2, 1) / 2
    )
    mean = np.average(grid, 0, density)
    values = solve(KERNEL, problem, model, 120)[-1].delivery.values
    assert len(values) >= 45
    assert_posterior(values, mean, np.average((grid - mean) ** 2, 0, density) ** 0.5, 0.5, 0.35)


def test_a_realization_on_a_plateau_restarts_where_the_others_ended():
    def model(rows, moves):
        x = anchors[rows] + moves
        return 6 * np.exp(-(x**2)), (-12 * x * np.exp(-(x**2)))[..., None]

    # On the plateau the loss is 18: far too little to stand out, but 5 more than at the peak.
    anchors, peak = np.r_[np.linspace(-1, 1, 9), 5.0][:, None], np.full((10, 1), 6.0)
    found = minimize(Loss(model, Terms(np.eye(1), peak, peak), 0 * anchors), None, anchors)
    assert np.abs(anchors + found.moves).max() < 0.6


def test_a_run_far_worse_than_the_prior_does_not_spoil_the_surrogate():
    matrix = np.random.default_rng(0).normal(size=(10, 6))

    def model(x):
        return matrix @ x - 1e4 * max(x[0] - 1, 0) ** 2

    problem = standard(6, model(np.full(6, -0.5)), 0.1)
    first = solve(KERNEL, problem, model, 120, realizations=20)[0]
    assert max(run.values[0] for run in first.outcome.history.runs) > 1.2
    assert np.sqrt(np.mean(first.round.proposal.validation.errors**2)) < 3


@pytest.mark.parametrize("curvature", [0.0, 0.5])
def test_with_a_smoothers_runs_and_no_budget_nothing_delivered_fits_far_worse(curvature):
    rng = np.random.default_rng(0)
    matrix, bend = rng.normal(size=(2, 12, 200)) / np.sqrt(200)

    def model(x):
        return x @ matrix.T * np.exp(curvature * x @ bend.T)

    problem = standard(200, model(rng.normal(size=200)), 0.01)
    values, runs = problem.prior_values(np.arange(25)), []
    for step, damping in enumerate([0.3, 0.03, 0.003, 0.0]):
        outputs = model(values)
        runs += [Run.of(n, 0, values[n], outputs[n], step == 0) for n in range(25)]
        x, y = ((rows - rows.mean(axis=0)) / 5 for rows in (values, outputs))
        residuals = problem.data.observed - outputs
        values = values + residuals @ np.linalg.solve(y.T @ y + damping * np.eye(12), y.T @ x)
    start = Start(History(tuple(runs)), Resources(0, 100, 25, realizations=40))
    (last,) = iterate(KERNEL, problem, start, FunctionRunner(model, 0), MemoryJournal())
    ours, theirs = (
        np.sum((y - problem.data.observed) ** 2, axis=1) / 0.01**2
        for y in (model(last.delivery.values), outputs)
    )
    assert len(ours) >= 20
    assert np.quantile(ours, 0.9) < 2 * max(np.quantile(theirs, 0.9), 24)


def test_a_misleading_surrogate_shortens_the_next_steps():
    def model(x):
        return x[:2] + 2 * np.maximum(x[:2] - 2.6, 0) ** 2

    iterations = solve(KERNEL, standard(30, [5.5, 5.5], 0.05), model, 200, realizations=25)
    assert iterations[0].delivery is None
    assert iterations[0].state.damping >= 4
    assert np.abs(np.median(real_outputs(iterations[-1]), axis=0) - 5.5).max() < 0.3


def test_a_uniform_prior_keeps_its_edges_and_its_flat_top():
    samples, far = np.random.default_rng(0).uniform(size=(500, 2)), np.full(2, np.inf)
    prior = from_ensemble(samples.copy(), np.arange(2), (-far, far), transformed=True)[0]
    problem = Problem.plain(prior, Data.plain(np.array([0.97]), np.array([0.1])), 0, samples)
    values = solve(KERNEL, problem, lambda x: x[:1], 40, realizations=400)[-1].delivery.values
    assert values.max() < 1.04
    assert values[:, 0].mean() == pytest.approx(0.908, abs=0.025)
    assert np.quantile(values[:, 1], [0.1, 0.9]) == pytest.approx([0.1, 0.9], abs=0.05)


@pytest.mark.parametrize(
    ("sizes", "idle"), [((2, 1, 2), [1]), ((2, 300, 2), [1]), ((300, 1, 2), [])]
)
def test_a_group_is_called_idle_only_where_the_runs_show_it(sizes, idle):
    groups, values = (
        np.repeat(range(3), sizes),
        np.random.default_rng(0).normal(size=(50, sum(sizes))),
    )
    first, last = values[:, groups == 0].sum(axis=1), values[:, groups == 2].sum(axis=1)
    assert (
        idle_groups(values, np.c_[first + first * last, 0.2 * last + first, 0 * last], groups)
        == idle
    )
