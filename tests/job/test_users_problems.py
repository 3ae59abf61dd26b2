"""Whole jobs on what users really bring, among them the quickest of the benchmarks' problems."""

import json

import numpy as np
import pandas as pd
import pytest
import quick_problems
from toy import Toy, assert_posterior, frame

import pestpp_surrogate

pytestmark = pytest.mark.slow


def record(folder):
    return " ".join((folder / "case_kldnn.rec").read_text().split())


@pytest.mark.parametrize(("kind", "surrogate"), [("balanced", "auto"), ("tracer", "kernel")])
def test_a_small_prior_gives_a_fit_and_an_honest_spread(tmp_path, kind, surrogate):
    twin = quick_problems.KINDS[kind](0)
    scores = twin.score(twin.run(tmp_path, budget=120, surrogate=surrogate))
    assert scores["phi"] < 3
    assert 0.86 < scores["coverage"] < 0.99
    assert "The prior is completed" in record(tmp_path)
    assert ("networks" in record(tmp_path).rpartition("Surrogate:")[2]) == (surrogate != "kernel")


def test_the_networks_alone_fit_a_nonlinear_model(tmp_path):
    twin = quick_problems.zones(0)
    assert twin.score(twin.run(tmp_path, budget=100, reals=20, surrogate="networks"))["phi"] < 2
    assert "kernel" not in record(tmp_path).rpartition("Surrogate:")[2]


def test_sound_data_are_no_outliers_where_parameters_outnumber_the_runs(tmp_path):
    twin = quick_problems.independent(7)
    result = twin.run(tmp_path, budget=200, surrogate="kernel")
    assert "outliers" not in record(tmp_path)
    assert twin.score(result)["phi"] < 3


def test_dirty_data_are_named_on_the_screen_in_a_table_and_on_the_page(tmp_path):
    twin = quick_problems.dirty(0)
    result = twin.run(tmp_path, budget=120, surrogate="kernel")
    table = pd.read_csv(tmp_path / "case_kldnn.model_error.csv", index_col=0)
    shifted = twin.observations.index[-1].rpartition("_")[0]
    assert set(table.loc[table["not_believed"] == "site offset", "site"]) == {shifted}
    assert (table["not_believed"] == "blunder").sum() == 4
    assert twin.score(result)["coverage"] > 0.86
    assert f"only their changes were fitted: {shifted}" in record(tmp_path)
    assert (
        "Phi keeps your weights"
        in json.loads((tmp_path / "case_kldnn.summary.json").read_text())["notes"][-1]
    )


def test_a_flawed_model_widens_the_forecast_and_the_page_says_so(tmp_path):
    toy = Toy(tmp_path / "flawed", parameters=3, observations=60, noise=0.05)
    toy.matrix[-1] = 2 * toy.matrix[0]
    toy.obs["obsval"] += np.random.default_rng(0).normal(0, 0.5, 61)
    toy.options["forecasts"], toy.obs["obgnme"] = "forecast", "data"
    toy.write().run_function(budget=60, surrogate="kernel")
    (row,) = json.loads((toy.folder / "case_kldnn.summary.json").read_text())["forecasts"]["rows"]
    assert row["97.5% with model error"] - row["mean"] == pytest.approx(1.96 * 0.5, rel=0.4)
    assert row["97.5%"] - row["mean"] < 0.6
    page = pestpp_surrogate.compare(toy.path).page.read_text()
    assert "cannot fit them to the noise" in page
    assert "with model error" in page
    assert "real runs alone do not, and may be too narrow" in page


@pytest.mark.parametrize("factor", [0.01, 100])
def test_the_size_of_the_weights_does_not_matter_where_the_noise_is_stated(toy, factor):
    exact = toy.exact()
    toy.obs["standard_deviation"] = 0.3
    toy.obs["weight"] *= factor
    result = toy.write().run_function(budget=30, reals=300, surrogate="kernel")
    assert_posterior(frame(result.parameters), *exact)
    assert "The stated noise sets the size of the weights" in record(toy.folder)
    if factor < 1:
        as_stated = toy.run_function(
            budget=30, reals=300, surrogate="kernel", weights_as_stated=True
        )
        assert frame(as_stated.parameters).std().min() > 0.9


def test_a_negative_observed_value_does_not_refuse_a_transform(tmp_path):
    toy = Toy(tmp_path / "positive", parameters=1, observations=2, noise=0.1)
    toy.obs["obsval"] = [-0.05, 0.4, 0]
    result = toy.write().run_function(
        lambda x: np.exp(x.iloc[0] * np.array([4, 1, 1])),
        budget=50,
        transforms={"data": "log"},
        surrogate="kernel",
    )
    assert frame(result.observations)["o1"].mean() == pytest.approx(0.4, abs=0.1)


@pytest.mark.parametrize("size", [3, 60])
def test_fixed_parameters_take_only_the_combinations_that_were_supplied(tmp_path, size):
    toy = Toy(tmp_path / "selector", parameters=size + 2)
    toy.par.loc[["p0", "p1"], ["partrans", "parval1"]] = "fixed", 2.0
    prior = toy.supply_prior(20)
    prior["p0"], prior["p1"] = np.resize([[1.0, 5.0], [2.0, 2.0], [3.0, 9.0]], (20, 2)).T
    prior.to_csv(toy.folder / "prior.csv")
    seen = set()

    def model(x):
        seen.add((x["p0"], x["p1"]))
        return toy.matrix @ x.to_numpy()

    toy.write().run_function(model, budget=90, surrogate="kernel")
    assert seen == {(1, 5), (2, 2), (3, 9)}


def test_parameters_that_the_localizer_leaves_out_keep_their_prior_values(toy):
    links = pd.DataFrame(1.0, toy.obs.index[:6], toy.par.index[1:])
    toy.options["ies_localizer"] = toy.put("links.csv", links.to_csv()).name
    posterior = frame(toy.write().run_function(budget=48, surrogate="kernel").parameters)
    prior = toy.result("0.par")
    np.testing.assert_allclose(posterior.loc[prior.index, "p0"], prior["p0"], atol=1e-5)
    assert posterior["p1"].std() < 0.7


def test_a_group_that_no_output_responds_to_is_named(toy):
    toy.par["pargp"], toy.matrix[:, 3] = ["k", "k", "k", "unread"], 0.0
    toy.write().run_function(budget=48, surrogate="kernel")
    assert "No output responds to these parameter groups: unread." in record(toy.folder)


def test_reused_runs_with_no_budget_fit_as_well_as_their_last_iteration(tmp_path):
    toy, rng = Toy(tmp_path / "wide", parameters=400, observations=5), np.random.default_rng(0)
    toy.options["ies_num_reals"] = 25
    prior = toy.supply_prior(25)
    outputs = prior.to_numpy() @ toy.matrix.T
    misses = toy.obs["obsval"].to_numpy() + 0.3 * rng.normal(size=outputs.shape) - outputs
    moved = (
        prior
        + np.linalg.lstsq((outputs - outputs.mean(axis=0))[:, :5].T, misses[:, :5].T)[0].T
        @ (prior - prior.mean()).to_numpy()
    )
    for number, table in enumerate([prior, moved]):
        table.to_csv(toy.folder / f"case.{number}.par.csv")
        pd.DataFrame(table.to_numpy() @ toy.matrix.T, table.index, toy.obs.index).to_csv(
            toy.folder / f"case.{number}.obs.csv"
        )
    result = toy.write().run_function(budget=0, reuse=True, verify=50, surrogate="kernel")
    assert len(result.phi) >= 20
    assert result.phi.median() < 20


def test_a_blunder_does_not_hide_the_misfit_of_the_other_data(tmp_path):
    toy = Toy(tmp_path / "blunder", parameters=3, observations=40, noise=0.05)
    toy.obs.loc["o0", "obsval"] += 100
    sound = toy.write().run_function(budget=48).checks.loc["real fit", "value"]
    real = frame(toy.run_function(budget=48).observations).iloc[:, 1:40]
    phi = (((real - toy.obs["obsval"][real.columns]) / 0.05) ** 2).sum(axis=1)
    assert sound == pytest.approx(phi.median() / 39, rel=1e-3)


def test_a_noise_ensemble_far_from_obsval_is_fitted_and_not_taken_for_blunders(toy):
    exact, observed = toy.exact(), toy.obs["obsval"].copy()
    noise = 0.3 * np.random.default_rng(0).normal(size=(400, len(observed)))
    (pd.DataFrame(noise, columns=observed.index) + observed).to_csv(toy.folder / "noise.csv")
    toy.obs["obsval"], toy.options["ies_obs_en"] = 999.0, "noise.csv"
    assert_posterior(frame(toy.write().run_function(budget=48, reals=300).parameters), *exact)
    assert "outliers" not in record(toy.folder)


@pytest.mark.parametrize(("observations", "verdict"), [(2, "pass"), (20, "FAIL")])
def test_a_fit_that_is_bought_with_spread_is_reported(tmp_path, observations, verdict):
    toy = Toy(tmp_path / "wide", parameters=400, observations=observations).write()
    result = toy.run_function(budget=72)
    assert result.checks.loc["collapse", "verdict"] == verdict
    assert (frame(result.parameters).std().mean() > 0.84) == (verdict == "pass")
