"""The user's priorities, the back-test, and what the end of a job says of its fit."""

import numpy as np
import pandas as pd
import pytest
from toy import frame
from wells import IS_DATA, SITE, TIME, TRUTH, heads, measured_heads, record, run, table_of


def read(folder, name):
    return pd.read_csv(folder / f"case_kldnn.{name}.csv", index_col=[0, 1])


@pytest.mark.parametrize("stated", [0.02, np.nan])
def test_a_site_that_is_weighted_far_above_the_rest_is_fitted_closely(tmp_path, stated):
    measured = measured_heads()
    measured[SITE == 0] += 1.5
    bias = {}
    for factor in (1, 30):
        weight = 50.0 * IS_DATA * np.where(SITE == 0, factor, 1)
        folder = tmp_path / str(factor)
        run(folder, table_of(measured, weight=weight, standard_deviation=stated), heads)
        bias[factor] = read(folder, "fit").loc[("head", "mw0"), "posterior bias"]
    assert abs(bias[30]) < 0.1 < 0.6 < abs(bias[1])
    assert read(folder, "fit").index[1] == ("head", "mw0")
    assert "The sites shown are the most heavily weighted" in record(folder)
    assert pd.read_csv(folder / "case_kldnn.model_error.csv")["not_believed"].isna().all()


def test_one_of_two_sites_that_is_left_out_does_not_fail_the_job(tmp_path):
    measured = measured_heads() + 3.0 * (SITE == 0) * np.sin(TIME)
    result = run(tmp_path / "case", table_of(measured, weight=50.0 * IS_DATA * (SITE < 2)), heads)
    inside = read(tmp_path / "case", "backtest")["inside the 95% band"]
    assert inside["whole sites"].item() < 0.7
    assert result.checks.loc["left-out data", "value"] == pytest.approx(
        inside["end of each record"].item(), abs=1e-3
    )


def test_an_error_that_is_learned_from_two_data_excuses_little(tmp_path):
    flows = pd.DataFrame(
        {"obsval": [100.0, 160.0], "weight": 1.0, "obgnme": "flow"}, ["up", "down"]
    )
    table = pd.concat([table_of(measured_heads()), flows])

    def model(x):
        return np.r_[heads(x * [1, 1, 0] + [0, 0, TRUTH[2]]), 100 + 5 * x[2], 140 + 5 * x[2]]

    result = run(tmp_path / "case", table, model)
    # With no error allowed for, the mean would be 1.96.
    assert frame(result.parameters)["p2"].mean() > 1.4


def test_the_table_of_fit_holds_the_real_runs(tmp_path):
    measured = measured_heads()
    result = run(tmp_path / "case", table_of(measured), heads)
    row = read(tmp_path / "case", "fit").loc[("head", "all")]
    misses = (frame(result.observations).to_numpy() - measured)[:, IS_DATA]
    start = (heads(np.zeros(3)) - measured)[IS_DATA]
    wanted = [start.mean(), np.mean(start**2) ** 0.5, np.median(np.mean(misses**2, axis=1)) ** 0.5]
    found = row[["starting values bias", "starting values rmse", "posterior rmse"]]
    np.testing.assert_allclose(found, wanted, rtol=1e-3)
    assert "starting values prior posterior values bias rmse" in record(tmp_path / "case")


def test_the_back_test_of_a_site_agrees_with_really_leaving_it_out(tmp_path):
    rng = np.random.default_rng(1)
    error = np.where(SITE == 0, 1.0, 0.08) * np.sin(TIME / 1.7 + SITE)
    measured = heads(TRUTH) + error + 0.02 * rng.standard_normal(len(SITE))
    groups, is_data = [f"heads_mw{site}" for site in SITE], SITE < 4
    run(tmp_path / "all", table_of(measured, group=groups, weight=50.0 * is_data), heads)
    tested = read(tmp_path / "all", "backtest").loc[("whole sites", "heads_mw0")]
    table = table_of(measured, group=groups, weight=50.0 * (is_data & (SITE > 0)))
    run(tmp_path / "without", table, heads, validation=["heads_mw0"])
    text = record(tmp_path / "without").partition("held back, allowing for their noise:")[2]
    _, count, rmse, _, inside = text.partition(" kind ")[2].split()[:5]
    assert (count, float(rmse)) == ("16", pytest.approx(tested["rmse with model error"], rel=0.1))
    assert float(inside[:-1]) / 100 == pytest.approx(tested["inside the 95% band"], abs=0.2)
    assert tested["inside the 95% band"] < 0.6


def test_validation_allows_for_the_noise(tmp_path):
    measured = heads(TRUTH) + 0.2 * np.random.default_rng(0).standard_normal(len(SITE))
    measured[-1] = -777.0
    table = table_of(measured, weight=5.0 * IS_DATA)
    run(tmp_path / "case", table, heads, validation=["heads"])
    text = record(tmp_path / "case").partition("held back, allowing for their noise:")[2]
    _, count, rmse, _, inside = text.partition(" kind ")[2].split()[:5]
    assert (count, float(rmse)) == ("35", pytest.approx(0.2, rel=0.3))
    assert float(inside[:-1]) > 85
