"""A scenario's change, and the set-up for pestpp-opt, on linear models that are wrong."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pyemu
import pytest
from toy import Toy, frame

from pestpp_surrogate import InputError, scenario, setup_opt
from pestpp_surrogate.forecasts.pairing import with_errors_of_job
from pestpp_surrogate.forecasts.table import ForecastEnsemble
from pestpp_surrogate.job.opt_answer import OptAnswer
from pestpp_surrogate.pest.control import read_control
from pestpp_surrogate.report.change import read_change

WELLS, TIMES, PAST = 4, 16, 12
LAST = f"w0_t{TIMES - 1}"
PUMPING = (
    f"""y = [v - (at % {TIMES} >= {PAST}) * x[3] * (1 + x[0] / 4) for at, v in enumerate(y)]"""
)


def well_field(folder, rate=0.0):
    """The fixed `q` lowers all heads after the record, by more if p0 is large."""
    toy, rng = Toy(folder, parameters=4, observations=WELLS * TIMES - 1), np.random.default_rng(0)
    site, time = np.divmod(np.arange(WELLS * TIMES), TIMES)
    toy.matrix = (
        rng.normal(size=(WELLS, 4))[site] * (1 + 0.2 * np.cos(time))[:, None] * [1, 1, 1, 0]
    )
    toy.par.index = pd.Index(["p0", "p1", "dec1", "q"], name="parnme")
    toy.par.loc["q", ["partrans", "parval1", "parlbnd", "pargp"]] = "fixed", rate, 0.0, "rates"
    flaw = 0.5 * np.sin(time / 2 + site) + 0.3 * rng.normal(size=WELLS)[site]
    columns = {"obsval": toy.matrix @ toy.truth + flaw, "weight": 20.0 * (time < PAST)}
    names = pd.Index([f"w{s}_t{t}" for s, t in zip(site, time, strict=True)], name="obsnme")
    toy.obs, toy.hook = pd.DataFrame(columns | {"obgnme": "head"}, names), PUMPING
    toy.options["forecasts"] = LAST
    return toy.write()


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    toy = well_field(tmp_path_factory.mktemp("scenario") / "my case")
    toy.found = toy.run_function(budget=100, reals=30, workers=1)
    toy.limit = float(toy.found.bands.loc[LAST, "mean with model error"]) - 3
    return toy


def drawdown(job, rate):
    return rate * (1 + frame(job.found.parameters)["p0"] / 4)


def test_the_models_error_cancels_in_the_change_and_between_the_forecast_files(
    job, tmp_path, caplog
):
    other = well_field(tmp_path / "pumped", rate=2.0)
    expected = -drawdown(job, 2.0)[frame(job.found.observations).index]
    limit = float(expected.median())
    with caplog.at_level("INFO", "pestpp_surrogate"):
        found = scenario(job.path, other.path, change_limits={LAST: {"lowest": limit + 1e-9}})
    assert isinstance(found, pyemu.ObservationEnsemble)
    written = pyemu.ObservationEnsemble.from_csv(
        found.pst, str(job.folder / "case_kldnn.scenario.change.csv")
    )
    for change in (found.change, frame(written)):
        np.testing.assert_allclose(change[LAST], expected, atol=1e-9)
        np.testing.assert_allclose(change["w0_t0"], 0, atol=1e-9)
    row = found.change_bands.loc[LAST]
    assert [row["mean"], row["std"]] == pytest.approx([expected.mean(), expected.std()])
    assert row["chance below lowest"] == pytest.approx(0.5, abs=0.02)
    assert f"Chance that the change in {LAST} is below" in caplog.text

    base = job.result("forecasts")[LAST]
    assert (base - base.groupby(base.index.str.split("_e").str[0]).transform("mean")).std() > 0.1
    between = (other.result("scenario.forecasts")[LAST] - base)[base.index]
    np.testing.assert_allclose(between, np.resize(expected, len(base)), atol=1e-9)
    assert found.bands.loc[LAST, "std with model error"] > 2 * row["std"]


def test_only_the_jobs_own_realizations_are_paired(job, tmp_path):
    other, ensemble = well_field(tmp_path / "pumped", rate=1.0), frame(job.found.parameters)
    ensemble = ensemble.loc[frame(job.found.observations).index[:4]].iloc[::-1].copy()
    ensemble.iloc[0, 1] += 0.01
    found = scenario(job.path, other.path, ensemble)
    assert sorted(found.change.index) == sorted(ensemble.index[1:])
    np.testing.assert_allclose(found.change[LAST], -drawdown(job, 1.0)[found.change.index])

    copy = shutil.copytree(job.folder, tmp_path / "later")
    assert read_change(copy / "case.pst").runs.shape == (3, WELLS * TIMES)
    last = max(copy.glob("*.obs.csv"), key=lambda path: int(path.name.split(".")[1]))
    last.write_text("".join(last.read_text().splitlines(keepends=True)[:-1]))
    with pytest.raises(InputError, match="earlier posterior"):
        read_change(copy / "case.pst")

    assert scenario(job.path, other.path, ensemble + 0.1).change is None
    assert not (job.folder / "case_kldnn.scenario.change.csv").exists()


def test_a_scenario_with_outputs_of_its_own_has_forecasts_and_no_change(job, tmp_path):
    other = well_field(tmp_path / "renamed", rate=1.0)
    other.obs = other.obs.rename(lambda name: f"x{name}")
    del other.options["forecasts"]
    found = scenario(job.path, other.write().path, reals=3)
    assert (found.change, len(found.bands)) == (None, WELLS * TIMES)
    alone = scenario(tmp_path / "none.pst", other.path, frame(job.found.parameters)[:3])
    assert (alone.change, alone.bands) == (None, None)
    pd.testing.assert_frame_equal(frame(alone), frame(found))


def test_a_faulty_limit_of_the_change_costs_no_run(job, tmp_path):
    other = well_field(tmp_path / "longer")
    other.obs = other.obs.rename({LAST: "later"})
    del other.options["forecasts"]
    for name, message in (("nope", "change_limits: 'nope' matches no"), ("later", "no change")):
        with pytest.raises(InputError, match=message):
            scenario(job.path, other.write().path, change_limits={name: {"lowest": 0.0}})
    assert other.launches == []


def paired(base_runs, base_errors, runs, errors, **limits):
    labels = [f"{row}_e0" for row in range(len(runs))]
    names = pd.Index(list("abc")[: runs.shape[1]])
    shared = names[: base_runs.shape[1]]
    return with_errors_of_job(
        ForecastEnsemble(labels, names, runs + errors, runs, True, True, [], **limits),
        pd.DataFrame(base_runs + base_errors, labels, shared),
        pd.DataFrame(base_runs, list(map(str, range(len(runs)))), shared),
    ).rows


def test_a_series_that_the_scenario_extends_has_no_jump_in_its_error():
    of_job, own, step, apart = np.random.default_rng(0).normal(size=(4, 400))
    errors = np.c_[own, own + 0.1 * step, apart]
    rows = paired(np.full((400, 1), 50.0), of_job[:, None], np.full((400, 3), 40.0), errors)
    np.testing.assert_allclose(rows[:, 0], 40 + of_job)
    assert np.std(rows[:, 1] - rows[:, 0]) == pytest.approx(0.1, rel=0.15)
    np.testing.assert_allclose(rows[:, 2], 40 + apart)


def test_a_spring_that_the_scenario_dries_takes_no_error_from_the_job():
    runs, base_errors = np.array([[0.0], [0.0], [1.0], [6.0]]), np.array([[3.0], [-3], [-3], [-3]])
    rows = paired(np.full((4, 1), 10.0), base_errors, runs, -runs / 4, signs=1.0)
    assert rows.ravel().tolist() == [0, 0, 0.75, 3]


def test_the_jobs_error_takes_no_scenario_past_a_stated_bound():
    runs, base_errors = np.array([[0.95], [0.6]]), np.full((2, 1), 0.2)
    rows = paired(np.full((2, 1), 0.5), base_errors, runs, 0 * runs, bounds=np.c_[[np.nan, 1.0]])
    assert rows.ravel() == pytest.approx([0.95, 0.8])


def written_for_opt(job, folder, **changes):
    arguments = {"decisions": "RATES", "risk": 0.9, "limits": {LAST: {"lowest": job.limit}}}
    return setup_opt(job.path, folder, **arguments | changes)


def test_the_set_up_for_pestpp_opt_allows_for_the_models_error(job, tmp_path):
    path = written_for_opt(
        job, tmp_path / "opt", limits={LAST: {"lowest": -5.0}, "w1_t15": {"highest": 5.0}}
    )
    pst, real = pyemu.Pst(str(path)), frame(job.found.observations)
    options, par, obs = pst.pestpp_options, pst.parameter_data, pst.observation_data
    assert par.index[par["pargp"] == options["opt_dec_var_groups"]].tolist() == ["q"]
    assert (par.loc["q", "partrans"], options["opt_direction"]) == ("none", "max")
    assert pst.parameter_groups.loc[par.loc["q", "pargp"], "derinc"] == pytest.approx(0.8)
    assert sorted(pst.nnz_obs_names) == [LAST, "w1_t15"]
    assert pst.greater_than_obs_constraints.tolist() == [LAST]
    stack = frame(
        pyemu.ParameterEnsemble.from_csv(pst, str(path.with_name(options["opt_par_stack"])))
    )
    np.testing.assert_allclose(stack[par.index], frame(job.found.parameters).loc[real.index])

    # What pestpp-opt will find to spare at the start is what the forecast ensemble has to spare.
    start = pd.Series(job.matrix @ par["parval1"].to_numpy(), job.obs.index)
    for name, limit, share in ((LAST, -5, 1 - 0.9), ("w1_t15", 5, 0.9)):
        taken = start[name] + np.sort(real[name] - real[name].mean())[int(share * len(real))]
        wanted = frame(job.found.forecasts)[name].quantile(share)
        assert taken - obs.loc[name, "obsval"] == pytest.approx(wanted - limit)
        assert abs(obs.loc[name, "obsval"] - limit) > 0.05
    assert read_control(path.with_name("case.pst")).parameters.table.loc["q", "partrans"] == "fixed"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"risk": 0.1}, "0.9 allows a 10% chance"),
        ({"decisions": "nope"}, "no parameter or group has the name nope"),
        ({"decisions": "*"}, "no other parameter is left"),
        ({"limits": None}, "no forecast has a limit"),
        ({"limits": {LAST: {"lowest": 0.0, "highest": 1.0}}}, "these have two"),
    ],
)
def test_a_faulty_problem_writes_nothing(job, tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        written_for_opt(job, tmp_path / "opt", **changes)
    assert not (tmp_path / "opt").exists()


def test_the_set_up_replaces_no_file_and_keeps_out_of_the_model(job, tmp_path):
    (tmp_path / "mine.txt").touch()
    for folder, message in (
        (tmp_path, "holds other files"),
        (job.folder / "opt", "model's folder"),
    ):
        with pytest.raises(InputError, match=message):
            written_for_opt(job, folder)
    assert (tmp_path / "mine.txt").exists()


def test_scenario_judges_the_answer_that_it_finds(job, tmp_path, caplog):
    path = written_for_opt(job, tmp_path / "opt")
    with pytest.raises(InputError, match=r"Run 'pestpp-opt case_opt\.pst'"):
        scenario(job.path, path)
    path.with_suffix(".par").write_text("single point\nq -1.7976931348623e+308 1 0\n")
    with pytest.raises(InputError, match="found no decisions"):
        scenario(job.path, path)
    for rate, verdict in ((1.0, "Confirmed"), (4.0, "Not confirmed")):
        path.with_suffix(".par").write_text(f"single point\n p0 7 1 0\n Q {rate} 1 0\n")
        with caplog.at_level("INFO", "pestpp_surrogate"):
            found = scenario(job.path, path, reals=10)
        assert f"Verdict: {verdict}" in caplog.text
        np.testing.assert_allclose(found.change[LAST], -drawdown(job, rate)[found.index])

    again = setup_opt(job.path, tmp_path / "again", decisions="q", risk=0.9, scenario=path)
    assert pyemu.Pst(str(again)).parameter_data.loc["q", "parval1"] == 4.0
    assert not again.with_suffix(".par").exists()
    assert LAST in json.loads(again.with_name("case_kldnn.opt.json").read_text())["limits"]


@pytest.mark.parametrize(
    ("runs", "chance", "failed", "words"),
    [
        (20, 0.14, 0, "Confirmed"),
        (20, 0.16, 0, "--scenario"),
        (20, 0.1, 3, "3 more runs failed"),
        (9, 0.0, 0, "9 runs are too few"),
    ],
)
def test_only_enough_runs_that_keep_the_limits_confirm_an_answer(runs, chance, failed, words):
    columns = {"count": [runs], "chance below lowest": [chance], "sampling error below": [0.07]}
    answer = OptAnswer(pd.Series(), 0.9, {}, None)
    is_confirmed, text = answer.verdict(pd.DataFrame(columns), failed, "case_opt.pst")
    assert (is_confirmed, words in text) == (words == "Confirmed", True)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pestpp-opt"), reason="pestpp-opt is not on PATH")
def test_pestpp_opt_finds_the_rate_at_which_the_chance_is_the_stated_one(job, tmp_path):
    path = written_for_opt(job, tmp_path / "opt")
    subprocess.run(["pestpp-opt", path.name], cwd=path.parent, check=True, capture_output=True)
    found = scenario(job.path, path)
    rows = frame(job.found.forecasts)[LAST]
    per_rate = np.resize(drawdown(job, 1.0)[frame(job.found.observations).index], len(rows))
    exact = np.quantile((rows - job.limit) / per_rate, 0.1)
    assert found.decisions["q"] == pytest.approx(exact, rel=0.05)
    assert found.bands.loc[LAST, "chance below lowest"] == pytest.approx(0.1, abs=0.05)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pestpp-swp"), reason="pestpp-swp is not on PATH")
@pytest.mark.parametrize("ensemble", ["posterior", "stack"])
def test_pestpp_swp_gives_our_outputs_for_our_ensembles(job, tmp_path, ensemble):
    folder = written_for_opt(job, tmp_path / "opt").parent
    last = max(
        job.folder.glob("case_kldnn.[0-9]*.par.csv"), key=lambda p: int(p.name.split(".")[1])
    )
    shutil.copy(
        last if ensemble == "posterior" else folder / "posterior_stack.csv", folder / "sweep_in.csv"
    )
    subprocess.run(["pestpp-swp", "case.pst"], cwd=folder, check=True, capture_output=True)
    swept = pd.read_csv(
        folder / "sweep_out.csv", index_col="input_run_id", dtype={"input_run_id": str}
    )
    real = frame(job.found.observations)
    swept = swept.rename(index=str.lower, columns=str.lower).loc[real.index, real.columns]
    np.testing.assert_allclose(swept, real, atol=1e-6)
