"""No hung run holds a job for ever, and no slow run is killed in silence."""

import math

import pytest
from runs.launching import (
    assert_right,
    hang_once,
    launch,
    log_of,
    pid_of,
    run_batch,
    session,
    stored,
    wait_for_end,
)

from pestpp_surrogate import InputError
from pestpp_surrogate.runs.scheduling import overdue
from pestpp_surrogate.runs.scheduling.overdue import Deadlines, OverdueRules, overdue_rules

HOUR = 3600.0


@pytest.fixture
def impatient(monkeypatch):
    """The toy is a quick model, whose runs would otherwise be given half a minute."""
    monkeypatch.setattr(overdue, "_QUICK_MODEL_LIMIT_SECONDS", 2.0)
    monkeypatch.setattr(overdue, "_FIRST_WARNING_SECONDS", 0.5)


def deadlines(rules, *times, earlier=None, size=9):
    found = Deadlines(rules, earlier, size)
    for seconds, worker in times:
        found.record(seconds, worker)
    return found


def test_the_factors_hold_under_agents_and_elsewhere_only_if_stated(toy):
    control = toy.case().control
    assert overdue_rules(control, under_agents=True) == OverdueRules(math.inf, 2.0, 1.15)
    assert overdue_rules(control, under_agents=False) == OverdueRules(math.inf, None, None)
    toy.options["overdue_giveup_fac"] = 5
    assert overdue_rules(toy.write().case().control, False) == OverdueRules(math.inf, 5.0, None)
    toy.options["overdue_giveup_fac"] = 0
    assert overdue_rules(toy.write().case().control, True).give_up_factor is None
    assert "overdue_giveup_fac is not positive" in toy.case().simulator.notes()[0]
    toy.options["overdue_giveup_minutes"] = 0
    with pytest.raises(InputError, match="overdue_giveup_minutes is not positive"):
        toy.write().case()


def test_limits_follow_the_mean_and_a_slow_machine_keeps_its_own_pace():
    found = deadlines(OverdueRules(math.inf, 2.0, 1.5), (HOUR, "fast"), (3 * HOUR, "slow"))
    assert [found.give_up(name)[0] / HOUR for name in ("fast", "new", "slow")] == [4, 4, 6]
    assert found.duplicate("new") == 3 * HOUR


def test_a_slow_machine_keeps_its_pace_from_earlier_batches():
    found = Deadlines(
        OverdueRules(math.inf, 2.0), HOUR, 9, lambda name: 4 * HOUR * (name == "slow")
    )
    found.record(HOUR, "fast")
    assert [found.give_up(name)[0] / HOUR for name in ("fast", "slow")] == [2, 8]


def test_an_earlier_batch_gives_warnings_but_kills_only_a_lone_run():
    rules = OverdueRules(math.inf, 2.0)
    assert deadlines(rules, earlier=HOUR).warning("") == 2 * HOUR
    assert deadlines(rules, earlier=HOUR).give_up("")[0] == math.inf
    assert deadlines(rules, earlier=HOUR, size=1).give_up("")[0] == 2 * HOUR
    assert deadlines(rules, (5.0, ""), earlier=HOUR, size=1).give_up("")[0] == 10


def test_a_quick_model_is_not_held_to_its_noise_and_a_hung_run_ends_with_no_option():
    assert deadlines(OverdueRules(math.inf, 2.0), (0.1, "")).give_up("")[0] == 30
    assert deadlines(OverdueRules(), (0.1, "")).give_up("")[0] == HOUR / 2
    assert deadlines(OverdueRules(), (HOUR, "")).give_up("")[0] == 100 * HOUR
    assert deadlines(OverdueRules(10**6), (1.0, "")).give_up("")[0] == 6e7


@pytest.mark.slow
@pytest.mark.usefixtures("impatient")
def test_a_slow_run_is_named_and_left_to_finish(toy):
    log = toy.folder / "case_kldnn.log"
    toy.hook = f"while label == '2' and '2 is overdue' not in open({str(log)!r}).read():\n"
    toy.hook += "    time.sleep(0.05)"
    assert_right(toy, launch(toy, 4))
    assert "It will be given up after 30.0 min" in log_of(toy)


@pytest.mark.slow
@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize(("key", "value"), [("fac", 3), ("minutes", 0.04)])
def test_a_hung_run_is_killed_by_name_and_reason(toy, key, value):
    toy.options[f"overdue_giveup_{key}"], toy.hook = value, hang_once(toy, "2")
    with session(toy) as manager:
        assert_right(toy, run_batch(manager, toy, 4), failed=[2])
        wait_for_end(pid_of(toy, "2"))
    assert "Realization 2 failed: it was killed after" in log_of(toy)
    assert f"past overdue_giveup_{key}" in log_of(toy)


@pytest.mark.slow
@pytest.mark.usefixtures("impatient")
def test_a_duplicate_overtakes_an_overdue_run_and_counts_against_the_budget(toy):
    toy.options |= {"overdue_resched_fac": 1.15, "max_run_fail": 2}
    toy.hook = hang_once(toy, "2")
    with session(toy, workers=2) as manager:
        assert_right(toy, run_batch(manager, toy, 4))
        wait_for_end(pid_of(toy, "2"))
    assert (stored(toy).launches(), stored(toy).failures(), len(toy.launches)) == (5, 0, 5)


@pytest.mark.slow
@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize(("attempts", "allowed"), [(1, 9), (2, 3)])
def test_there_is_no_duplicate_beyond_max_run_fail_or_the_budget(toy, attempts, allowed):
    toy.options |= {"overdue_resched_fac": 1.15, "overdue_giveup_minutes": 0.045}
    toy.options["max_run_fail"], toy.hook = attempts, hang_once(toy, "2")
    with session(toy, workers=2) as manager:
        assert_right(toy, run_batch(manager, toy, 3, allowed=allowed), failed=[2])
    assert len(toy.launches) == 3
