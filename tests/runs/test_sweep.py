"""Runs through pestpp-swp: the real one where it is on PATH, and the user's own sweep."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from runs.launching import (
    assert_right,
    launch,
    log_of,
    stored,
    wait_for_end,
)
from toy import wait_until

from pestpp_surrogate import InputError, SurrogateError
from pestpp_surrogate.errors import Stopped
from pestpp_surrogate.pest.binary import write_dense
from pestpp_surrogate.runs.launchers.sweep import launcher, sweep_output
from pestpp_surrogate.runs.scheduling import overdue

SWEEP = {"sweep": "pestpp-swp case.pst"}
needs_swp = pytest.mark.skipif(not shutil.which("pestpp-swp"), reason="no pestpp-swp on PATH")
STAND_IN = """import sys
header, *rows = [line.strip().split(",") for line in open("sweep_in.csv")]
lines = ["run_id,input_run_id,failed_flag,o0,o1,o2,o3,o4,o5,forecast"]
lines += [f"0,{{row[0]}},0" + ",{value}" * 7 for row in rows]
open({output!r}, "w").write("\\n".join(lines) + "\\n")
"""


def stand_in(toy, value, output="sweep_out.csv"):
    toy.put("swp.py", STAND_IN.format(value=value, output=output))
    return {"sweep": "python -S swp.py"}


@pytest.mark.slow
@needs_swp
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"save_dense": True, "max_run_fail": 2},
        {"save_dense": True, "sweep_obs_csv": "o/my.csv"},
    ],
)
def test_the_real_pestpp_swp_gives_the_local_runs_and_hides_no_retry(toy, options):
    toy.options |= options
    toy.par["scale"], toy.par["offset"] = 2.0, 0.5
    toy.put("../beside.txt", ""), toy.put("../other.txt", "")
    toy.hook = "if label == '' and x[0] < -0.5: sys.exit(1)\n" + "open('../beside.txt')" * bool(
        options
    )
    assert_right(toy, launch(toy, 4, **SWEEP), failed=[1, 2, 3])
    assert stored(toy).launches() == len(toy.launches) == 1 + 3 * options.get("max_run_fail", 1)
    assert not (toy.folder / "case.rec").exists()
    assert not [path for path in toy.folder.rglob("*") if path.is_symlink()]


def third_launch_waits(toy, condition):
    toy.hook = f"while len(open({str(toy.tally)!r}).readlines()) == 3 and {condition}:\n"
    toy.hook += "    time.sleep(0.05)"


@pytest.mark.slow
@needs_swp
def test_a_stopped_sweep_loses_no_finished_run(toy, meanwhile):
    def stop():
        wait_until(lambda: len(toy.launches) == 3)
        toy.put("pest.stp", "1")

    third_launch_waits(toy, "True")
    meanwhile(stop)
    with pytest.raises(Stopped):
        launch(toy, 4, **SWEEP)
    (toy.folder / "pest.stp").unlink()
    assert stored(toy).launches() == 2
    assert_right(toy, launch(toy, 4, **SWEEP))
    assert len(toy.launches) == 4 + 1


@pytest.mark.slow
@needs_swp
def test_an_overdue_run_of_a_serial_sweep_is_named_and_killed(toy, monkeypatch):
    monkeypatch.setattr(overdue, "_UNTIMED_WARNING_SECONDS", 0.5)
    monkeypatch.setattr(overdue, "_FIRST_WARNING_SECONDS", 0.5)
    toy.options["overdue_giveup_minutes"] = 0.04
    third_launch_waits(toy, "True")
    assert_right(toy, launch(toy, 4, **SWEEP), failed=[2])
    wait_for_end(int(toy.tally.read_text().splitlines()[2].split()[1]))
    assert "Realization 2 is overdue" in log_of(toy)
    assert len(toy.launches) == 4


def test_the_output_of_an_earlier_model_is_never_taken_for_new_runs(toy):
    toy.put("wells.txt", "")
    assert launch(toy, 2, **stand_in(toy, 1))[0].outputs[0] == 1
    (toy.folder / "wells.txt").unlink()
    assert launch(toy, 2, **stand_in(toy, 2), model_changed="restart")[0].outputs[0] == 2
    assert not (toy.folder / "case_kldnn.sweep" / "wells.txt").exists()
    shutil.rmtree(toy.folder / "case_kldnn.store")
    toy.put("case_kldnn.sweep/sweep_out.csv", "run_id,input_run_id,failed_flag,other\n0,r,0,1\n")
    assert launch(toy, 2, **stand_in(toy, 3))[0].outputs[0] == 3


def test_a_stated_output_file_wins_over_save_dense_and_stays_inside(toy):
    toy.options |= {"save_dense": True, "sweep_output_file": "mine.csv"}
    assert launch(toy, 2, **stand_in(toy, 1, "mine.csv"))[1].outputs[0] == 1
    toy.options["sweep_output_file"] = "../obs.csv"
    with pytest.raises(InputError, match="outside the folder"):
        toy.write().case(sweep="wait")


@pytest.mark.parametrize(
    ("text", "changed"),
    [
        ("* model output\na b\r\n", "* model output\na b\n++max_run_fail(1)\n"),
        ("++a(3) ++MAX_RUN_FAIL( 3)\n", "++a(3) ++MAX_RUN_FAIL( 1)\n"),
        (
            "* control data keyword\r\n# max_run_fail 2\r\n",
            "* control data keyword\r\nmax_run_fail 1\r\n# max_run_fail 2\r\n",
        ),
    ],
)
def test_the_sweeps_control_file_allows_no_retry(text, changed):
    assert launcher.without_retries(text.encode()) == changed.encode()


@given(st.integers(0, 100))
def test_a_binary_output_that_is_cut_anywhere_gives_its_whole_rows(length):
    write_dense(stream := io.BytesIO(), ["R1", "R2"], ["B", "A"], np.array([[2.0, 1], [4, 3]]))
    found = sweep_output._read_dense(stream.getvalue()[:length], pd.Index(["a", "b"]))
    whole = [("r1", [1, 2]), ("r2", [3, 4])][: (length >= 44) + (length >= 66)]
    assert [(name, row.tolist()) for name, row in found.items()] == whole


def test_a_long_silence_of_the_users_sweep_is_named(toy, meanwhile, monkeypatch):
    def sweep():
        wait_until((folder / "sweep_in.csv").exists)
        first, second = pd.read_csv(folder / "sweep_in.csv", index_col=0).index
        text = f"run_id,input_run_id,failed_flag,{','.join(toy.obs.index)}\n0,{first},0" + ",1" * 7
        (folder / "sweep_out.csv").write_text(f"{text}\n")
        try:
            wait_until(lambda: "The sweep is overdue" in log_of(toy), 30)
        finally:
            (folder / "sweep_out.csv").write_text(f"{text}\n1,{second},1\n")

    monkeypatch.setattr(launcher, "_SILENCE_SECONDS", 0.0)
    monkeypatch.setattr(launcher, "_SILENCE_FACTOR", 0.5)
    folder = toy.folder / "case_kldnn.sweep"
    meanwhile(sweep)
    assert [bool(run.failure) for run in launch(toy, 2, sweep="wait")] == [False, True]


@pytest.mark.slow
def test_the_job_waits_for_the_users_sweep_and_takes_it_as_it_grows(toy, ours):
    toy.options["noptmax"] = -1
    job = ours("case.pst", "--sweep", "wait", cwd=toy.write().folder)
    folder = toy.folder / "case_kldnn.sweep"
    wait_until((folder / "sweep_in.csv").exists)
    sets = pd.read_csv(folder / "sweep_in.csv", index_col=0)
    lines = [
        "run_id,input_run_id,failed_flag,phi,meas_phi,regul_phi," + ",".join(toy.obs.index),
        "0,stale,0,0,0,0" + ",9" * 7,
    ]
    for number, (name, row) in enumerate(sets.iterrows()):
        values = ",".join(map(str, toy.matrix @ row.to_numpy()))
        lines.append(f"{number},{name.upper()},{int(number == 4)},0,0,0,{values}")
    text = "\n".join(lines) + "\n"
    (folder / "sweep_out.csv").write_text(text[:-6])
    wait_until(lambda: len(list((toy.folder / "case_kldnn.store" / "runs").glob("*.npz"))) == 11)
    job.kill()
    job.wait()
    job = ours("case.pst", "--sweep", "wait", cwd=toy.folder)
    wait_until(lambda: (toy.folder / "case_kldnn.log").read_text().count("Waiting") == 2)
    assert (folder / "sweep_out.csv").read_text() == text[:-6]
    (folder / "sweep_out.csv").write_text(text)
    assert "(1 failed)" in job.communicate(timeout=120)[0]
    outputs = toy.result("0.obs")
    assert len(outputs) == 11
    assert (
        abs(
            outputs.to_numpy() - toy.result("0.par").loc[outputs.index].to_numpy() @ toy.matrix.T
        ).max()
        < 1e-12
    )


def test_a_sweep_that_ends_early_is_an_error(toy):
    with pytest.raises(SurrogateError, match="12 runs missing"):
        launch(toy, 12, sweep="python -c pass")
