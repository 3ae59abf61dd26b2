"""A sound job passes every trust check, and each check has a job that fails it."""

from pathlib import Path

import numpy as np
import pytest
from arrays_only import standard
from toy import Toy

from pestpp_surrogate.inverse import minimize
from pestpp_surrogate.inverse.auto import exact
from pestpp_surrogate.inverse.error.residual_distribution import (
    ErrorCovariance,
    ResidualDistribution,
)
from pestpp_surrogate.inverse.spread import lost_to_the_fit


def failed(result):
    return set(result.checks.index[result.checks["verdict"] == "FAIL"])


def test_a_sound_job_passes(toy):
    assert set(toy.run_function(budget=100).checks["verdict"]) == {"pass"}


def test_a_model_that_cannot_be_learned(toy):
    result = toy.run_function(
        lambda x: toy.matrix @ x.to_numpy() + 2 * np.sin(1e4 * x.sum() + np.arange(7)), budget=60
    )
    assert failed(result) >= {"surrogate error", "real fit"}


def test_a_model_that_changes_where_the_prior_never_went(toy):
    calls = iter(range(999))
    result = toy.run_function(
        lambda x: toy.matrix @ x.to_numpy() + 3 * (next(calls) >= 20), budget=60
    )
    assert failed(result) >= {"error bars", "predicted phi"}


@pytest.mark.slow
def test_data_far_outside_the_prior(toy):
    toy.obs["obsval"] = toy.matrix @ np.full(4, 7.0)
    result = toy.write().run_function(budget=40, method="gaussian", paper={"steps": 50})
    assert failed(result) >= {"training range", "prior-data conflict"}
    assert result.checks.loc["still moving", "verdict"] == "unknown"


def test_minimizations_that_are_cut_short(tmp_path, monkeypatch):
    toy = Toy(tmp_path / "many", parameters=14).write()
    monkeypatch.setattr(minimize, "_MOST_STEPS", 1)
    assert "convergence" in failed(toy.run_function(budget=30, reals=50))


def test_a_prior_with_too_few_realizations(tmp_path):
    toy = Toy(tmp_path / "wide", parameters=100)
    toy.supply_prior(20)
    assert toy.write().case().prior.missed == pytest.approx(0.8, abs=0.1)
    assert "prior size" not in failed(toy.run_function(budget=30))
    assert "prior size" in failed(toy.run_function(budget=30, complete_prior=False))
    assert "prior of 20 realizations is too small" in (toy.folder / "case_kldnn.rec").read_text()


def test_each_check_has_a_job_that_fails_it(toy):
    """A new check needs a test in this file."""
    source = Path(__file__).read_text(encoding="utf-8")
    names = toy.run_function(budget=30).checks.index
    assert [name for name in names if f'"{name}"' not in source] == []


def test_data_that_teach_almost_nothing(toy):
    toy.obs["weight"] /= 100
    assert failed(toy.write().run_function(budget=30)) >= {"data impact"}


def test_a_posterior_that_fits_worse_than_the_starting_values(toy):
    toy.obs["obsval"] = 0.0
    result = toy.write().run_function(lambda x: toy.matrix @ x.to_numpy() + 3 * x.any(), budget=30)
    assert "starting values" in failed(result)


def test_a_measurement_that_the_model_never_gives(toy):
    result = toy.run_function(lambda x: np.r_[-888, toy.matrix[1:] @ x.to_numpy()], budget=30)
    assert failed(result) == {"lost data"}


def test_a_job_that_ends_while_phi_falls_fast(tmp_path):
    toy = Toy(tmp_path / "many", parameters=60, observations=30, noise=0.05).write()
    assert "phi falling" in failed(toy.run_function(budget=45))


def test_too_few_realizations(toy):
    assert "realizations" in failed(toy.run_function(budget=40, reals=10))


def test_realizations_that_were_chosen_for_their_fit(toy):
    toy.options["ies_bad_phi_sigma"] = 0.1
    assert "left out" in failed(toy.write().run_function(budget=100))


def test_a_posterior_that_fits_worse_than_an_earlier_iteration(toy):
    calls = iter(range(999))
    result = toy.run_function(
        lambda x: toy.matrix @ x.to_numpy() + 9 * (next(calls) >= 16), budget=66, method="auto"
    )
    assert failed(result) >= {"fit kept", "still moving"}


def test_a_prior_that_is_too_narrow(tmp_path):
    toy = Toy(tmp_path / "narrow", parameters=6, observations=12, noise=0.05)
    toy.obs["obsval"] = toy.matrix @ (4.0 * (-1) ** np.arange(6))
    assert "prior width" in failed(toy.write().run_function(budget=100))


def test_weights_that_the_data_do_not_bear_out(tmp_path):
    toy = Toy(tmp_path / "sharp", observations=40)
    toy.obs["weight"] *= 5
    result = toy.write().run_function(budget=300, weights_as_stated=True)
    assert failed(result) >= {"left-out data", "real fit"}
    assert result.runs["spent"] < 300
    assert not result.checks["remedy"][[*failed(result)]].str.contains("--budget").any()


@pytest.mark.parametrize(
    ("change", "is_lost"),
    [("none", False), ("identical", True), ("no noise", True), ("best eighth", True)],
)
def test_a_spread_that_is_lost_is_seen_however_many_the_data(change, is_lost):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(60, 20)) * (np.arange(20) < 10)
    problem = standard(20, matrix @ rng.normal(size=20), 1.0)
    draws, gain = (
        problem.draws(np.arange(400)),
        np.linalg.solve(matrix @ matrix.T + np.eye(60), matrix),
    )
    targets = problem.data.observed if change == "no noise" else draws.likelihood.lower
    values = draws.anchors + (targets - draws.anchors @ matrix.T) @ gain
    misfit = np.sum((values @ matrix.T - problem.data.observed) ** 2, axis=1)
    rows = np.argsort(misfit)[:50] if change == "best eighth" else np.arange(50)
    values = values[0 * rows if change == "identical" else rows]
    distribution = ResidualDistribution.of(matrix, ErrorCovariance.independent(np.ones(60)))
    assert (
        lost_to_the_fit(problem, draws.take(rows), values, distribution, np.eye(20)) > 0.3
    ) == is_lost


def test_a_lost_solution_is_a_collapse(toy, monkeypatch):
    """The job's own samples are held to one of two solutions."""
    spread_evenly = exact.spread_evenly

    def one_sided(rows, count, rng):
        if count > 100:
            return spread_evenly(rows, count, rng)
        return rng.choice(np.flatnonzero(rows[:, 0] >= np.median(rows[:, 0])), count)

    monkeypatch.setattr(exact, "spread_evenly", one_sided)
    toy.obs["obsval"] = toy.matrix @ np.r_[2.0, toy.truth[1:]]
    result = toy.write().run_function(
        lambda x: toy.matrix @ np.r_[x.iloc[0] ** 2, x[1:]], budget=150
    )
    assert "collapse" in failed(result)


def test_with_no_noise_the_verdict_does_not_vouch_for_the_spread(toy):
    toy.options["ies_no_noise"] = "true"
    toy.write().run_function(budget=100)
    assert "spread is too narrow" in " ".join((toy.folder / "case_kldnn.rec").read_text().split())
