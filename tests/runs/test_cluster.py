"""A real Dask scheduler and real worker processes, all on loopback."""

import json
import os
import subprocess
import sys

import distributed
import pandas as pd
import pytest
from toy import CURVED, Toy, frame, is_running, wait_until

from pestpp_surrogate import InputError, SurrogateError
from pestpp_surrogate.runs.cluster import start_batch_cluster
from pestpp_surrogate.settings import ClusterSettings

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def start(tmp_path):
    started = []

    def dask(*words):
        command = [sys.executable, "-m", "dask", *map(str, words), *LOOPBACK]
        started.append(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))
        return started[-1]

    yield dask
    for process in started:
        process.kill()
        process.wait()


def test_workers_that_die_or_join_change_nothing(tmp_path, start):
    gate = tmp_path / "gate"
    toys = [Toy(tmp_path / name) for name in ("local", "remote")]
    for toy in toys:
        toy.hook = CURVED + "assert 'remote' not in os.getcwd().split(os.sep)\n"
    local, remote = toys
    remote.hook += f"while label == '5' and os.path.exists({str(gate)!r}): time.sleep(0.05)"
    gate.touch()
    expected = frame(local.write().run(budget=45).parameters)

    card = tmp_path / "scheduler.json"
    start("scheduler", "--port", 0, "--scheduler-file", card)
    wait_until(lambda: card.exists() and card.read_text().strip().endswith("}"))
    address = json.loads(card.read_text())["address"]
    doomed = start(
        "worker", address, "--nthreads", 2, "--no-nanny", "--local-directory", tmp_path / "one"
    )
    job = remote.write().start("case.pst", "--budget", 45, "--scheduler", address)
    stored = remote.folder / "case_kldnn.store" / "runs"
    wait_until(lambda: len(list(stored.glob("*.npz"))) == 11)
    hung = int(remote.tally.read_text().split("\n5 ")[1].split()[0])
    doomed.kill()
    wait_until(lambda: not is_running(hung))
    gate.unlink()
    start("worker", address, "--nthreads", 2, "--no-nanny", "--local-directory", tmp_path / "two")
    screen = job.communicate(timeout=300)[0]
    assert job.returncode == 0, screen

    posterior = remote.result(f"{remote.result('phi.actual').index[-1]}.par")
    pd.testing.assert_frame_equal(posterior, expected, check_exact=True, check_names=False)
    assert len(remote.launches) == 45 + 1
    with distributed.Client(address) as client:
        assert list(client.run(lambda: "tensorflow" in __import__("sys").modules).values()) == [
            False
        ]


@pytest.mark.skipif(sys.platform == "win32", reason="batch systems are POSIX")
@pytest.mark.parametrize(
    ("kind", "submit", "cancel"), [("slurm", "sbatch", "scancel"), ("pbs", "qsub", "qdel")]
)
def test_the_job_submits_its_own_workers(toy, tmp_path, monkeypatch, kind, submit, cancel):
    """The batch system is a stand-in that runs each job script on this machine."""
    scripts = {
        submit: 'cp "$1" "$0.job"; bash "$0.job" >/dev/null 2>&1 </dev/null & echo $!',
        cancel: 'pkill -P "$1"; true',
    }
    for name, body in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    toy.options["noptmax"] = -1
    toy.put(
        "case_kldnn.toml",
        f'[cluster]\nkind = "{kind}"\njobs = 1\n'
        '[cluster.options]\ncores = 2\nmemory = "2GB"\nnanny = false\n',
    )
    toy.write().cli("case.pst")
    assert len(toy.result("0.obs")) == 12
    assert "tcp://127.0.0.1:" in (tmp_path / f"{submit}.job").read_text()


def test_a_missing_batch_system_or_a_clash_of_places_is_explained(toy, monkeypatch):
    with pytest.raises(InputError, match="Choose one"):
        toy.case(scheduler="tcp://127.0.0.1:1", sweep="wait")
    monkeypatch.setenv("PATH", "")
    with pytest.raises(SurrogateError, match="no 'sbatch'"):
        start_batch_cluster(ClusterSettings(kind="slurm", jobs=1))
