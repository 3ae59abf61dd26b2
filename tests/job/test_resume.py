"""No finished run is repeated or lost."""

import numpy as np
import pandas as pd
import pyemu
import pytest
from toy import CURVED, assert_posterior, frame

import pestpp_surrogate
from pestpp_surrogate.inverse.auto.method import Auto

pytestmark = pytest.mark.slow


def test_repeating_costs_nothing_and_a_larger_budget_continues(toy):
    toy.hook = CURVED
    first = toy.write().run(budget=45)
    (toy.folder / "case_kldnn.store" / "runs" / "cut.npz.partial").write_bytes(b"half a file")
    toy.put("notes.txt", "a new file is no change of the model")
    pd.testing.assert_frame_equal(frame(toy.run(budget=45).parameters), frame(first.parameters))
    assert len(toy.launches) == 45
    before = toy.result("phi.actual")
    assert 0 < toy.run(budget=90).runs["launched_now"] == len(toy.launches) - 45 <= 45
    pd.testing.assert_frame_equal(
        toy.result("phi.actual").iloc[: len(before), :5], before.iloc[:, :5]
    )
    assert toy.run(budget=45).runs["launched_now"] == 0


def test_a_larger_budget_continues_the_papers_method(toy):
    settings = {
        "method": "paper",
        "reals": 5,
        "paper": {"steps": 50, "error_variance": 1e-3, "weight_variance": 1.0},
    }
    toy.run(budget=20, **settings)
    assert toy.run(budget=40, **settings).runs["launched_now"] == 20
    assert len(toy.result("0.obs")) == 37


def test_new_weights_and_values_reuse_every_stored_run(toy):
    toy.run(budget=40)
    toy.obs["obsval"] += 0.5
    toy.obs["weight"] = [5.0, 0, 2, 2, 2, 2, 4]
    toy.obs, toy.matrix = toy.obs.iloc[::-1], toy.matrix[::-1]
    toy.obs.to_csv(toy.folder / "obs.csv")
    assert_posterior(frame(toy.run(budget=40, reals=300).parameters), *toy.exact())
    assert len(toy.launches) == 40


def write_iterations(toy, folder):
    prior = toy.supply_prior(12)
    folder.mkdir(exist_ok=True)
    for number, parameters in enumerate([prior, (prior / 2 + 0.1).iloc[::-1]]):
        parameters.to_csv(folder / f"case.{number}.par.csv")
        outputs = pd.DataFrame(
            parameters.to_numpy() @ toy.matrix.T, parameters.index, toy.obs.index
        )
        outputs.sort_index().drop(index="004").to_csv(folder / f"case.{number}.obs.csv")
    return prior


def test_the_output_of_pestpp_ies_gives_a_posterior_with_no_run(toy, tmp_path):
    write_iterations(toy, tmp_path / "elsewhere")
    prior = toy.supply_prior(3000)
    screen = toy.write().cli(
        "case.pst", "--reuse", tmp_path / "elsewhere", "--budget", 0, "--reals", 300
    )
    assert "22 reused" in screen
    assert toy.launches == []
    assert_posterior(toy.result("1.par"), *toy.exact(prior=np.cov(prior.T)))
    assert not (toy.folder / "case_kldnn.1.obs.csv").exists()


def test_a_restart_skips_the_prior_runs(toy):
    write_iterations(toy, toy.folder)
    toy.options["ies_restart_obs_en"] = "case.0.obs.csv"
    result = toy.write().run(budget=30)
    assert (result.runs["reused"], len(toy.launches)) == (11, 30)
    assert toy.result("phi.actual")["total_runs"].iloc[0] == 1
    assert result.phi.median() < 20


def test_phi_factors_apply_when_no_run_at_hand_is_of_this_prior(toy):
    write_iterations(toy, toy.folder)
    del toy.options["ies_par_en"]
    toy.obs["obgnme"] = ["head"] * 3 + ["flow"] * 3 + ["future"]
    toy.options["ies_phi_factor_file"] = toy.put(
        "factors.csv", "head,0.99\nflow,0.01\nspare,1\n"
    ).name
    toy.write().run(budget=0, reuse=True)
    weights = toy.result("adjusted.obs_data")["weight"]
    assert weights["o0"] > 3 * weights["o3"]
    assert "in no group: spare" in (toy.folder / "case_kldnn.rec").read_text()


def test_a_trial_run_follows_an_edit_of_parval1(toy):
    toy.supply_prior(12)
    toy.options |= {"noptmax": 0, "ies_include_base": "false"}
    toy.write().run()
    toy.par["parval1"] = 2.0
    np.testing.assert_allclose(frame(toy.write().run().observations).iloc[0], 2 * toy.matrix.sum(1))


def test_going_back_to_earlier_weights_or_to_another_prior_uses_every_run(toy):
    toy.supply_prior(60, "other.csv")
    toy.supply_prior(50)
    toy.write().run(budget=10)
    toy.obs["weight"] *= 2
    toy.write().run(budget=30)
    toy.obs["weight"] /= 2
    for prior in ("prior.csv", "other.csv"):
        toy.options["ies_par_en"] = prior
        toy.write().run(budget=30)
        log = (toy.folder / "case_kldnn.log").read_text()
        assert log.rpartition("Trained on ")[2].startswith("30 runs")
    assert len(toy.launches) == 30


def test_a_finished_round_is_loaded_and_not_judged_again(toy, monkeypatch):
    toy.hook = CURVED
    first = toy.write().run(budget=30, surrogate="kernel")
    judged, judge = [], Auto.judge
    monkeypatch.setattr(Auto, "judge", lambda *given: judged.append(1) or judge(*given))
    again = toy.run(budget=30, surrogate="kernel")
    assert not judged
    max(toy.folder.glob("*.store/rounds/*/*.decision.npz")).unlink()
    judged_anew = toy.run(budget=30, surrogate="kernel")
    assert len(judged) == 1
    for result in (again, judged_anew):
        pd.testing.assert_frame_equal(frame(result.parameters), frame(first.parameters))


def test_an_edit_of_the_prior_of_one_parameter_in_ten_thousand_starts_another_job(tmp_path):
    names = [f"p{n:05d}" for n in range(10_002)]
    pst = pyemu.Pst.from_par_obs_names(names, ["head"])
    table = pst.parameter_data
    table[["partrans", "parval1", "parlbnd", "parubnd"]] = "none", 0.0, -20.0, 20.0
    pst.observation_data["obsval"], pst.pestpp_options["ies_num_reals"] = 0.0, 6

    def posterior_of_the_second(mean, sd):
        table["standard_deviation"] = 1.0
        table.loc[names[1], ["parval1", "standard_deviation"]] = mean, sd
        settings = {"budget": 8, "reals": 6, "surrogate": "kernel", "path": tmp_path / "case.pst"}
        result = pestpp_surrogate.run(pst, model=lambda values: [values.iloc[0]], **settings)
        return frame(result.parameters)[names[1]]

    assert abs(posterior_of_the_second(0.0, 1.0).mean()) < 2
    assert posterior_of_the_second(5.0, 0.1).median() == pytest.approx(5.0, abs=0.3)


@pytest.mark.parametrize("column", ["time", "x"])
def test_other_times_or_places_start_another_job_and_another_spelling_does_not(toy, column):
    def jobs():
        toy.write().run_function(budget=20, surrogate="kernel")
        return len(list(toy.folder.glob("*.store/rounds/*")))

    toy.obs[["time", "x", "y"]] = np.arange(21.0).reshape(7, 3)
    assert jobs() == 1
    toy.obs = toy.obs.rename(columns={"y": "northing"})
    assert jobs() == 1
    toy.obs.loc["o1", column] += 100
    assert jobs() == 2
