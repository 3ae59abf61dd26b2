"""Masters and agents, ours and those of PEST++ and pyEMU, all on loopback."""

import socket
import struct
import sys
import threading
from concurrent.futures import wait
from functools import partial

import numpy as np
import pandas as pd
import pytest
from runs.launching import (
    assert_right,
    hang_once,
    launch,
    log_of,
    pid_of,
    rows_of,
    run_batch,
    session,
    stored,
    wait_for_end,
)
from runs.scripted import BOTH_AGENTS, Scripted
from toy import CURVED, Toy, frame, wait_until

from pestpp_surrogate import SurrogateError
from pestpp_surrogate.runs.launchers.panther import master, peer
from pestpp_surrogate.runs.launchers.panther.frames import Frame, FrameReader, Kind
from pestpp_surrogate.runs.model_run.watchdog import kill_tree
from pestpp_surrogate.runs.scheduling import overdue


@pytest.mark.slow
@pytest.mark.parametrize("kind", BOTH_AGENTS)
def test_agents_join_die_fail_stay_between_batches_and_end_with_the_job(toy, here, agent, kind):
    toy.par["scale"], toy.par["offset"] = [1, 2, 3, 4], 0.5
    toy.options["panther_transfer_on_fail"] = "model.in"
    toy.hook = hang_once(toy, "0") + "if label == '2': sys.exit('diverged')"
    toy.write()
    doomed, later = agent(kind), []

    def replace_agent():
        hung = pid_of(toy, "0")
        doomed.kill()
        if kind == "stock":
            kill_tree(hung)
        wait_for_end(hung)
        later.append(agent(kind))

    threading.Thread(target=replace_agent, daemon=True).start()
    with session(toy, **here) as manager:
        assert_right(toy, runs := run_batch(manager, toy, 3), failed=[2])
        assert_right(toy, run_batch(manager, toy, 2, iteration=1), iteration=1)
        evidence = manager.store.evidence(runs[2])
    assert later[0].wait(30) == 0
    store = stored(toy)
    assert (store.launches(), store.lost(), len(toy.launches)) == (5, 1, 6)
    assert "Realization 0 is launched again" in log_of(toy)
    assert log_of(toy).count("has joined") == 2
    (sent,) = toy.folder.glob("*.store/transfers/0-2-*/model.in")
    np.testing.assert_allclose(np.loadtxt(sent), np.loadtxt(evidence / "model.in"))
    assert ("diverged" in (evidence / "last-lines.txt").read_text()) == (kind == "ours")


@pytest.mark.slow
@pytest.mark.parametrize("kind", BOTH_AGENTS)
def test_an_overdue_run_is_killed_by_default_and_its_agent_goes_on(
    toy, here, agent, kind, monkeypatch
):
    monkeypatch.setattr(overdue, "_QUICK_MODEL_LIMIT_SECONDS", 2.0)
    del toy.options["overdue_giveup_fac"]
    toy.hook = hang_once(toy, "1")
    toy.write()
    agent(kind)
    with session(toy, **here) as manager:
        assert_right(toy, run_batch(manager, toy, 3), failed=[1])
        wait_for_end(pid_of(toy, "1"))
    assert "past overdue_giveup_fac, 2 times the mean" in log_of(toy)


PYEMU_WORKER = """import sys, time, numpy as np, pyemu
worker = pyemu.os_utils.PyPestWorker("case.pst", "127.0.0.1", {port}, timeout=0.02, verbose=False)
while (values := worker.get_parameters()) is not None:
    time.sleep(1.6 * ("realization:1" in worker.net_pack.desc))  # Long enough for a ping.
    worker.send_observations(np.array({matrix}) @ values.to_numpy())
"""


@pytest.mark.slow
def test_pyemus_worker_is_served(toy, here, spawn):
    toy.put("worker.py", PYEMU_WORKER.format(port=here["port"], matrix=toy.matrix.tolist()))
    worker = spawn(sys.executable, "worker.py", cwd=toy.write().folder)
    assert_right(toy, launch(toy, 4, **here, ignore=["pypestworker*"]))
    assert worker.wait(30) == 0


def oversized(bad, _):
    bad.socket.sendall(bytes([1, 3, 5, 7, 9]) + struct.pack("<q", 2**40))


MISDEEDS = {
    "announced": oversized,
    "does not speak": lambda bad, _: bad.socket.sendall(b"GET / HTTP/1.1\r\n"),
    "middle of a message": lambda bad, _: bad.socket.sendall(Frame(Kind.READY).encoded()[:99]),
    "has not answered": lambda *_: None,
    "do not have the size": lambda bad, run: bad.send(Kind.FINISHED, 0, run.run, "", b"1234"),
    "other names (p9?)": lambda bad, _: bad.send(Kind.NAME_MISMATCH, 0, 0, "p9\x1b"),
}


@pytest.mark.parametrize("reason", MISDEEDS)
@pytest.mark.slow
def test_a_faulty_peer_is_dropped_and_its_run_goes_to_another(
    toy, here, meanwhile, monkeypatch, reason
):
    monkeypatch.setattr(peer, "_GREETING_SECONDS", 1.5)
    monkeypatch.setattr(peer, "_BUSY_PING_SECONDS", 0.1)
    monkeypatch.setattr(master, "_LEAST_SILENCE_SECONDS", 1.5)
    # However overdue a silent agent's run may seem, it is not the run that has failed.
    monkeypatch.setattr(overdue, "_QUICK_MODEL_LIMIT_SECONDS", 0.5)
    toy.options["overdue_giveup_fac"] = 2

    def misbehave():
        bad = Scripted(here).join()
        MISDEEDS[reason](bad, bad.until(Kind.START))
        meanwhile(lambda: Scripted(here).join().serve(toy))
        bad.until()

    with session(toy, **here) as manager:
        meanwhile(misbehave)
        assert_right(toy, run_batch(manager, toy, 4))
    assert reason in log_of(toy)
    assert (stored(toy).launches(), stored(toy).lost()) == (4, 1)


def test_a_peer_that_never_greets_is_dropped_and_idle_agents_are_pinged(toy, here, monkeypatch):
    monkeypatch.setattr(peer, "_GREETING_SECONDS", 1.5)
    toy.options["panther_agent_no_ping_timeout_secs"] = 1
    with session(toy, **here):
        mute, idle = Scripted(here), Scripted(here).join()
        assert mute.until() is None
        assert idle.until(Kind.PING)
        idle.socket.close()
    assert "did not answer as an agent does" in log_of(toy)


@pytest.mark.parametrize("runs_first", [0, 1])
def test_a_run_that_kills_three_agents_fails_only_if_they_had_worked(
    toy, here, meanwhile, runs_first
):
    def deed(label, _):
        return "finish" if label == "easy" else "die"

    with session(toy, **here) as manager:
        doomed = [Scripted(here).join() for _ in range(3)]
        wait_until(lambda: log_of(toy).count("has joined") == 3)
        gone = [meanwhile(partial(one.serve, toy, deed)) for one in doomed]
        meanwhile(lambda: wait(gone) and Scripted(here).join().serve(toy))
        manager.run(["easy"] * 3, rows_of(toy, 3, 1), 1, 3 * runs_first)
        (run,) = run_batch(manager, toy, 1)
        wait_until(lambda: log_of(toy).count("has joined") == 4)
    assert ("lost its worker 3 times" in run.failure) == bool(runs_first)


def test_only_allowed_networks_may_connect(toy, here):
    with session(toy, **here, allow=["10.0.0.0/8"]):
        assert Scripted(here).until(Kind.ASK_FOLDER) is None
    assert "Refused a connection from 127.0.0.1" in log_of(toy)
    with session(toy, **here, allow=["10.0.0.0/8", "127.0.0.1"]):
        welcome = Scripted(here)
        assert welcome.until(Kind.ASK_FOLDER)
        welcome.socket.close()


def test_a_master_says_where_it_listens_and_a_busy_port_is_named(toy, here):
    assert "on all network interfaces" in toy.case(port=4004).simulator.describe()
    with (
        socket.create_server(("127.0.0.1", here["port"])),
        pytest.raises(SurrogateError, match=f"cannot listen at port {here['port']} on 127.0.0.1"),
    ):
        launch(toy, 1, **here)


@pytest.mark.slow
def test_an_agent_in_the_masters_folder_works_in_a_copy_and_passes_nan_on(toy, here, agent):
    toy.hook = "y[6] = float('nan')"
    with session(toy, **here) as manager:
        agent(folder=toy.folder)
        runs = run_batch(manager, toy, 2)
    assert all(np.isnan(run.outputs).tolist() == [False] * 6 + [True] for run in runs)
    assert not (toy.folder / "model.in").exists()


@pytest.mark.slow
def test_an_agent_with_other_names_says_so_and_imports_no_tensorflow(toy, here, tmp_path, spawn):
    other = Toy(tmp_path / "other", parameters=5).write()
    with session(toy, **here):
        words = ["-X", "importtime", "-m", "pestpp_surrogate", "case", "/h"]
        stray = spawn(sys.executable, *words, f"127.0.0.1:{here['port']}", cwd=other.folder)
        screen = stray.communicate(timeout=60)[0]
        wait_until(lambda: "has other parameters: p4" in log_of(toy), 30)
    assert (stray.returncode, "has other parameters: p4" in screen) == (1, True)
    assert not [name for name in ("tensorflow", "pyemu", "Traceback") if name in screen]


@pytest.mark.slow
def test_an_agent_follows_the_masters_order_and_its_options(toy, here, agent):
    """The test is the master here, as that of PEST++ would be."""
    toy.options |= {"panther_agent_no_ping_timeout_secs": 1, "panther_poll_interval": 0.1}
    toy.options |= {"panther_agent_restart_on_error": True, "panther_agent_freeze_on_fail": True}
    toy.hook = "if label == 'nan': y[0] = float('nan')"
    toy.write()
    with socket.create_server(("127.0.0.1", here["port"])) as server:
        server.settimeout(60)
        process, side = agent(), Scripted.__new__(Scripted)
        with server.accept()[0] as ignored:
            assert ignored.recv(1) == b""
        side.socket, side.reader = server.accept()[0], FrameReader(10**6)
    for kind, table in ((Kind.PARAMETER_NAMES, toy.par), (Kind.OBSERVATION_NAMES, toy.obs)):
        side.send(kind, 0, 0, "", "".join(f"{n.upper()}\0" for n in table.index[::-1]).encode())
    row = np.arange(4.0)
    side.send(Kind.START, 3, 8, "realization:A", row[::-1].tobytes())
    answer = side.until(Kind.FINISHED)
    assert (answer.group, answer.run) == (3, 8)
    np.testing.assert_allclose(np.frombuffer(answer.payload)[4:-1], (toy.matrix @ row)[::-1])
    side.send(Kind.START, 3, 9, "realization:NAN", row.tobytes())
    assert "not a finite number" in side.until(Kind.FAILED).text
    assert side.until(Kind.FROZEN, Kind.READY).kind == Kind.FROZEN
    assert process.poll() is None
    side.socket.close()


@pytest.mark.slow
def test_a_master_that_is_killed_and_restarted_gives_the_local_posterior(toy, here, agent, ours):
    toy.options |= {"panther_agent_restart_on_error": True, "panther_poll_interval": 0.2}
    toy.hook = CURVED
    local = Toy(toy.folder.parent / "local")
    local.hook = CURVED
    expected = frame(local.write().run(budget=45, surrogate="kernel").parameters)
    toy.hook += hang_once(toy, "5")
    toy.write().put("case_kldnn.toml", 'listen = "127.0.0.1"\nbudget = 45\nsurrogate = "kernel"')
    first, agents = ours("case.pst", "/h", f":{here['port']}", cwd=toy.folder), [agent(), agent()]
    hung = pid_of(toy, "5")
    first.kill()
    wait_for_end(hung)
    result = toy.run(port=here["port"])
    pd.testing.assert_frame_equal(frame(result.parameters), expected, check_exact=True)
    assert [process.wait(30) for process in agents] == [0, 0]


@pytest.mark.slow
def test_pyemus_start_workers_needs_only_our_name(toy, here, spawn, tmp_path):
    toy.options["noptmax"] = -1
    toy.write().put("case_kldnn.toml", 'listen = "127.0.0.1"')
    call = (
        f"import pyemu; pyemu.os_utils.start_workers({str(toy.folder)!r}, 'pestpp-surrogate', "
        f"'case.pst', 2, '.', {here['port']}, local='127.0.0.1', master_dir='master', restart=True)"
    )
    script = spawn(sys.executable, "-c", call, cwd=tmp_path)
    screen = script.communicate(timeout=120)[0]
    assert script.returncode == 0, screen
    assert len(pd.read_csv(tmp_path / "master" / "case_kldnn.0.obs.csv")) == 12
    # The second agent repeats one run, if it has joined in time to make any.
    assert (len(set(toy.launches)), len(toy.launches) <= 13) == (12, True)
