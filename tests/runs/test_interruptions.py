"""However a job is ended, no finished run is lost and no process is left."""

import errno
import os
import signal
import sys

import pandas as pd
import pytest
from toy import CURVED, Toy, frame, is_running, wait_until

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
def test_a_job_that_is_ended_resumes_to_the_same_posterior(
    tmp_path, unbroken, name, after, status, ours
):
    toy, gate = gated(tmp_path / "case", after)
    job = ours("case.pst", "--budget", 60, "--workers", 1, cwd=toy.folder)
    wait_until(lambda: len(toy.launches) > after)
    with pytest.raises(SurrogateError, match="already running"):
        toy.run(budget=60)
    job.send_signal(getattr(signal, name))
    assert "Traceback" not in job.communicate(timeout=120)[0]
    assert job.returncode == status
    wait_until(lambda: not is_running(int(toy.tally.read_text().split()[-1])))
    gate.unlink()
    pd.testing.assert_frame_equal(frame(toy.run(budget=60).parameters), unbroken, check_exact=True)
    assert len(toy.launches) == 60 + 1  # The one that was killed had not finished.


@pytest.mark.parametrize("code", ["1", "2"])
def test_pest_stp_stops_the_job(tmp_path, code, ours):
    toy, gate = gated(tmp_path / "case", 3)
    job = ours("case.pst", "--budget", 60, "--workers", 1, cwd=toy.folder)
    wait_until(lambda: len(toy.launches) > 3)
    toy.put("pest.stp", f"{code}\n")
    if code == "2":
        gate.unlink()
    assert "Stopped by" in job.communicate(timeout=120)[0]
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
