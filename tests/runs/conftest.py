import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from runs.launching import free_port, log_of
from runs.scripted import Scripted
from toy import wait_until

from pestpp_surrogate.runs.launchers.panther import master, peer
from pestpp_surrogate.runs.model_run.watchdog import kill_tree
from pestpp_surrogate.runs.scheduling import overdue


@pytest.fixture(autouse=True)
def _children_hear_ctrl_c():
    """A shell starts background jobs with SIGINT ignored, and their children inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def spawn():
    """Starts processes that end with the test, however that ends."""
    started = []

    def start(*words, cwd):
        command = [str(word) for word in words]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        started.append(subprocess.Popen(command, cwd=cwd, text=True, **streams))
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            kill_tree(process.pid)
        process.stdout.close()
        process.wait()


@pytest.fixture
def ours(spawn):
    return lambda *words, cwd: spawn(sys.executable, "-m", "pestpp_surrogate", *words, cwd=cwd)


@pytest.fixture
def meanwhile():
    """Calls a function in another thread, while the test's own makes runs. Its errors count."""
    with ThreadPoolExecutor(32) as threads:
        futures = []
        yield lambda function: futures.append(threads.submit(function)) or futures[-1]
    for future in futures:
        future.result()


@pytest.fixture
def here(toy, monkeypatch):
    """The settings of a master on loopback. A busy test machine must not make runs overdue."""
    monkeypatch.setattr(master, "_RETRY_SECONDS", 0.0)
    monkeypatch.setattr(master, "_FIRST_AGENT_SECONDS", 0.0)
    toy.options |= {"overdue_giveup_fac": 1000, "panther_poll_interval": 1}
    return {"port": free_port(), "listen": "127.0.0.1"}


@pytest.fixture
def agent(toy, here, spawn, ours, tmp_path):
    def start(kind="ours", folder=None):
        name = f"agent-{len(list(tmp_path.glob('agent-*')))}"
        ignored = shutil.ignore_patterns("*_kldnn*")
        folder = folder or shutil.copytree(toy.folder, tmp_path / name, ignore=ignored)
        words = ["case.pst", "/H", f"127.0.0.1:{here['port']}"]
        return (
            ours(*words, cwd=folder) if kind == "ours" else spawn("pestpp-ies", *words, cwd=folder)
        )

    return start


@pytest.fixture
def crowd(toy, here, meanwhile, monkeypatch):
    """Starts scripted agents, each with its own deed. A run is late after a moment."""
    monkeypatch.setattr(overdue, "_QUICK_MODEL_LIMIT_SECONDS", 0.2)
    monkeypatch.setattr(peer, "_BUSY_PING_SECONDS", 0.02)
    monkeypatch.setattr(master, "_TICK_SECONDS", 0.02)
    toy.options["overdue_giveup_fac"] = 10**6

    def start(**deeds):
        joined = log_of(toy).count("has joined") + len(deeds)
        for name, deed in deeds.items():
            meanwhile(
                partial(
                    Scripted(here).join(name, getattr(deed, "environment", "")).serve, toy, deed
                )
            )
        wait_until(lambda: log_of(toy).count("has joined") == joined)

    return start
