"""No finished run is repeated or lost."""

import numpy as np
import pandas as pd
import pytest
from toy import CURVED, assert_posterior, frame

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
