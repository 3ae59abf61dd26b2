"""A missing value belongs to one output of one run."""

import json

import numpy as np
import pytest
from toy import Toy, assert_posterior, frame


def notes(toy):
    return " ".join(json.loads((toy.folder / "case_kldnn.summary.json").read_text())["notes"])


def without_first(toy, count):
    rows = slice(count, -1)
    noise = np.diag(toy.obs["weight"].iloc[rows] ** -2.0)
    return toy.exact(rows=toy.matrix[rows], values=toy.obs["obsval"].iloc[rows], noise=noise)


@pytest.mark.parametrize("flag", [-888.0, -9999.0, 1e30, np.nan, -7.5])
def test_wells_that_are_always_dry_are_named_and_left_out(tmp_path, flag):
    toy = Toy(tmp_path / "dry", parameters=2, observations=12).write()
    result = toy.run_function(
        lambda x: np.where(np.arange(13) < 3, flag, toy.matrix @ x.to_numpy()),
        budget=60,
        missing_values=[-7.5],
    )
    assert_posterior(frame(result.parameters), *without_first(toy, 3))
    assert "were left out of the fit: o0, o1, o2." in notes(toy)
    np.testing.assert_array_equal(frame(result.observations)["o0"], flag)
    assert np.isfinite(result.phi).all()
    assert result.checks.loc["real fit", "verdict"] == "pass"
    assert "'lost data' fails" in result.verdict


@pytest.mark.parametrize("size", [2, 20])
def test_a_well_that_falls_dry_where_the_data_lead_costs_no_run(tmp_path, size):
    toy = Toy(tmp_path / "dry", parameters=size, observations=3 * size + 6, noise=0.1).write()
    edge, side = toy.truth[0] / 3, np.sign(toy.truth[0])

    def model(x):
        outputs = toy.matrix @ x.to_numpy()
        outputs[0] = -888.0 if side * (x.iloc[0] - edge) > -0.3 else outputs[0]
        return outputs

    result = toy.run_function(model, budget=100, reals=200)
    assert_posterior(frame(result.parameters), *without_first(toy, 1), shift=0.7, spread=0.25)
    assert "weighted outputs were dry or missing: o0 (" in notes(toy)
    assert "left out:\n  none" in (toy.folder / "case_kldnn.rec").read_text()


def test_a_realization_that_leaves_a_measured_well_dry_loses_to_those_that_do_not(toy):
    mean, sd = toy.exact()

    def model(x):
        outputs = toy.matrix @ x.to_numpy()
        outputs[0] = -888.0 if x.iloc[0] > mean[0] + 0.7 * sd[0] else outputs[0]
        return outputs

    result = toy.run_function(model, budget=300)
    assert len(result.phi) == 50
    assert (frame(result.observations)["o0"] == -888).mean() < 0.05


def test_flags_among_the_observed_values_are_not_fitted(tmp_path):
    toy = Toy(tmp_path / "gaps", parameters=2, observations=12)
    exact = without_first(toy, 3)
    toy.obs.iloc[:3, 0] = [-9999.0, 1e30, -888.0]
    result = toy.write().run_function(budget=60)
    assert_posterior(frame(result.parameters), *exact)
    assert "stand for no measurement, and are left out of the fit: o0 (-9999)" in notes(toy)
    assert "FAIL" not in set(result.checks["verdict"])


def test_a_forecast_gives_its_dry_share_and_the_statistics_of_the_rest(toy):
    edge = toy.matrix[-1] @ toy.exact()[0] + 0.2

    def model(x):
        outputs = toy.matrix @ x.to_numpy()
        return np.r_[outputs[:-1], outputs[-1] if outputs[-1] > edge else -888.0]

    toy.options["forecasts"] = "forecast"
    result = toy.write().run_function(model, budget=100)
    real = frame(result.observations)["forecast"]
    wet, band = real[real != -888], result.bands.loc["forecast"]
    assert (band["mean"], band["missing"]) == pytest.approx((wet.mean(), 1 - len(wet) / 50))
    assert 0.5 < band["missing"] == frame(result.forecasts)["forecast"].isna().mean()
    assert f"{50 - len(wet)} of 50 dry" in (toy.folder / "case_kldnn.rec").read_text()


def test_a_breakthrough_that_never_comes_in_most_prior_runs_is_still_fitted(tmp_path):
    def model(x):
        first, second = x.to_numpy()
        days = 9999.0 if second < 0.6 else 500 - 250 * (second - 0.6) / (second + 0.4)
        return np.array([first, days, 1e30 if first < 0 else 3000.0])

    toy = Toy(tmp_path / "case", parameters=2, observations=2)
    toy.obs[["obsval", "weight"]] = [[0.0, 2.0], [420.0, 0.05], [0.0, 0.0]]
    limits = {"forecast": {"lowest": 365.0, "highest": 36500.0}}
    result = toy.write().run_function(model, budget=100, limits=limits)
    assert_posterior(frame(result.parameters)["p1"], 1.06, 0.17, shift=0.5, spread=0.4)
    band = result.bands.loc["forecast"]
    assert (band["chance below lowest"], band["chance above highest"]) == (
        0,
        pytest.approx(band["missing"]),
    )
    assert band["missing"] > 0.2


def test_a_dry_cell_meets_an_upper_limit(toy):
    mean, sd = without_first(toy, 1)
    toy.obs.loc["o0", ["obsval", "obgnme"]] = 99.0, "less_than_surface"

    def model(x):
        outputs = toy.matrix @ x.to_numpy()
        return np.r_[-888.0 if x.iloc[0] > mean[0] else outputs[0], outputs[1:]]

    result = toy.write().run_function(model, budget=100)
    assert_posterior(frame(result.parameters), mean, sd, shift=0.4, spread=0.25)
    assert result.checks.loc["lost data", "verdict"] == "pass"


def test_a_rare_spill_is_no_flag(toy):
    edge = np.quantile(frame(toy.run_function(budget=60).observations)["forecast"], 0.9)

    def model(x):
        outputs = toy.matrix @ x.to_numpy()
        return np.r_[outputs[:-1], 0.01 + 1e-5 * outputs[-1] + 100 * max(outputs[-1] - edge, 0)]

    other = Toy(toy.folder.with_name("spill")).write()
    result = other.run_function(model, budget=60, limits={"forecast": {"highest": 0.1}})
    spills = (frame(result.observations)["forecast"] > 0.1).mean()
    assert 0 < spills == pytest.approx(result.bands.loc["forecast", "chance above highest"])
    assert "They count as real" in notes(other)


@pytest.mark.slow
def test_a_model_that_runs_only_under_the_supplied_names_is_fitted_as_the_message_says(toy):
    toy.supply_prior(12)
    toy.hook = "if not (label == 'base' or len(label) == 3): sys.exit(1)\n"
    toy.hook += (
        f"y = [v + c * (sum(map(ord, label)) % 3) for v, c in zip(y, {toy.matrix[:, 0].tolist()})]"
    )
    words = ["case.pst", "--budget", 70, "--workers", 1, "--surrogate", "kernel"]
    assert "--supplied-only" in toy.write().cli(*words, status=1)
    before = len(toy.launches)
    toy.cli(*words, "--supplied-only")
    assert not [label for label in toy.launches[before:] if label.startswith("draw")]
    assert toy.result("phi.actual").iloc[-1, 5:].median() < 20
