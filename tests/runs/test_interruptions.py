"""However a job is ended, no finished run is lost and no process is left."""

import errno
import os
import signal

import pandas as pd
import pytest
from runs.launching import launch, posix_only, wait_for_end
from toy import CURVED, Toy, frame, wait_until

from pestpp_surrogate import InputError, SurrogateError
from pestpp_surrogate.errors import Stopped
from pestpp_surrogate.pest.result_sets import is_unfinished

JOB = {"budget": 60, "surrogate": "kernel"}


def gated(folder, after, **options):
    """Once `after` runs have started, the rest hang for as long as the gate file exists."""
    toy = Toy(folder)
    toy.options |= options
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
    return frame(toy.write().run(**JOB).parameters), len(toy.launches)


def ended_by(name, toy, gate, ours, after, *words):
    """Starts a job, signals it once a run hangs, and returns its exit status."""
    job = ours("case.pst", "--workers", 1, *words, cwd=toy.folder)
    wait_until(lambda: len(toy.launches) > after)
    with pytest.raises(SurrogateError, match="already running"):
        toy.run()
    job.send_signal(getattr(signal, name))
    assert "Traceback" not in job.communicate(timeout=120)[0]
    wait_for_end(int(toy.tally.read_text().split()[-1]))
    gate.unlink()
    return job.returncode


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_an_interrupted_job_repeats_only_the_run_that_was_cut_short(tmp_path, ours, name):
    toy, gate = gated(tmp_path / "case", 5, noptmax=-1)
    assert ended_by(name, toy, gate, ours, 5) == 130
    assert (toy.run().runs["spent"], len(toy.launches)) == (12, 12 + 1)


@pytest.mark.slow
@posix_only
def test_a_job_that_is_killed_resumes_to_the_same_posterior(tmp_path, unbroken, ours):
    posterior, launches = unbroken
    toy, gate = gated(tmp_path / "case", launches - 5)
    words = [f"--{key}={value}" for key, value in JOB.items()]
    assert ended_by("SIGKILL", toy, gate, ours, launches - 5, *words) == -9
    pd.testing.assert_frame_equal(frame(toy.run(**JOB).parameters), posterior, check_exact=True)
    assert len(toy.launches) == launches + 1


@pytest.mark.parametrize("code", ["1", "2"])
def test_pest_stp_stops_the_job(tmp_path, code, meanwhile):
    def stop():
        wait_until(lambda: len(toy.launches) > 3)
        toy.put("pest.stp", f"{code}\n")
        if code == "2":
            gate.unlink()

    toy, gate = gated(tmp_path / "case", 3)
    meanwhile(stop)
    with pytest.raises(Stopped, match="Stopped by"):
        launch(toy, 9)
    assert is_unfinished(toy.path)
    with pytest.raises(InputError, match=r"pest\.stp"):
        toy.case()
    (toy.folder / "pest.stp").unlink()
    assert toy.case().simulator.open_store().launches() == {"1": 3, "2": 4}[code]


@pytest.mark.slow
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
        toy.write().run(**JOB, workers=1)
    assert not list(toy.folder.rglob("*.partial"))
    pd.testing.assert_frame_equal(frame(toy.run(**JOB).parameters), unbroken[0], check_exact=True)
    assert len(toy.launches) == unbroken[1]
