"""A real Dask scheduler and real worker processes, all on loopback."""

import os
import sys
import threading
import zlib
from pathlib import Path

import distributed
import numpy as np
import pytest
from runs.launching import (
    assert_right,
    hang_once,
    launch,
    log_of,
    pid_of,
    posix_only,
    run_batch,
    session,
    stored,
    wait_for_end,
)
from toy import edit, is_running, wait_until

from pestpp_surrogate import InputError, SurrogateError
from pestpp_surrogate.runs.launchers.dask import batch_system, launcher, worker
from pestpp_surrogate.runs.model_run.watchdog import kill_tree
from pestpp_surrogate.runs.scheduling import overdue, waiting

NO_PAGE = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def cluster():
    """Its own workers, if the test asks for any, are threads of this process."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, scheduler_kwargs=quiet, **options
    ) as found:
        yield found


@pytest.mark.slow
def test_the_run_of_a_worker_that_dies_is_logged_counted_and_made_again(
    toy, cluster, spawn, tmp_path
):
    def start(name):
        words = ["worker", cluster.scheduler_address, "--host", "127.0.0.1", *NO_PAGE, "--no-nanny"]
        words += ["--nthreads", 2, "--local-directory", tmp_path / name]
        return spawn(sys.executable, "-m", "dask", *words, cwd=tmp_path)

    def replace_worker():
        hung = pid_of(toy, "3")
        wait_until(lambda: log_of(toy) and len(list(toy.folder.glob("*.store/runs/*.npz"))) == 5)
        doomed.kill()
        wait_for_end(hung)
        start("two")

    toy.hook, doomed = hang_once(toy, "3"), start("one")
    threading.Thread(target=replace_worker, daemon=True).start()
    assert_right(toy, launch(toy, 6, scheduler=cluster.scheduler_address))
    store = stored(toy)
    assert (store.launches(), store.lost(), len(toy.launches)) == (6, 1, 7)
    assert "Realization 3 is launched again: Dask worker" in log_of(toy)
    assert not list(tmp_path.glob("two/**/model-*"))
    with distributed.Client(cluster, set_as_default=False) as client:
        assert list(client.run(lambda: "tensorflow" in __import__("sys").modules).values()) == [0]


@pytest.fixture
def unshared(monkeypatch):
    """As if the workers could not see the user's folder. Gives the sizes of the pieces sent."""
    sizes, pieces = [], worker.pieces

    def measured(folder):
        for piece in pieces(folder):
            sizes.append(sum(len(zlib.decompress(data)) for _, data in piece))
            yield piece

    monkeypatch.setattr(Path, "touch", lambda *_: None)
    monkeypatch.setattr(worker, "PIECE_BYTES", 10_000)
    monkeypatch.setattr(worker, "pieces", measured)
    return sizes


@pytest.mark.slow
@posix_only
def test_the_folder_travels_in_pieces_with_its_links_and_permissions(toy, cluster, unshared):
    data = np.random.default_rng(0).bytes(45_000)
    (toy.folder / "grid.bin").write_bytes(data)
    (toy.folder / "link").symlink_to("model.in")
    toy.put("empty", ""), toy.put("../beside.txt", "")
    toy.put("run.sh", "#!/bin/sh\ncat ../beside.txt empty link && python -S model.py").chmod(0o755)
    toy.commands = ["./run.sh"]
    toy.hook = (
        f"import zlib; assert zlib.crc32(open('grid.bin', 'rb').read()) == {zlib.crc32(data)}"
    )
    cluster.scale(2)
    assert_right(toy, launch(toy, 4, scheduler=cluster.scheduler_address))
    assert max(unshared) == 10_000


@pytest.mark.slow
def test_a_worker_that_cannot_take_the_model_is_retired(toy, cluster, monkeypatch):
    cluster.scale(2)
    cluster.wait_for_workers(2)
    for name, found in cluster.workers.items():
        if name == 0:
            found.local_directory = str(toy.folder / "model.py")
    assert_right(toy, launch(toy, 4, scheduler=cluster.scheduler_address))
    assert log_of(toy).count("gets no more runs") == 1
    monkeypatch.setattr(waiting, "_GRACE_SECONDS", 0.5)
    toy.commands = ["modflow-of-the-future"]
    with pytest.raises(SurrogateError, match=r"(?s)no worker can run the model.*of-the-future"):
        launch(toy, 4, scheduler=cluster.scheduler_address, model_changed="restart")
    assert not list(toy.folder.glob("*.store/runs/*")) + list(toy.folder.glob("*.store/extra/*"))


@pytest.mark.slow
def test_a_worker_whose_runs_fail_is_set_aside(toy, cluster, tmp_path):
    cluster.scale(2)
    cluster.wait_for_workers(2)
    cluster.workers[0].local_directory = str(tmp_path / "lacks a library")
    toy.hook = "if 'lacks a library' in os.getcwd(): sys.exit(127)"
    with session(toy, scheduler=cluster.scheduler_address) as manager:
        wait_until(lambda: [worker.free for worker in manager.connect().workers()] == [1, 1])
        assert_right(toy, run_batch(manager, toy, 8))
    assert f"Set aside Dask worker {cluster.workers[0].address}: it fails" in log_of(toy)
    assert stored(toy).launches() == 8


@pytest.mark.slow
@pytest.mark.parametrize("step", ["prepare", "receive"])
def test_a_worker_that_freezes_while_it_gets_the_model_holds_up_no_other(
    toy, cluster, unshared, monkeypatch, step
):
    def freezing(function, *arguments, workers, **options):
        if function.__name__ == step and frozen.address in workers:
            frozen.periodic_callbacks["heartbeat"].stop()
            thaw.wait()
        return run(client(), function, *arguments, workers=workers, **options)

    def client():
        return manager.connect()._client

    cluster.scale(2)
    cluster.wait_for_workers(2)
    frozen, thaw, run = cluster.workers[0], threading.Event(), distributed.Client.run
    monkeypatch.setattr(launcher, "_SILENCE_SECONDS", 1.5)
    monkeypatch.setattr(distributed.Client, "run", staticmethod(freezing))
    try:
        with session(toy, scheduler=cluster.scheduler_address) as manager:
            assert_right(toy, run_batch(manager, toy, 2))
    finally:
        thaw.set()


@pytest.mark.slow
def test_a_worker_that_copies_the_model_after_an_edit_is_refused(toy, cluster, monkeypatch):
    monkeypatch.setattr(waiting, "_GRACE_SECONDS", 0.3)
    launch(toy, 1)
    cluster.scale(1)
    with session(toy, scheduler=cluster.scheduler_address) as manager:
        edit(toy, "a * b for", "2 * a * b for", "model.py")
        with pytest.raises(SurrogateError, match=r"differs from ours in model\.py"):
            run_batch(manager, toy, 2)


@pytest.mark.slow
def test_an_overdue_run_is_killed_on_its_worker(toy, cluster, monkeypatch):
    monkeypatch.setattr(overdue, "_QUICK_MODEL_LIMIT_SECONDS", 2.0)
    toy.options["overdue_giveup_fac"], toy.hook = 3, hang_once(toy, "1")
    cluster.scale(1)
    with session(toy, scheduler=cluster.scheduler_address) as manager:
        assert_right(toy, run_batch(manager, toy, 3), failed=[1])
        wait_for_end(pid_of(toy, "1"))


@pytest.fixture
def batch_commands(tmp_path, monkeypatch):
    """Stand-ins for a batch system's commands. The jobs listed in `pids` end with the test."""
    folder = tmp_path / "commands"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")

    def write(**bodies):
        for name, body in bodies.items():
            (folder / name).write_text(f'#!/bin/bash\ncd "{folder}"\n{body}\n')
            (folder / name).chmod(0o755)
        return folder

    yield write
    for pid in (folder / "pids").read_text().split() if (folder / "pids").exists() else ():
        if is_running(int(pid)):
            kill_tree(int(pid))


def submitted(kind="slurm", jobs=1, **options):
    limit = {"disk": "1GB"} if kind == "htcondor" else {"walltime": "01:00:00"}
    options = {"cores": 1, "memory": "2GB", "nanny": False, **limit, **options}
    return {"cluster": {"kind": kind, "jobs": jobs, "options": options}}


RUN_JOB = 'grep "dask_worker" "$1" > job; bash -c "exec $(cat job)" &>/dev/null </dev/null &\n'
RUN_JOB += "echo $! | tee -a pids"


@pytest.mark.slow
@posix_only
def test_a_job_that_expires_is_submitted_again_with_tls_and_no_status_page(
    toy, batch_commands, monkeypatch
):
    def expire():
        pid_of(toy, "1")
        kill_tree(int((folder / "pids").read_text()))

    monkeypatch.setattr(batch_system, "_RESTART_SECONDS", 0.2)
    folder = batch_commands(sbatch=RUN_JOB, scancel='echo "$1" >> cancelled')
    toy.hook = hang_once(toy, "1")
    threading.Thread(target=expire, daemon=True).start()
    settings = submitted(security=True, worker_extra_args=["--resources", "licence=1"])
    assert_right(toy, launch(toy, 3, **settings))
    assert (folder / "cancelled").read_text() == (folder / "pids").read_text()
    assert "Another takes its place" in log_of(toy)
    job = (folder / "job").read_text()
    assert all(part in job for part in ("tls://127.0.0.1:", " ".join(NO_PAGE), "licence=1"))


@posix_only
@pytest.mark.parametrize(
    ("kind", "commands", "directive"),
    [
        ("slurm", {"sbatch": "echo 7", "squeue": "", "scancel": ""}, "#SBATCH -t 01:00:00"),
        ("pbs", {"qsub": "echo 7.a", "qstat": "echo Unknown Job", "qdel": ""}, "walltime=01:00:00"),
        (
            "htcondor",
            {"condor_submit": "echo submitted to cluster 7.", "condor_q": "", "condor_rm": ""},
            "RequestDisk",
        ),
    ],
)
@pytest.mark.slow
def test_jobs_that_never_start_a_worker_are_replaced_only_so_often(
    toy, batch_commands, monkeypatch, kind, commands, directive
):
    monkeypatch.setattr(batch_system, "_QUERY_SECONDS", 0.0)
    submit = next(iter(commands))
    folder = batch_commands(**commands | {submit: f'cat "$1" >> scripts; {commands[submit]}'})
    with pytest.raises(SurrogateError, match=r"3 batch jobs ended.*never reached the scheduler"):
        launch(toy, 2, **submitted(kind))
    assert (folder / "scripts").read_text().count(directive) == 3


@posix_only
def test_a_rejected_job_ends_ours_with_the_batch_systems_words(toy, batch_commands):
    batch_commands(sbatch="echo 'sbatch: error: invalid partition' >&2; exit 1")
    with pytest.raises(
        SurrogateError, match="did not take a job: sbatch: error: invalid partition"
    ):
        launch(toy, 2, **submitted())


def test_a_missing_walltime_or_batch_system_or_a_clash_of_places_is_explained(toy, monkeypatch):
    with pytest.raises(InputError, match="Choose one"):
        toy.case(scheduler="tcp://127.0.0.1:1", sweep="wait")
    with pytest.raises(InputError, match="no walltime"):
        toy.case(**submitted(walltime=""))
    toy.case(**submitted(walltime="", job_extra_directives=["--time=2:00:00"]))
    monkeypatch.setenv("PATH", "")
    with pytest.raises(SurrogateError, match="no 'sbatch'"):
        launch(toy, 1, **submitted())
