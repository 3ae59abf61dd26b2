"""`auto` from arrays and a function, against exact answers."""

from dataclasses import replace

import numpy as np
import pytest
from toy import assert_posterior

from pestpp_surrogate.inverse.auto.losses import draws_with_error
from pestpp_surrogate.inverse.auto.method import Auto
from pestpp_surrogate.inverse.auto.passes import final_realizations
from pestpp_surrogate.inverse.auto.step import corrections
from pestpp_surrogate.inverse.history import History, Run
from pestpp_surrogate.inverse.likelihood import Terms
from pestpp_surrogate.inverse.method import Candidates, Position, Progress
from pestpp_surrogate.inverse.minimize import Loss, minimize
from pestpp_surrogate.inverse.model_error import ModelError
from pestpp_surrogate.inverse.plan import EXPLORE, FINAL, Plan, Resources, Step
from pestpp_surrogate.inverse.problem import Data, Layout, Problem
from pestpp_surrogate.inverse.rounds import Start, iterate
from pestpp_surrogate.inverse.sensitivity import idle_groups
from pestpp_surrogate.inverse.solve import FunctionRunner, MemoryJournal, solve
from pestpp_surrogate.prior.latent import from_ensemble, from_gaussian

KERNEL = Auto(("kernel",))


def standard(size, observed, sd, layout=None, bounds=(-np.inf, np.inf), seed=0):
    limits = tuple(np.broadcast_to(bound, size).astype(float) for bound in bounds)
    prior = from_gaussian(np.zeros(size), np.ones(size), [], np.zeros(size, int), limits)
    observed = np.array(observed, float)
    return Problem.plain(prior, Data.plain(observed, np.full(len(observed), sd), layout), seed)


def real_outputs(iteration):
    runs = iteration.delivery.runs
    return np.array([iteration.outcome.history[run].outputs for run in runs[runs >= 0]])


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


@pytest.mark.parametrize("caution", [0.0, 1.0, 1e4])
@pytest.mark.slow
def test_an_exact_sample_is_a_fixed_point_of_the_correction(caution):
    matrix = np.random.default_rng(0).normal(size=(5, 8))
    problem = standard(8, matrix @ np.ones(8), 0.3)
    last = solve(KERNEL, problem, lambda x: matrix @ x, 60, realizations=20)[-1]
    history, draws = last.outcome.history, problem.draws(last.delivery.realizations)
    gain = np.linalg.solve(matrix @ matrix.T + 0.09 * np.eye(5), matrix)
    exact = draws.anchors + (draws.likelihood.lower - draws.anchors @ matrix.T) @ gain
    np.testing.assert_allclose(last.delivery.values, exact, atol=2e-3)

    runs, rng = history.training_runs(np.arange(5)), np.random.default_rng(0)
    surrogate = KERNEL.train(problem, runs, last.round.proposal.model_error, None, rng)[0]
    own = [history[run] for run in last.delivery.runs]
    start = problem.prior.latent(last.delivery.values)
    steps = corrections(problem, surrogate, draws, start, own, np.full(len(own), caution))
    np.testing.assert_allclose(problem.prior.values(steps.latent), exact, atol=2e-3)


def test_more_independent_parameters_than_runs_are_fitted_by_corrections():
    matrix = np.random.default_rng(0).normal(size=(6, 400))
    problem = standard(400, matrix @ np.random.default_rng(1).normal(size=400), 0.5)
    iterations = solve(KERNEL, problem, lambda x: matrix @ x, 80)
    assert EXPLORE not in [iteration.round.kind for iteration in iterations]
    assert (
        np.median(np.sum((real_outputs(iterations[-1]) - problem.data.observed) ** 2, 1)) / 0.25
        < 30
    )
    # Steps in the span of 20 realizations take 6 of their 19 directions, and no more.
    assert iterations[-1].delivery.values.std(axis=0).mean() > np.sqrt(1 - 6 / 19)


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


@pytest.mark.parametrize(
    ("error", "passes", "adopts"), [(30, 4, False), (500, 4, True), (500, 2, False)]
)
def test_scarce_passes_go_to_the_realizations_that_fit_best(error, passes, adopts):
    problem = replace(standard(1, [0.0], 1.0), base=0)
    outputs = {0: 9.0, 1: 8.0, 2: 7.0, 10: 3.0, 11: 50.0, 12: 1.0}
    runs = [Run.of(n, int(n > 2), np.zeros(1), np.array([y]), n <= 2) for n, y in outputs.items()]
    progress = Progress(errors=(error,), explored={n: Position(n - 7) for n in (10, 11, 12)})
    plan, candidates = Plan(3, [Step(FINAL, 3)] * passes), Candidates(np.arange(3), np.arange(0))
    final = final_realizations(
        problem, History(tuple(runs)), progress, plan, candidates, ModelError()
    )[0]
    assert final.tolist() == ([0, 12, 10] if adopts else [0, 1, 2])


@pytest.mark.parametrize(("excess", "weight"), [(2.0, 1.0), (12.0, 3.0), (1e4, 5.0)])
def test_the_balance_of_the_weights_leads_only_while_the_misfit_is_large(excess, weight):
    problem = standard(2, [0.0, 0.0], 1.0)
    problem = replace(problem, data=replace(problem.data, emphasis=np.array([1.0, 5.0])))
    draws = draws_with_error(problem, np.arange(3), ModelError(), excess=excess)
    assert draws.likelihood.weights.tolist() == [1.0, weight]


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
    start = Start(
        History(tuple(runs)), Plan(40, [Step(FINAL, 0)]), 0, Resources(0, 100, 200, 25), 25
    )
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
    assert iterations[0].progress.widening >= 4
    assert np.abs(np.median(real_outputs(iterations[-1]), axis=0) - 5.5).max() < 0.3


def test_a_uniform_prior_keeps_its_edges_and_its_flat_top():
    samples, far = np.random.default_rng(0).uniform(size=(500, 2)), np.full(2, np.inf)
    prior = from_ensemble(samples.copy(), np.arange(2), (-far, far), transformed=True)[0]
    problem = Problem.plain(prior, Data.plain(np.array([0.97]), np.array([0.1])), 0, samples)
    values = solve(KERNEL, problem, lambda x: x[:1], 40, realizations=400)[-1].delivery.values
    assert values.max() < 1.04
    assert values[:, 0].mean() == pytest.approx(0.908, abs=0.025)
    assert np.quantile(values[:, 1], [0.1, 0.9]) == pytest.approx([0.1, 0.9], abs=0.05)


class TestModelError:
    """Twelve sites through twenty times, linear in five parameters."""

    site, time = np.divmod(np.arange(240), 20)
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(12, 5))[site] * (1 + 0.5 * np.sin(time / 3 + site))[:, None]
    truth = rng.normal(size=5)
    sound = matrix @ truth + 0.1 * rng.normal(size=240)
    layout = Layout(0 * site, site, 1.0 * time, np.full((240, 2), np.nan))

    def solved(self, observed, method=KERNEL, **changes):
        problem = standard(5, observed, 0.1, self.layout)
        problem = replace(problem, data=replace(problem.data, **changes))
        last = solve(method, problem, lambda x: self.matrix @ x, 40, realizations=100)[-1]
        values = last.delivery.values
        return last.round.proposal.model_error, np.abs(
            values.mean(axis=0) - self.truth
        ) / values.std(axis=0)

    def test_nothing_is_learned_from_sound_data_even_far_out_in_the_prior(self):
        assert self.solved(self.sound)[0].blocks == []
        assert self.solved(self.sound + self.matrix @ np.full(5, 6.0))[0].blocks == []

    def test_a_smooth_error_is_learned_and_keeps_the_spread_honest(self):
        flaw = np.random.default_rng(1).normal(size=12)[self.site] * np.sin(
            self.time / 3 + self.site + 0.5
        )
        error, distance = self.solved(self.sound + flaw)
        assert np.sqrt(np.mean((0.1 * error.sd) ** 2)) == pytest.approx(1.5 * flaw.std(), rel=0.5)
        assert distance.max() < 3
        assert self.solved(self.sound + flaw, replace(KERNEL, learns_error=False))[1].max() > 5

    def test_blunders_and_a_shifted_site_are_named_and_do_no_harm(self):
        error, distance = self.solved(
            self.sound + 2 * (self.site == 4) + 3 * np.isin(np.arange(240), [7, 150])
        )
        assert (error.blunders.tolist(), set(self.site[error.offsets])) == ([7, 150], {4})
        assert not error.sd.any()
        assert distance.max() < 3

    def test_a_stated_variance_is_a_floor_that_leaves_nothing_to_learn(self):
        noisy = self.sound + np.random.default_rng(2).normal(size=240)
        assert self.solved(noisy)[0].sd.mean() == pytest.approx(10, rel=0.2)
        assert self.solved(noisy, model_error_variance=np.full(240, 1.5))[0].blocks == []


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
