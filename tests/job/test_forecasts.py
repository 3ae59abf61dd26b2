"""The forecast ensemble, from whole jobs on models that are wrong."""

import json

import numpy as np
import pandas as pd
import pyemu
import pytest
import record_cases
from toy import Toy, frame

import pestpp_surrogate
from pestpp_surrogate import InputError

pytestmark = pytest.mark.slow


def summary(folder):
    return json.loads((folder / "case_kldnn.summary.json").read_text())


@pytest.mark.parametrize("option", [None, "save_binary", "save_dense"])
def test_a_sound_job_writes_its_real_runs_and_adds_nothing(toy, option):
    toy.options |= {option: "true"} if option else {}
    result = toy.write().run_function(budget=100)
    pst = pyemu.Pst(str(toy.folder / "case_kldnn.pst"))
    (path,) = toy.folder.glob("case_kldnn.forecasts.*")
    load = pyemu.ObservationEnsemble.from_binary if option else pyemu.ObservationEnsemble.from_csv
    rows, real = frame(load(pst, str(path))), frame(result.observations)
    assert path.suffix == {None: ".csv", "save_binary": ".jcb", "save_dense": ".bin"}[option]
    assert list(rows.columns) == ["forecast"]
    assert len(rows) >= 200
    assert not rows.index.isin(real.index).any()
    np.testing.assert_allclose(rows["forecast"][: len(real)], real["forecast"], rtol=1e-5)
    np.testing.assert_allclose(frame(result.forecasts), rows, rtol=1e-5)
    assert summary(toy.folder)["forecast_ensemble"]["unsupported"] == ["future"]


@pytest.mark.parametrize("kind", ["river", "well"])
def test_the_band_holds_the_rest_of_a_record_that_the_model_cannot_fit(tmp_path, kind):
    scores = []
    for seed in range(3):
        record, folder = record_cases.KINDS[kind](seed), tmp_path / str(seed)
        result = record.run(folder, budget=150, surrogate="kernel")
        scores.append(record.score(result))
    table = pd.DataFrame(scores)
    assert table["coverage of real runs"].mean() < 0.8 < table["forecast coverage"].min()
    assert table["forecast crps"].mean() < 0.9 * table["crps of real runs"].mean()

    measured = record.held_back
    rows = frame(result.forecasts)[measured.index].to_numpy()
    assert kind != "river" or rows.min() >= 0
    anomalies = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    assert np.mean(anomalies[:, 1:] * anomalies[:, :-1]) > 0.5
    assert "model" in summary(folder)["verdict"]
    assert "--budget" not in summary(folder)["verdict"]
    assert pd.read_csv(folder / "case_kldnn.backtest.csv")["inside the 95% band"].min() > 0.7


def test_the_back_test_of_a_single_well_speaks_of_no_sites(tmp_path):
    record_cases.well(1).run(tmp_path, budget=40, surrogate="kernel")
    page = (tmp_path / "case_kldnn.compare.html").read_text("utf-8")
    assert "fitted without parts of the record" in page
    assert "fitted without whole sites" not in page


def test_held_back_values_never_reach_the_result_and_weights_as_stated_adds_nothing(tmp_path):
    record = record_cases.well(1)
    settings = {"budget": 40, "surrogate": "kernel"}
    first = record.run(tmp_path / "a", **settings)
    record.observations.loc[record.held_back.index, "obsval"] = 0.0
    pd.testing.assert_frame_equal(
        frame(record.run(tmp_path / "b", **settings).forecasts), frame(first.forecasts)
    )
    bands = record.run(tmp_path / "c", weights_as_stated=True, **settings).bands
    np.testing.assert_allclose(bands["97.5% with model error"], bands["97.5%"])


def test_an_error_that_all_sites_share_is_corrected_at_a_new_one_and_in_a_scenario(
    tmp_path, caplog
):
    site, time = np.divmod(np.arange(9 * 20), 20)
    names = pd.Index([f"w{s}_t{t}" for s, t in zip(site, time, strict=True)], name="obsnme")
    toy, rng = Toy(tmp_path / "case", parameters=3, observations=179), np.random.default_rng(0)
    toy.matrix = (1 + 0.3 * rng.normal(size=(9, 3)))[site] * (1 + 0.1 * np.cos(time))[:, None]
    true = toy.matrix @ toy.truth + np.sin(time / 2)
    columns = {"obsval": true + 0.05 * rng.normal(size=180), "weight": 20.0 * (site < 8)}
    toy.obs = pd.DataFrame(columns | {"obgnme": np.where(site < 8, "head", "new")}, names)
    result = toy.write().run_function(budget=100)
    for outputs, limits in ((result.observations, (0.6, 0.9)), (result.forecasts, (0, 0.2))):
        miss = frame(outputs)[names[site == 8]].mean() - true[site == 8]
        assert limits[0] < np.sqrt(np.mean(miss**2)) < limits[1]
    assert summary(toy.folder)["forecast_ensemble"]["unsupported"] == []

    other = Toy(tmp_path / "wet", parameters=3)
    other.matrix, other.obs = toy.matrix, toy.obs.assign(weight=0.0)
    other.hook = "y = [v + 0.1 for v in y]"
    other.write().put("case_kldnn.toml", "limits = { w8_t0 = { highest = 99 } }")
    with caplog.at_level("INFO", "pestpp_surrogate"):
        pestpp_surrogate.scenario(toy.path, other.write().path, reals=12, workers=1)
    assert "Chance that w8_t0 is above 99: 0%" in caplog.text
    # That shift is ten times the swing of the record, so the correction is unsure, and says so.
    rows = other.result("scenario.forecasts")
    assert np.mean(np.abs(rows.mean() - true - 0.1) < 2 * rows.std()) > 0.9
    assert np.sqrt(np.mean((rows.mean() - true - 0.1) ** 2)) < 0.5 * np.sin(time / 2).std()

    same = Toy(tmp_path / "same", parameters=3)
    same.matrix, same.obs = other.matrix, other.obs
    pestpp_surrogate.scenario(toy.path, same.write().path, reals=12, workers=1)
    assert np.sqrt(np.mean((same.result("scenario.forecasts").mean() - true) ** 2)) < 0.1


def test_the_chance_of_passing_a_limit_comes_with_its_sampling_error(toy):
    forecast = frame(toy.run_function(budget=100).observations)["forecast"]
    limits = {"fore*": {"lowest": float(forecast.quantile(0.2))}}
    assert toy.run_function(budget=100, limits=limits).runs["launched_now"] == 0
    (row,) = summary(toy.folder)["forecasts"]["rows"]
    assert row["chance below lowest"] == pytest.approx(0.2)
    assert row["sampling error below"] == pytest.approx(np.sqrt(0.16 / 50), rel=0.05)
    assert "Chance that forecast is below" in (toy.folder / "case_kldnn.rec").read_text()
    with pytest.raises(InputError, match="has a weight"):
        toy.run_function(limits={"o1": {"highest": 1.0}})


def test_a_parameter_on_its_bound_is_named(toy):
    toy.par["standard_deviation"], toy.obs["weight"] = 1.0, 3 * toy.obs["weight"]
    toy.obs["obsval"] = toy.matrix @ toy.truth
    toy.par.loc["p1", ["parval1", "parubnd"]] = toy.truth[1] - np.array([1.0, 0.2])
    toy.write().run_function(budget=100)
    assert "in most realizations: p1 (upper)." in " ".join(summary(toy.folder)["notes"])
