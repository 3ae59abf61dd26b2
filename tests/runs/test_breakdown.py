"""A job that wastes its runs stops early, and each remedy that it offers works."""

from types import SimpleNamespace

import numpy as np
import pytest
from runs.launching import assert_right, launch, rows_of, run_batch, session, stored

from pestpp_surrogate import SurrogateError
from pestpp_surrogate.runs.scheduling import progress


def failing(toy, is_failing):
    """The toy as a function, which fails for some labels."""

    def model(values):
        if is_failing(values.name):
            raise ValueError(f"no field for {values.name}")
        return toy.matrix @ values.to_numpy()

    return model


def test_names_that_the_model_does_not_know_lead_to_supplied_only(toy):
    model, known = failing(toy, lambda label: int(label) > 2), ["0", "1", "2"]
    refused = pytest.raises(SurrogateError, match=r"(?s)new names.*no field for 7.*--supplied-only")
    with refused, session(toy, function=model, supplied=known) as manager:
        run_batch(manager, toy, 6)
        manager.run(list("6789"), rows_of(toy, 4, 1), 1, 4)
    with session(toy, function=model, supplied=known, supplied_only=True) as manager:
        assert manager.store.launches() == 3 + 5 + 1  # A good run was repeated under a new name.
        assert_right(toy, run_batch(manager, toy, 3, iteration=2), iteration=2)


def test_new_names_are_not_blamed_once_one_has_run(toy):
    model = failing(toy, lambda label: int(label) > 3)
    with session(toy, function=model, supplied=["0", "1", "2"]) as manager:
        assert_right(toy, run_batch(manager, toy, 10), failed=range(4, 10))


def test_failures_in_a_row_count_across_iterations_and_patience_can_be_raised(toy):
    def job(**settings):
        with session(toy, function=model, **settings) as manager:
            manager.run(["good"], rows_of(toy, 1, 9), 0, 1)
            return [run_batch(manager, toy, 4, iteration) for iteration in (1, 2, 3)]

    model = failing(toy, str.isdecimal)
    with pytest.raises(SurrogateError, match=r"(?s)10 runs in a row.*raise the setting give_up"):
        job()
    assert all(run.failure for batch in job(give_up_after=9) for run in batch)


def test_retries_of_bad_parameter_sets_are_no_breakdown(toy):
    toy.options["max_run_fail"] = 2
    with session(toy, function=failing(toy, lambda label: int(label) % 2)) as manager:
        assert_right(toy, run_batch(manager, toy, 24), failed=range(1, 24, 2))


def test_an_output_that_is_always_missing_is_no_breakdown(toy):
    with session(toy, function=lambda _: [np.nan, *range(6)]) as manager:
        assert not any(run.failure for run in run_batch(manager, toy, 12))


@pytest.mark.parametrize("name", ["rain.txt", "par.csv"])
def test_sharing_what_a_copy_lacks_mends_the_model(toy, name):
    toy.put("rain.txt", "")
    toy.hook = f"open({name[::-1]!r}[::-1])"
    with pytest.raises(SurrogateError, match=f"A copy lacks .*{name}.* the setting share"):
        launch(toy, 1, ignore=["rain.txt"])
    assert_right(toy, launch(toy, 1, ignore=["rain.txt"], share=[name]))
    assert stored(toy).has_success


def test_the_time_left_holds_our_own_work_between_iterations(monkeypatch, caplog):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(progress, "time", clock)
    caplog.set_level("INFO", "pestpp_surrogate")
    own = progress.OwnWork()
    for iteration, later in enumerate([6, 4]):
        own.begin(iteration, 2)
        bar = progress.Progress("", 2, later=later, own_seconds=own.ahead(later), bar=False)
        for _ in range(2):
            clock.now += 1
            bar.advance(failed=False)
        own.end()
        clock.now += 60
    assert caplog.messages[0].endswith("00:06 of runs left, plus any training")
    assert caplog.messages[1].endswith("03:04 left in the job")
