"""No finished run is repeated or lost."""

import errno
import os
import shutil
import signal
import sys
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from toy import CURVED, Toy, assert_posterior, frame, is_running, wait_until

from pestpp_surrogate import InputError, SurrogateError
from pestpp_surrogate.pest.folder import is_unfinished


def gated(folder, after):
    """Once `after` runs have started, the rest hang for as long as the gate file exists."""
    toy = Toy(folder)
    gate = folder.parent / "gate"
    toy.hook = CURVED + (
        f"while os.path.exists({str(gate)!r}) and "
        f"len(open({str(toy.tally)!r}).readlines()) > {after}:\n"
        "    time.sleep(0.05)"
    )
    gate.touch()
    return toy.write(), gate


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    toy = Toy(tmp_path_factory.mktemp("unbroken") / "case")
    toy.hook = CURVED
    return frame(toy.write().run(budget=60).parameters)


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
@pytest.mark.parametrize(
    ("name", "after", "status"), [("SIGINT", 5, 130), ("SIGTERM", 5, 130), ("SIGKILL", 48, -9)]
)
def test_a_job_that_is_ended_resumes_to_the_same_posterior(tmp_path, unbroken, name, after, status):
    toy, gate = gated(tmp_path / "case", after)
    job = toy.start("case.pst", "--budget", 60, "--workers", 1)
    wait_until(lambda: len(toy.launches) > after)
    with pytest.raises(SurrogateError, match="already running"):
        toy.run(budget=60)
    job.send_signal(getattr(signal, name))
    assert "Traceback" not in job.communicate()[0]
    assert job.returncode == status
    wait_until(lambda: not is_running(int(toy.tally.read_text().split()[-1])))
    gate.unlink()
    pd.testing.assert_frame_equal(frame(toy.run(budget=60).parameters), unbroken, check_exact=True)
    assert len(toy.launches) == 60 + 1  # The one that was killed had not finished.


@pytest.mark.parametrize("code", ["1", "2"])
def test_pest_stp_stops_the_job(tmp_path, code):
    toy, gate = gated(tmp_path / "case", 3)
    job = toy.start("case.pst", "--budget", 60, "--workers", 1)
    wait_until(lambda: len(toy.launches) > 3)
    toy.put("pest.stp", f"{code}\n")
    if code == "2":
        gate.unlink()
    assert "Stopped by" in job.communicate()[0]
    assert is_unfinished(toy.path)
    with pytest.raises(InputError, match=r"pest\.stp"):
        toy.case()
    (toy.folder / "pest.stp").unlink()
    assert toy.case().simulator.open_store().launches() == {"1": 3, "2": 4}[code]


@pytest.mark.parametrize("writes", [10, 62])
def test_a_full_disk_leaves_whole_files_and_the_job_resumes(
    tmp_path, monkeypatch, unbroken, writes
):
    toy = Toy(tmp_path / "case")
    toy.hook = CURVED
    calls, fsync = iter(range(10**6)), os.fsync

    def filling(descriptor):
        if next(calls) >= writes and (toy.folder / "case_kldnn.store" / "work").exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", filling)
        toy.write().run(budget=60, workers=1)
    assert not list(toy.folder.rglob("*.partial"))
    pd.testing.assert_frame_equal(frame(toy.run(budget=60).parameters), unbroken, check_exact=True)
    assert len(toy.launches) == 60


def test_a_run_that_fails_on_a_full_disk_is_not_held_against_its_parameters(toy, monkeypatch):
    toy.hook = "if label == '2': sys.exit(1)"
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(0))
    with pytest.raises(SurrogateError, match="disk is full"):
        toy.write().run(workers=1)
    assert toy.case().simulator.open_store().failures() == 0


def test_repeating_costs_nothing_and_a_larger_budget_continues(toy):
    toy.hook = CURVED
    first = toy.write().run(budget=45)
    (toy.folder / "case_kldnn.store" / "runs" / "cut.npz.partial").write_bytes(b"half a file")
    toy.put("notes.txt", "a new file is no change of the model")
    pd.testing.assert_frame_equal(frame(toy.run(budget=45).parameters), frame(first.parameters))
    assert len(toy.launches) == 45
    before = toy.result("phi.actual")
    assert toy.run(budget=90).runs["launched_now"] == len(toy.launches) - 45 == 45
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


@pytest.mark.parametrize("name", ["model.py", "model.tpl", "model.ins"])
def test_a_changed_model_is_noticed_and_its_old_runs_are_kept_apart(toy, name):
    toy.options["noptmax"] = -1
    toy.write().run()
    toy.put(name, (toy.folder / name).read_text() + " ")
    with pytest.raises(InputError, match=f"has changed.*{name}"):
        toy.run()
    assert toy.run(model_changed="keep").runs["launched_now"] == 0
    toy.write()
    assert toy.run(model_changed="restart").runs["launched_now"] == 12
    assert len(list((toy.folder / "case_kldnn.store" / "old-1" / "runs").iterdir())) == 12


def test_a_changed_fixed_value_is_a_changed_model_but_the_models_own_files_are_not(toy):
    toy.par.loc["p3", "partrans"] = "fixed"
    toy.options["noptmax"], toy.hook = -1, "open('scratch.dat', 'w').write(str(x))"
    toy.put("scratch.dat", "from a run by hand")
    toy.write().run()
    toy.put("scratch.dat", "from a run of pestpp-ies")
    assert toy.run().runs["launched_now"] == 0
    toy.par.loc["p3", "parval1"] = 1.0
    with pytest.raises(InputError, match="fixed or tied"):
        toy.write().run()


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


def test_model_files_that_look_like_results_still_reach_the_workers(toy):
    for name in ("case.1.ref", "case.rst", "case.1.par.csv", "case.rec"):
        toy.put(name, "")
    assert [n for n in toy.case().simulator.files if n.startswith("case")] == [
        "case.1.ref",
        "case.pst",
        "case.rst",
    ]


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
        assert log.rpartition("Surrogate: ")[2].startswith("30 runs")
    assert len(toy.launches) == 30
