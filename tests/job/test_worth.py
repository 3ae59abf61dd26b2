"""`worth` after a job, against the exact answers of a linear model."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from toy import Toy, decaying, matrix_text

from pestpp_surrogate import InputError, worth
from pestpp_surrogate.data_worth import command as data_worth
from pestpp_surrogate.data_worth import table as worth_table
from pestpp_surrogate.data_worth.choices import Outputs, candidates
from pestpp_surrogate.pest.observations import Observations

NOISE = 0.3


@pytest.fixture(autouse=True)
def _no_page(monkeypatch):
    """The test of the command line writes it."""
    monkeypatch.setattr(data_worth, "write_job_page", lambda *_: None)


@pytest.fixture(scope="module")
def matched(tmp_path_factory):
    """Wells a and b have data, b also a later output; c and d have none. The prior and some of the
    noise are correlated, and one parameter is measured."""
    toy = Toy(tmp_path_factory.mktemp("worth") / "my case", parameters=8, observations=11)
    names = ["a_t1", "a_t2", "b_t1", "b_t2", "b_t3", "c_t1", "c_t2", "d_t1", "d_t2"]
    names += ["flux", "b_t9", "d_t9"]
    toy.obs.index = pd.Index(names, name="obsnme")
    toy.obs["weight"] = [1 / NOISE] * 4 + [0.0] * 8
    toy.obs["obgnme"] = ["head"] * 9 + ["flow", "head", "head"]
    toy.obs["standard_deviation"] = np.where(toy.obs.index.str.startswith("c_"), 0.9, np.nan)
    toy.par["pargp"] = ["k"] * 5 + ["s"] * 3
    toy.options |= {"forecasts": "b_t9,d_t9", "parcov": "prior.cov", "obscov": "noise.cov"}
    toy.options["ies_group_draws"] = "false"
    toy.prior, toy.noise = decaying(8, 0.6), np.diag([NOISE**2] * 12)
    toy.noise[:4, :4] = NOISE**2 * decaying(4, 0.5)
    toy.noise[5, 5] = toy.noise[6, 6] = 0.9**2
    toy.write().put("prior.cov", matrix_text(list(toy.par.index), toy.prior))
    toy.put("noise.cov", matrix_text(names[:4], toy.noise[:4, :4]))
    toy.put("case_kldnn.toml", "[measurements]\np1 = {value = 0.1, sd = 0.5}\n")
    toy.result_of_job = toy.run_function(budget=60, workers=1)
    return toy


def exact_sd(toy, rows, known=()):
    direct = np.eye(8)[[1, *known]]
    measured, noise = (
        np.vstack([toy.matrix[rows], direct]),
        np.zeros((len(rows) + len(direct),) * 2),
    )
    noise[: len(rows), : len(rows)] = toy.noise[np.ix_(rows, rows)]
    noise[len(rows), len(rows)] = 0.5**2
    cross = measured @ toy.prior
    left = toy.prior - cross.T @ np.linalg.solve(cross @ measured.T + noise, cross)
    return np.sqrt(np.diag(toy.matrix[10:] @ left @ toy.matrix[10:].T))


def ratios(found):
    return found.table.pivot(index=["action", "name"], columns="forecast", values="ratio")


def test_all_actions_are_exact_on_a_linear_model(matched):
    data, found = [0, 1, 2, 3], worth(matched.path, pick=2)
    sites = {"b": [4], "c": [5, 6], "d": [7, 8]}
    expected = {("add", name): exact_sd(matched, data + rows) for name, rows in sites.items()} | {
        ("drop", "a"): exact_sd(matched, [2, 3]),
        ("drop", "b"): exact_sd(matched, [0, 1]),
        ("drop", "head"): exact_sd(matched, []),
        ("know", "k"): exact_sd(matched, data, range(5)),
        ("know", "s"): exact_sd(matched, data, range(5, 8)),
    }
    expected |= {("parameter", f"p{at}"): exact_sd(matched, data, [at]) for at in range(8)}
    pairs = {a + b: exact_sd(matched, data + sites[a] + sites[b]) for a, b in ("bc", "bd", "cd")}
    now = exact_sd(matched, data)
    best = min(pairs, key=lambda pair: np.mean(pairs[pair] / now))
    assert sorted(found.picked) == list(best)
    expected["pick", " + ".join(found.picked)] = pairs[best]
    assert set(ratios(found).index) == set(expected)
    for key, sd in expected.items():
        np.testing.assert_allclose(ratios(found).loc[key], sd / now, atol=0.01, err_msg=str(key))
    assert "since no data tell their noise: outputs in: flow" in str(found)


def test_sd_now_is_that_of_the_jobs_own_table(matched):
    sd_now = worth(matched.path).table.groupby("forecast")["sd_now"].first()
    bands = matched.result_of_job.bands.loc[sd_now.index]
    np.testing.assert_allclose(sd_now, bands["std with model error"], rtol=1e-4)


def test_an_output_or_a_forecast_is_measured_if_it_is_named(matched):
    found, data = ratios(worth(matched.path, add=["FLUX", "d_t9", "b"], noise=NOISE)), [0, 1, 2, 3]
    for name, row in {"flux": 9, "d_t9": 11, "b": 4}.items():
        expected = exact_sd(matched, [*data, row]) / exact_sd(matched, data)
        np.testing.assert_allclose(found.loc["add", name], expected, atol=0.01)


def test_a_window_of_time_keeps_to_its_readings(matched):
    found, data = ratios(worth(matched.path, add=["c@2..", "@..1", "D@1..2"])), [0, 1, 2, 3]
    windows = {"c@2..": [6], "c@..1": [5], "d@..1": [7], "d@1..2": [7, 8]}
    assert set(found.loc["add"].index) == set(windows)
    for name, rows in windows.items():
        expected = exact_sd(matched, data + rows) / exact_sd(matched, data)
        np.testing.assert_allclose(found.loc["add", name], expected, atol=0.01)


def test_a_window_of_dates_holds_all_of_its_last_day():
    stamps = ["2024-05-31", "2024-06-01", "2024-06-30 18:00", "2024-07-01", "12"]
    table = pd.DataFrame({"time": stamps, "obgnme": list("aaaab")}, list("vwxyz"))
    outputs = Outputs(Observations(table, []), table["obgnme"].to_numpy())
    found = candidates(outputs, np.ones(5, bool), np.zeros(5, bool), ["*@2024-06-01..2024-06-30"])
    assert {name: list(at) for name, at in found.items()} == {"a@2024-06-01..2024-06-30": [1, 2]}


def test_with_too_many_parameters_those_that_matter_most_are_kept(matched, monkeypatch):
    whole = ratios(worth(matched.path)).loc["parameter"]
    monkeypatch.setattr(data_worth, "_MOST_PAIRS", 60)
    kept = ratios(worth(matched.path)).loc["parameter"]
    pd.testing.assert_frame_equal(
        kept, whole.loc[whole.min(axis=1).nsmallest(3).index].sort_index()
    )


def test_the_range_allows_for_what_new_data_cannot_narrow(toy):
    def model(x):
        """A third of the forecast's posterior variance is erratic, and no output shares it."""
        outputs = toy.matrix @ x.to_numpy()
        return np.r_[outputs[:5], outputs[6], outputs[6] + erratic * np.sin(1e4 * x.iloc[0])]

    toy.obs.loc["o5", "weight"] = 0.0
    toy.write()
    rows = toy.matrix[:5]
    left = np.linalg.inv(np.eye(4) + rows.T @ rows / NOISE**2)
    erratic = np.sqrt(toy.matrix[6] @ left @ toy.matrix[6])
    toy.run_function(model, budget=100)
    table = worth(toy.path, forecasts="forecast", add="o5", noise=1e-3).table.set_index("action")
    added = table.loc["add"]
    assert added["sd_then"] <= added["sd_then_upper"] < added["sd_now"]
    assert 0.7 * added["sd_then"] < erratic / np.sqrt(2) < added["sd_then_upper"]
    assert table.drop("add")["sd_then_upper"].isna().all()


def test_a_long_table_keeps_the_largest_effects(matched, monkeypatch):
    whole = worth(matched.path).table
    monkeypatch.setattr(worth_table, "_MOST_ROWS", 2)
    cut = worth(matched.path)
    assert list(cut.table["name"]) == list(whole.drop_duplicates(["forecast", "action"])["name"])
    assert "largest effects of 'add', out of 3" in str(cut)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"forecasts": "nowhere"}, "no observation, group or site has this name: nowhere"),
        ({"add": "a"}, "data already: a"),
        ({"add": "c@3..4"}, r"has a time in that window. Their times are 1\.\.2"),
        ({"add": "c@2024-01-01.."}, "has a time in that window"),
        ({"add": "flux@1.."}, "They have no times"),
        ({"add": "c@june.."}, "'june' is no time"),
        ({"add": "b@1..2"}, "data already: b@1..2"),
        ({"add": "flow"}, "use --noise SD"),
        ({"noise": float("nan")}, "above zero"),
        ({"pick": 0}, "1 or more"),
        ({"pick": 4}, "3 sites could be measured"),
    ],
)
def test_a_faulty_question_gets_a_remedy(matched, arguments, message):
    with pytest.raises(InputError, match=message):
        worth(matched.path, **arguments)


def test_it_needs_a_job_forecasts_and_the_same_observations(toy, matched):
    with pytest.raises(InputError, match="needs a finished job"):
        worth(toy.path)
    shutil.copy(matched.folder / "case_kldnn.surrogate.npz", toy.folder)
    with pytest.raises(InputError, match="not those of the finished job"):
        worth(toy.path)
    toy.obs = matched.obs
    with pytest.raises(InputError, match=r"names no forecasts.*--forecast.*head, flow"):
        worth(toy.write().path)


def test_the_command_writes_the_table_and_the_page_without_tensorflow(matched):
    page = matched.folder / "case_kldnn.compare.html"
    page.unlink()
    script = (
        "import sys; sys.modules['tensorflow'] = None; import pestpp_surrogate.cli as c; c.main()"
    )
    words = [sys.executable, "-c", script, "worth", str(matched.path), "--forecast", "d_t9"]
    done = subprocess.run(words, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert "Change in the sd of d_t9" in done.stdout
    table = matched.result("worth")
    assert set(table.index) == {"d_t9"}
    assert list(table.columns[:4]) == ["action", "name", "sd_now", "sd_then"]
    assert '"know"' in page.read_text(encoding="utf-8").partition('"actions":')[2].partition("]")[0]


def test_a_forecast_that_the_surrogate_cannot_follow_gets_no_answer(toy):
    toy.run_function(
        lambda x: np.r_[toy.matrix[:-1] @ x.to_numpy(), np.sin(1e4 * x.iloc[0])], budget=60
    )
    found = worth(toy.path, forecasts="future")
    assert found.table["sd_then"].isna().all()
    assert "too poorly to answer: forecast" in str(found)
    assert "Nothing is left to add" in str(found)


def test_a_parameter_that_starts_on_its_bound_drives_a_forecast_by_its_clipped_spread(toy):
    toy.par["standard_deviation"] = 1.0
    toy.par.loc["p2", "parlbnd"] = 0.0
    toy.matrix[:, 2:], toy.matrix[-1] = 0.0, [0, 0, 1, 1]
    toy.obs["obsval"] = toy.matrix @ toy.truth
    toy.write().run_function(budget=60)
    found = ratios(worth(toy.path, forecasts="forecast")).loc["parameter", "forecast"]
    clipped = 1 / 2 - 1 / (2 * np.pi)
    expected = np.sqrt(np.array([1, clipped]) / (1 + clipped))
    np.testing.assert_allclose(found[["p2", "p3"]], expected, atol=0.01)


def test_more_readings_of_a_well_add_little_where_the_model_errs(tmp_path):
    wells, readings = 8, 30
    toy = Toy(tmp_path / "flawed", parameters=3, observations=wells * readings, noise=0.1)
    rng = np.random.default_rng(1)
    toy.matrix[:-1] = np.repeat(rng.normal(size=(wells, 3)), readings, axis=0)
    names = [f"w{well}_t{time}" for well in range(wells) for time in range(readings)]
    toy.obs.index = pd.Index([*names, "forecast"], name="obsnme")
    flaw = np.r_[np.repeat(rng.normal(size=wells), readings), 0.0]
    toy.obs["obsval"] = toy.matrix @ toy.truth + flaw + 0.1 * rng.normal(size=len(flaw))
    toy.obs.loc[toy.obs.index.str.startswith("w7"), "weight"] = 0.0
    toy.write().run_function(budget=60, workers=1)
    found = ratios(worth(toy.path, forecasts="w7_t29", add=["w7", "w7_t28"])).loc["add", "w7_t29"]
    # One reading tells most of the new well's own error.
    assert found["w7"] < found["w7_t28"] < 0.5
    far = ratios(worth(toy.path, forecasts="forecast", add=["w7", "w7_t28"])).loc["add", "forecast"]
    assert 1 - far["w7"] < 2 * (1 - far["w7_t28"])


@pytest.mark.parametrize("version", ["format_1", "format_2"])
def test_the_surrogates_of_earlier_releases_give_an_answer(version, tmp_path):
    source = Path(__file__).parents[1] / version
    folder = shutil.copytree(source / "case", tmp_path / "case")
    shutil.copy(source / "surrogate.npz", folder / "case_kldnn.surrogate.npz")
    found = worth(folder / "case.pst", forecasts="*", noise=1.0)
    by_action = found.table.groupby("action")["ratio"]
    assert by_action.max()["drop"] > 1 > by_action.min()["know"]
    assert "linear estimate" in str(found)
