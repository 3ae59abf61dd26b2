"""A bad worker spends none of the budget, and a bad parameter set is charged once."""

import itertools
import random
import re
import threading
from functools import partial

import numpy as np
import pandas as pd
import pytest
from runs.launching import assert_right, log_of, run_batch, session, stored
from runs.scripted import Scripted
from toy import Toy, frame, wait_until

from pestpp_surrogate import SurrogateError
from pestpp_surrogate.runs.health.unconfirmed_failures import Failure, Need, UnconfirmedFailure
from pestpp_surrogate.runs.health.worker_roster import WorkerRecord, WorkerRoster
from pestpp_surrogate.runs.launchers.panther.frames import Kind
from pestpp_surrogate.runs.manager import RunManager
from pestpp_surrogate.runs.protocol import Request, RunOutcome, Worker
from pestpp_surrogate.runs.scheduling import overdue, waiting


def always(what):
    return lambda label, row: what


def in_turn(*deeds):
    """The last goes on for ever."""
    turns = itertools.chain(deeds, itertools.repeat(deeds[-1]))
    return lambda label, row: next(turns)


@pytest.mark.parametrize("deeds", [["fail"], ["nan"], ["finish", "finish", "fail"]], ids=str)
def test_workers_that_fail_where_others_succeed_are_set_aside_and_named(toy, here, crowd, deeds):
    with session(toy, **here) as manager:
        crowd(bad=in_turn(*deeds), worse=in_turn(*deeds), good=always(0.02))
        assert_right(toy, run_batch(manager, toy, 16))
    assert (stored(toy).launches(), stored(toy).failures()) == (16, 0)
    assert stored(toy).uncharged() >= 6
    log, table = log_of(toy).split("Workers:")
    assert [f"Set aside agent 127.0.0.1 in {n}:" in log for n in ("bad", "worse", "good")] == [
        1,
        1,
        0,
    ]
    assert table.count("set aside: it fails runs that have ended well") == 2


def test_a_bad_parameter_set_is_charged_once_and_costs_no_worker_its_place(toy, here, crowd):
    def deed(label, _):
        return "fail" if label in ("1", "2", "3", "9") else "finish"

    with session(toy, **here) as manager:
        crowd(one=deed, two=deed, three=deed)
        assert_right(toy, run_batch(manager, toy, 10), failed=[1, 2, 3, 9])
    assert (stored(toy).launches(), stored(toy).failures()) == (10, 4)
    assert "Set aside" not in log_of(toy)


def test_a_bad_worker_that_comes_first_does_not_stop_the_job(toy, here, crowd, meanwhile):
    def come_late():
        wait_until(lambda: log_of(toy).count("No result") >= 5)
        crowd(good=always("finish"))

    with session(toy, **here) as manager:
        crowd(bad=always("fail"))
        meanwhile(come_late)
        assert_right(toy, run_batch(manager, toy, 8))
    assert stored(toy).launches() == 8


@pytest.mark.parametrize(
    ("good_runs", "message"), [(0, "first runs all failed"), (2, "no worker can run the model")]
)
def test_with_no_fit_worker_the_job_stops_uncharged_and_goes_on_once_mended(
    toy, here, crowd, monkeypatch, good_runs, message
):
    monkeypatch.setattr(waiting, "_GRACE_SECONDS", 0.3)
    monkeypatch.setattr(waiting, "_FIRST_NOTICE_SECONDS", 0.0)
    with (
        pytest.raises(SurrogateError, match=f"(?s){message}.*no luck"),
        session(toy, **here) as one,
    ):
        crowd(bad=in_turn(*["finish"] * good_runs, "fail"))
        run_batch(one, toy, 8)
    assert (stored(toy).launches(), "Still waiting" in log_of(toy)) == (good_runs, True)
    with session(toy, **here) as manager:
        crowd(mended=always("finish"))
        assert_right(toy, run_batch(manager, toy, 8))
    assert stored(toy).launches() == 8


def test_a_slow_machine_is_overtaken_but_not_killed(toy, here, crowd, meanwhile, monkeypatch):
    def dawdle(slow):
        run = slow.until(Kind.START)
        while not overtaken.is_set():
            assert slow.until(Kind.PING, Kind.KILL).kind == Kind.PING
            slow.send(Kind.PING)
        outputs = toy.matrix @ np.frombuffer(run.payload)
        slow.send(Kind.FINISHED, run.group, run.run, "", run.payload + outputs.tobytes())
        slow.send(Kind.READY)
        slow.serve(toy)

    monkeypatch.setattr(overdue, "_SLOWEST_MACHINE", 10**6)
    toy.options["overdue_giveup_fac"], overtaken = 2, threading.Event()
    with session(toy, **here) as manager:
        meanwhile(partial(dawdle, Scripted(here).join("slow")))
        wait_until(lambda: "has joined" in log_of(toy))
        crowd(fast=always("finish"))
        assert_right(toy, run_batch(manager, toy, 3))
        overtaken.set()
        wait_until(lambda: not manager.connect().running())
        assert_right(toy, run_batch(manager, toy, 2, iteration=1), iteration=1)
    assert (stored(toy).launches(), "is late on agent 127.0.0.1 in slow" in log_of(toy)) == (
        5,
        True,
    )
    assert re.search(r" [123] +0 +0 +\S+ s  agent 127.0.0.1 in slow", log_of(toy))


def test_a_run_that_hangs_everywhere_fails_once(toy, here, crowd):
    def deed(label, _):
        return "hang" if label == "3" else "finish"

    toy.options["overdue_giveup_fac"] = 2
    with session(toy, **here) as manager:
        crowd(one=deed, two=deed)
        assert_right(toy, runs := run_batch(manager, toy, 6), failed=[3])
    assert ("was killed" in runs[3].failure, stored(toy).launches()) == (True, 6)


def test_a_worker_that_hangs_on_bad_parameter_sets_holds_up_no_verdict(toy, here, crowd):
    def deed(what):
        return lambda label, row: what if label in ("4", "5") else "finish"

    with session(toy, **here) as manager:
        crowd(hanging=deed("hang"), sound=deed("fail"))
        assert_right(toy, run_batch(manager, toy, 6), failed=[4, 5])
    assert stored(toy).launches() == 6


def test_two_machines_need_no_proof_and_two_workers_of_one_machine_do():
    def need(*hosts):
        request, workers = Request("", 0, 0, np.zeros(1)), [WorkerRecord(h, h[0]) for h in hosts]
        pending = UnconfirmedFailure(
            request, [Failure(request, RunOutcome(), w, 5, True) for w in workers]
        )
        return pending.need(["a1", "a2", "b1"])

    assert [need("a1"), need("a1", "a2"), need("a1", "b1")] == list(Need)


def test_a_model_that_fails_by_chance_everywhere_costs_no_worker_its_place():
    roster = WorkerRoster()
    records = [roster.enrol(Worker(name)) for name in "abc"]
    for _ in range(9):
        for record in records:
            assert not roster.note_fault(record)
            record.note_good_run(0, 1.0)


def is_bad(row):
    return int(abs(row[0]) * 1e6) % 9 == 0


def broken(rng):
    """The deed of an agent that goes wrong in some way, from the start or later on."""
    way = rng.choice(["fail", "nan", "hang", "die", 0.05])
    start, chance, count = rng.choice([0, 0, 2, 5]), rng.choice([1.0, 1.0, 0.6]), itertools.count()

    def deed(label, row):
        if next(count) >= start and rng.random() < chance and (way != 0.05 or not is_bad(row)):
            return way
        return sound(label, row)

    return deed


def sound(label, row):
    return "fail" if is_bad(row) else 0.002


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    def model(values):
        if is_bad(values.to_numpy()):
            raise ValueError("no luck")
        return toy.matrix @ values.to_numpy()

    toy = Toy(tmp_path_factory.mktemp("unbroken") / "case").write()
    return toy.run_function(model, budget=40)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_agents_that_break_at_random_leave_the_unbroken_posterior(
    toy, here, crowd, unbroken, monkeypatch, seed
):
    def connect(self):
        if self._launcher is None:
            real(self)
            deeds = {f"broken{n}": broken(random.Random(10 * seed + n)) for n in range(3)}
            crowd(**deeds, sound=sound, also_sound=sound)
        return self._launcher

    real = RunManager.connect
    monkeypatch.setattr(RunManager, "connect", connect)
    result = toy.write().run(budget=40, surrogate="kernel", **here)
    pd.testing.assert_frame_equal(
        frame(result.parameters), frame(unbroken.parameters), check_exact=True
    )
    assert unbroken.runs["failed"] > 0
    assert [result.runs[n] for n in ("spent", "failed")] == [
        unbroken.runs[n] for n in ("spent", "failed")
    ]
    assert not re.search(r"Set aside agent \S+ in (also_)?sound", log_of(toy))
