"""A job on mf6.exe, from a folder such as users have, is killed and resumed."""

import json
import shutil
import subprocess
import sys

import psutil
import pytest
from runs.launching import windows_only
from toy import wait_until

from pestpp_surrogate.freyberg_example.setup_case import build_case

JOB = [sys.executable, "-m", "pestpp_surrogate", "freyberg.pst", "--budget=40", "--workers=2"]


def finish(folder, *words):
    done = subprocess.run([*JOB, *words], cwd=folder, capture_output=True, timeout=900)
    assert done.returncode == 0, (done.stdout + done.stderr).decode(errors="replace")
    return json.loads((folder / "freyberg_kldnn.summary.json").read_text())["runs"]


def posterior(folder):
    paths = folder.glob("freyberg_kldnn.*[0-9].par.*")
    return max(paths, key=lambda path: int(path.name.split(".")[1])).read_bytes()


@windows_only
@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.usefixtures("mf6")
def test_a_killed_job_on_modflow_resumes_to_the_unbroken_posterior(tmp_path):
    unbroken = build_case(tmp_path / "unbroken", realizations=200).parent
    folder = shutil.copytree(unbroken, tmp_path / "R&D Zürich" / "模型")
    spent = finish(unbroken)["spent"]

    job = psutil.Popen(JOB, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    store = folder / "freyberg_kldnn.store" / "runs"
    wait_until(lambda: len(list(store.glob("*.npz"))) > spent // 2, 600)
    # In a virtual environment, python.exe is a launcher of the real one.
    real = [child for child in job.children() if "pestpp_surrogate" in child.cmdline()]
    for process in real or [job]:
        process.kill()
    assert job.wait() != 0
    stored = len(list(store.glob("*.npz")))

    runs = finish(folder)
    assert stored < spent
    assert (runs["spent"], runs["launched_now"]) == (spent, spent - stored)
    assert posterior(folder) == posterior(unbroken)
