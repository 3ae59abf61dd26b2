"""A worker whose outputs are false is named, and its runs are made again. No sound one is."""

import itertools
import re
import time

import numpy as np
import pandas as pd
import pytest
from runs.launching import assert_right, log_of, run_batch, session, stored
from toy import Toy, frame

from pestpp_surrogate import SurrogateError
from pestpp_surrogate.runs.health.cross_check import CrossCheck
from pestpp_surrogate.runs.health.tolerance import Tolerance
from pestpp_surrogate.runs.manager import RunManager
from pestpp_surrogate.runs.model_run.environment import environment_digest
from pestpp_surrogate.runs.protocol import Request, Worker
from pestpp_surrogate.runs.scheduling import overdue, waiting
from pestpp_surrogate.runs.store.fingerprint import digest


@pytest.fixture(autouse=True)
def _usual_patience(crowd, monkeypatch):
    """A run on the master's machine starts a real process, which is slow on Windows."""
    monkeypatch.setattr(overdue, "_QUICK_MODEL_LIMIT_SECONDS", 30.0)


def answering(toy, change=lambda outputs: outputs, seconds=0.01):
    return lambda label, row: time.sleep(seconds) or change(toy.matrix @ row)


def elsewhere(deed, name="another solver"):
    deed.environment = digest(name)
    return deed


def biased(toy, seconds=0.01):
    return elsewhere(answering(toy, lambda outputs: outputs + 0.1, seconds))


def frozen(toy, after=1, seconds=0.0):
    kept = []
    return answering(toy, lambda outputs: (kept.append(outputs), kept[:after][-1])[1], seconds)


def set_aside(toy):
    return re.findall(r"Set aside agent \S+ in (\w+)", log_of(toy))


@pytest.mark.parametrize("others", [1, 3])
@pytest.mark.parametrize(
    "fault",
    [
        lambda toy: biased(toy, 0.0),
        lambda toy: biased(toy, 0.05),
        frozen,
        lambda toy: frozen(toy, 1, 0.05),
        lambda toy: frozen(toy, 2),
        lambda toy: frozen(toy, 4),
    ],
    ids=["biased first", "biased last", "frozen first", "frozen last", "on its check", "later"],
)
def test_a_sick_worker_is_named_and_its_runs_are_made_again(toy, here, crowd, fault, others):
    with session(toy, **here) as manager:
        crowd(sick=fault(toy), **{f"sound{n}": answering(toy, seconds=0.03) for n in range(others)})
        assert_right(toy, run_batch(manager, toy, 24))
    assert set_aside(toy) == ["sick"]
    is_another_kind = hasattr(fault(toy), "environment")
    assert (stored(toy).launches(), len(stored(toy).runs)) == (24 + is_another_kind, 24)
    assert re.search(r"run\(s\) of agent \S+ in sick are made again", log_of(toy))


@pytest.mark.parametrize("kinds", [1, 2])
def test_sound_workers_cost_a_run_of_the_budget_for_each_further_kind(toy, here, crowd, kinds):
    rounded = answering(toy, lambda outputs: np.round(outputs, 6))
    rounded = elsewhere(rounded) if kinds > 1 else rounded
    with session(toy, **here) as manager:
        crowd(one=answering(toy), two=answering(toy), other_processor=rounded)
        for iteration in range(3):
            run_batch(manager, toy, 6, iteration)
    assert (set_aside(toy), stored(toy).launches(), stored(toy).uncharged()) == ([], 17 + kinds, 0)
    assert "different outputs" not in log_of(toy)


def test_a_fleet_of_many_kinds_keeps_to_the_budget(toy, here, joining):
    launches = []
    counted = lambda outputs: launches.append(1) or outputs  # noqa: E731
    joining({0: {f"node{n}": elsewhere(answering(toy, counted), n) for n in range(5)}})
    result = toy.write().run(budget=24, surrogate="kernel", **here)
    assert len(launches) == result.runs["spent"] == len(stored(toy).runs) + 2 <= 24
    assert "no run to spare" in log_of(toy)


def test_the_environment_is_that_of_the_programs_and_variables_that_the_model_names(
    tmp_path, monkeypatch
):
    (tmp_path / "run.sh").write_text("sh inner.sh")
    (tmp_path / "inner.sh").write_text("solver.exe $TOLERANCE")
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    (tmp_path / "bin").mkdir()

    def with_program(name, text):
        (tmp_path / "bin" / name).write_text(text)
        (tmp_path / "bin" / name).chmod(0o755)
        return environment_digest(["sh run.sh"], tmp_path)

    first = with_program("solver.exe", "6.4")
    assert with_program("other.exe", "") == first != with_program("solver.exe", "6.5")
    monkeypatch.setenv("TOLERANCE", "0.1")
    assert with_program("solver.exe", "6.4") != first


def test_a_model_that_ignores_its_parameters_costs_no_worker_its_place(toy, here, crowd):
    flat = answering(toy, np.ones_like)
    with session(toy, **here) as manager:
        crowd(one=flat, two=flat)
        run_batch(manager, toy, 20)
    assert (set_aside(toy), stored(toy).launches()) == ([], 20)
    assert stored(toy).uncharged() <= 3


def test_a_model_with_random_numbers_costs_none_either_and_is_named(toy, here, crowd):
    def noisy(seed):
        rng = np.random.default_rng(seed)
        return answering(toy, lambda outputs: outputs + 0.2 * rng.standard_normal(len(outputs)))

    with session(toy, **here) as manager:
        crowd(**{f"agent{seed}": elsewhere(noisy(seed), seed % 2) for seed in range(4)})
        run_batch(manager, toy, 12)
    assert (set_aside(toy), stored(toy).launches()) == ([], 12 + 1)
    assert log_of(toy).count("no majority shows which are right") == 1


@pytest.mark.parametrize(("is_named", "expected"), [(False, []), (True, ["odd"])])
def test_a_lone_output_with_no_weight_counts_if_it_is_a_forecast(
    toy, here, crowd, is_named, expected
):
    toy.options |= {"forecasts": "forecast"} if is_named else {}
    odd = elsewhere(answering(toy, lambda outputs: outputs + np.eye(len(outputs))[-1]))
    with session(toy, **here) as manager:
        crowd(odd=odd, one=answering(toy), two=answering(toy))
        run_batch(manager, toy, 9)
    assert set_aside(toy) == expected


def test_a_lone_frozen_worker_is_checked_here(toy, here, crowd, monkeypatch):
    monkeypatch.setattr(waiting, "_GRACE_SECONDS", 0.1)
    stopped = pytest.raises(SurrogateError, match=r"(?s)no worker can.*sick: it returns the same")
    with stopped, session(toy, **here) as manager:
        crowd(sick=frozen(toy))
        run_batch(manager, toy, 8)
    assert (stored(toy).launches(), len(toy.launches)) == (0, 1)


def test_the_many_workers_of_one_machine_do_not_outvote_two_other_machines(toy):
    with session(toy) as manager:
        check = CrossCheck(Tolerance(manager.store, manager.rules))
    request, right = Request("0", 0, 0, np.zeros(4)), np.ones(7)
    crowded = [Worker(f"a{number}", "a") for number in range(5)]
    check.note_stored_run(crowded[0], request, right + 1)
    for worker in (*crowded[1:], Worker("b", "b"), Worker("c", "c")):
        check.note_repeat(worker, request, right + (worker.host == "a"))
    assert list(check.dissenters([], pytest.fail)) == [worker.name for worker in crowded]


@pytest.fixture
def joining(crowd, monkeypatch):
    """Lets agents join a whole job, before its batches of these numbers."""

    def plan(deeds):
        def launch(self, *arguments, **options):
            crowd(**deeds.get(next(batches), {}))
            return real(self, *arguments, **options)

        batches = itertools.count()
        monkeypatch.setattr(RunManager, "_launch", launch)

    real = RunManager._launch
    return plan


@pytest.mark.slow
def test_the_posterior_is_that_of_sound_workers(toy, here, joining, tmp_path):
    sound = {"one": answering(toy), "two": answering(toy)}
    expected = Toy(tmp_path / "sound").write().run_function(budget=80)
    joining({0: {"frozen": frozen(toy, 3), **sound}, 1: {"biased": biased(toy, 0.0)}})
    result = toy.write().run(budget=80, surrogate="kernel", **here)
    assert sorted(set_aside(toy)) == ["biased", "frozen"]
    pd.testing.assert_frame_equal(frame(result.parameters), frame(expected.parameters))


@pytest.mark.slow
def test_false_runs_that_the_job_has_used_stop_it_and_it_goes_on_without_them(toy, here, joining):
    sound = {"one": answering(toy), "two": answering(toy)}
    joining({0: {"biased": biased(toy)}, 1: sound})
    with pytest.raises(SurrogateError, match=r"in biased gave false outputs for \d+ run"):
        toy.write().run(budget=80, surrogate="kernel", **here)
    joining({0: {"three": answering(toy)}})
    result = toy.run(budget=80, surrogate="kernel", **here)
    store = stored(toy)
    for run in store.runs:
        np.testing.assert_allclose(run.outputs, toy.matrix @ store.row(run))
    assert result.runs["spent"] == len(store.runs) + 1 <= 80
    mean, sd = toy.exact()
    np.testing.assert_array_less(np.abs(frame(result.parameters).mean() - mean), 0.5 * sd)
