"""Our agents run one model with their master, and never leave it waiting in silence."""

import asyncio
import errno
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor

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
)
from runs.scripted import Scripted
from toy import edit, wait_until

from pestpp_surrogate import InputError, SurrogateError
from pestpp_surrogate.errors import Stopped
from pestpp_surrogate.runs.launchers.panther import agent_folder, master, peer
from pestpp_surrogate.runs.launchers.panther.agent import run_agent
from pestpp_surrogate.runs.launchers.panther.frames import FrameReader, Kind, packed_names
from pestpp_surrogate.runs.scheduling import waiting

OLD_MODEL = {"model.py": ("a * b for", "2 * a * b for")}


@pytest.fixture
def inner(toy, here, tmp_path, monkeypatch):
    """Starts our agent as a thread, in a copy of the case with some edits. Gives its future."""
    monkeypatch.setattr(waiting, "_GRACE_SECONDS", 0.3)
    toy.options["panther_poll_interval"] = 0.1

    def start(name, edits=None, *, has_joined=True):
        joined = log_of(toy).count("has joined")
        if not (tmp_path / name).exists():
            ignored = shutil.ignore_patterns("*.store", "*.log")
            shutil.copytree(toy.folder, tmp_path / name, ignore=ignored)
        for file, (old, new) in (edits or {}).items():
            edit(toy, old, new, f"../{name}/{file}")
        case = str(tmp_path / name / "case.pst")
        future = threads.submit(run_agent, case, "127.0.0.1", here["port"])
        wait_until(lambda: not has_joined or log_of(toy).count("has joined") > joined)
        return future

    with ThreadPoolExecutor(4) as threads:
        yield start


def test_an_agent_with_an_old_model_is_refused_by_name(toy, here, inner):
    with session(toy, **here) as manager:
        old, _ = inner("old", OLD_MODEL), inner("new")
        assert_right(toy, run_batch(manager, toy, 8))
    assert "old: the model has changed: it differs from ours in model.py" in log_of(toy)
    assert "the master has set this agent aside" in str(old.exception())
    assert (stored(toy).launches(), "cannot be checked" in log_of(toy)) == (8, False)


@pytest.mark.parametrize("stored_runs", [0, 2])
def test_a_model_that_was_edited_for_the_agents_alone_is_never_mixed_in(
    toy, here, inner, stored_runs
):
    launch(toy, stored_runs)
    refused = pytest.raises(SurrogateError, match=r"(?s)no worker can.*changed.*model\.py")
    with refused, session(toy, **here) as manager:
        inner("edited", OLD_MODEL)
        run_batch(manager, toy, 4)
    assert_right(toy, launch(toy, 4))
    # The remedy that the message gives.
    toy.matrix *= 2
    with session(toy, **here, model_changed="restart") as manager:
        inner("copied")
        assert_right(toy, run_batch(manager, toy, 2))


def test_files_that_the_model_writes_or_that_change_no_output_refuse_no_agent(toy, here, inner):
    toy.hook = "open('listing.txt', 'w').write(str(x))"
    toy.put("listing.txt", "of a run by hand")
    with session(toy, **here) as manager:
        inner("used", {"listing.txt": ("by hand", "of pestpp-ies")})
        assert_right(toy, run_batch(manager, toy, 2))
        assert (len(toy.launches), manager.store.written) == (2, {"listing.txt"})
        inner("commented", {"model.py": ("import os,", "# ours\nimport os,")})
        assert_right(toy, run_batch(manager, toy, 6, iteration=1), iteration=1)
    assert "differs from ours in model.py. It gives the same outputs" in log_of(toy)


def test_a_master_that_cannot_run_its_model_holds_all_agents_to_the_first(toy, here, inner):
    toy.hook, mended = "sys.exit('not on a login node')", {"model.py": ("sys.exit(", "str(")}
    with session(toy, **here) as manager:
        inner("first", mended)
        assert_right(toy, run_batch(manager, toy, 2))
    assert "The model does not run here" in log_of(toy)
    assert stored(toy).unconfirmed == {"model.py"}


def test_a_budget_that_was_raised_for_the_agents_alone_is_not_ignored(
    toy, here, inner, monkeypatch
):
    monkeypatch.setattr(master, "_FIRST_AGENT_SECONDS", 60.0)
    toy.put("case_kldnn.toml", "budget = 2")
    launch(toy, 2, budget=None)
    inner("raised", {"case_kldnn.toml": ("2", "4")}, has_joined=False)
    with pytest.raises(InputError, match="budget = 4, but the master goes by its own"):
        launch(toy, 4, **here, budget=None)
    toy.put("case_kldnn.toml", "budget = 4")
    inner("raised", has_joined=False)
    assert_right(toy, launch(toy, 4, **here, budget=None))


@pytest.mark.parametrize("is_missing", [True, pytest.param(False, marks=posix_only)])
def test_an_agent_that_cannot_work_says_why_and_the_master_stops(
    toy, here, inner, tmp_path, is_missing
):
    toy.commands = ["my-model" if is_missing else "./my-model"]
    if not is_missing:
        toy.put("my-model", "#!/no/such/interpreter\n").chmod(0o755)
    refused = pytest.raises(SurrogateError, match=r"(?s)no worker can.*cannot work.*my-model")
    with refused, session(toy, **here) as manager:
        unfit = inner("unfit", has_joined=False)
        run_batch(manager, toy, 3)
    assert "my-model" in str(unfit.exception())
    assert "my-model" in (tmp_path / "unfit" / "case_kldnn.agent.log").read_text()
    assert manager.store.launches() == 0


def test_agents_that_may_restart_wait_for_a_master_that_was_stopped(toy, here, inner, meanwhile):
    toy.options["panther_agent_restart_on_error"], toy.hook = True, hang_once(toy, "0")
    toy.write()
    ours = inner("ours", has_joined=False)
    meanwhile(lambda: pid_of(toy, "0") and toy.put("pest.stp", "1"))
    with pytest.raises(Stopped):
        launch(toy, 1, **here)
    (toy.folder / "pest.stp").unlink()
    assert_right(toy, launch(toy, 1, **here))
    assert ours.exception() is None


def test_a_stock_agent_cannot_be_checked_and_is_left_idle_and_unended_by_a_stop(
    toy, here, meanwhile
):
    def be_stock():
        stock = Scripted(here).join()
        stock.until(Kind.START)
        toy.put("pest.stp", "1")
        assert stock.until(Kind.KILL, Kind.TERMINATE).kind == Kind.KILL
        stock.send(Kind.READY)
        assert stock.until(Kind.TERMINATE) is None

    toy.options["panther_agent_restart_on_error"] = True
    with pytest.raises(Stopped), session(toy, **here) as manager:
        meanwhile(be_stock)
        run_batch(manager, toy, 1)
    assert "it cannot be checked that they run the same model" in log_of(toy)


def test_no_route_to_the_master_is_a_lost_master(toy, here, inner, monkeypatch):
    def unreachable(self, size):
        if size == 2**20 and not faults:
            faults.append(OSError(errno.EHOSTUNREACH, "No route to host"))
            raise faults[0]
        return receive(self, size)

    faults, receive = [], socket.socket.recv
    monkeypatch.setattr(socket.socket, "recv", unreachable)
    toy.options["panther_agent_restart_on_error"] = True
    with session(toy, **here) as manager:
        patient = inner("patient")
        assert_right(toy, run_batch(manager, toy, 1))
    assert (len(faults), patient.exception()) == (1, None)


def test_a_connection_that_is_reset_on_arrival_leaves_the_master_listening(
    toy, here, meanwhile, monkeypatch
):
    async def accept(self, listener):
        if faults:
            raise faults.pop()
        return await real(self, listener)

    loop = asyncio.new_event_loop()
    loop.close()
    faults, real = [ConnectionResetError()], type(loop).sock_accept
    monkeypatch.setattr(type(loop), "sock_accept", accept)
    with session(toy, **here) as manager:
        meanwhile(lambda: Scripted(here).join().serve(toy))
        assert_right(toy, run_batch(manager, toy, 1))
    assert not faults


def test_an_agent_that_is_still_getting_the_names_is_kept(toy, here, meanwhile, monkeypatch):
    monkeypatch.setattr(peer, "_GREETING_SECONDS", 0.5)
    with session(toy, **here) as manager:
        slow = Scripted(here)
        slow.send(Kind.FOLDER)
        assert Scripted(here).until() is None  # It came later, and its time is up.
        slow.send(Kind.BENCHMARK)
        meanwhile(lambda: slow.serve(toy))
        assert_right(toy, run_batch(manager, toy, 1))


def test_the_cycles_of_pestpp_da_are_refused(toy, here, inner):
    toy.write()
    with socket.create_server(("127.0.0.1", here["port"])) as server:
        ours, side = inner("agent", has_joined=False), Scripted.__new__(Scripted)
        side.socket, side.reader = server.accept()[0], FrameReader(10**6)
    with side.socket:
        side.send(Kind.PARAMETER_NAMES, 0, 0, "", packed_names(toy.par.index))
        side.send(Kind.OBSERVATION_NAMES, 0, 0, "", packed_names(toy.obs.index))
        side.send(Kind.START, 0, 0, " da_cycle:-9999 realization:A", bytes(32))
        assert side.until(Kind.FINISHED)
        side.send(Kind.START, 0, 1, " da_cycle:2 realization:A", bytes(32))
        assert "cycles of pestpp-da" in side.until(Kind.NAME_MISMATCH).text
    assert "Start pestpp-da itself" in str(ours.exception())


def test_a_second_agent_copies_a_folder_in_use_before_it_joins_and_without_scratch_files(
    toy, here, inner, tmp_path, monkeypatch
):
    def copy_after_a_file_has_gone(*arguments):
        (tmp_path / "both" / "output.txt").unlink()
        return copy(*arguments)

    copy = agent_folder.Copy
    monkeypatch.setattr(agent_folder, "Copy", copy_after_a_file_has_gone)
    toy.put("output.txt", "")
    with session(toy, **here) as manager:
        inner("both")
        toy.put("../both/scratch.lock", "")
        inner("both")
        (script,) = tmp_path.glob("both/*.store/**/model.py")
        assert not script.with_name("scratch.lock").exists()
        assert_right(toy, run_batch(manager, toy, 2))
        assert script.with_name("model.out").exists()
