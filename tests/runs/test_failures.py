import numpy as np
import pytest
from runs.launching import assert_right, launch, stored
from toy import assert_posterior, frame

from pestpp_surrogate import InputError, SurrogateError


def prior_only(toy, hook, **options):
    toy.hook = hook
    toy.options |= {"noptmax": -1, **options}
    return toy.write().run(workers=1)


def test_a_failed_run_keeps_its_inputs_and_last_lines(toy):
    result = prior_only(toy, "if label == '3': print('solver diverged'); sys.exit(7)")
    assert "3" not in toy.result("0.obs").index
    assert (result.runs["spent"], result.runs["failed"]) == (12, 1)
    (kept,) = (toy.folder / "case_kldnn.store" / "failed").iterdir()
    assert "solver diverged" in (kept / "last-lines.txt").read_text()
    np.testing.assert_allclose(np.loadtxt(kept / "model.in"), toy.result("0.par").loc["3"])
    assert "exit status 7" in (toy.folder / "case_kldnn.rec").read_text()


def test_a_stale_output_file_is_never_read(toy):
    toy.put("model.out", "1\n" * 7)
    result = prior_only(toy, "if label in ('base', '3'): sys.exit(0)")
    assert sorted(result.phi.index) == sorted(str(n) for n in range(11) if n != 3)


def test_several_commands_run_in_order(toy):
    toy.put(
        "after.py",
        "y = open('model.out').read().split()\nopen('model.out', 'w').write('\\n'.join(y[::-1]))\n",
    )
    toy.commands.append("python -S after.py")
    result = prior_only(toy, "")
    np.testing.assert_allclose(
        frame(result.observations), frame(result.parameters) @ toy.matrix[::-1].T, atol=1e-12
    )


def test_retries_count_against_the_budget(toy):
    toy.hook = (
        f"if label == '2' and open({str(toy.tally)!r}).read().count('\\n2 ') < 3: sys.exit(1)"
    )
    toy.options["max_run_fail"] = 3
    assert_right(toy, launch(toy, 4, budget=5), failed=[2])
    assert_right(toy, launch(toy, 4, budget=6))
    assert (stored(toy).launches(), stored(toy).failures(), len(toy.launches)) == (6, 2, 6)


def test_if_the_first_runs_all_fail_the_job_stops_and_says_why(toy):
    toy.hook = "print('no licence'); sys.exit(1)"
    with pytest.raises(SurrogateError, match=r"(?s)first runs all failed.*no licence"):
        launch(toy, 12)
    assert len(toy.launches) == 5
    assert len(prior_only(toy, "").phi) == 12


def test_a_missing_program_is_found_before_any_run(toy):
    toy.commands = ["modflow-of-the-future"]
    with pytest.raises(InputError, match="no program 'modflow-of-the-future'"):
        toy.write().run()


@pytest.mark.slow
def test_failures_and_nonsense_in_every_round_do_not_spoil_the_posterior(toy):
    toy.matrix[5] = 0.0
    toy.hook = """
chance = int(abs(x[0]) * 1e6) % 20
if chance == 0: sys.exit(1)
if chance in (1, 2, 3): y[chance] = [0, float('nan'), -1e30, -1e15][chance]
if chance in (4, 5, 6, 7, 8): y[6] = -1e30
"""
    result = toy.write().run(surrogate="kernel", budget=120, reals=300)
    assert len(toy.launches) == 120
    assert_posterior(frame(result.parameters), *toy.exact())
    assert (toy.result("0.obs")[["o2", "o3"]] < -1e14).any(axis=None)
    assert (frame(result.observations)["forecast"] == -1e30).any()
    assert frame(result.predicted)["forecast"].abs().max() < 100
    record = " ".join((toy.folder / "case_kldnn.rec").read_text().split())
    named = record.partition("weighted outputs were dry or missing: ")[2].partition(".")[0]
    assert sorted(part.split()[0] for part in named.split(", ")) == ["o1", "o2", "o3"]


def test_a_model_that_ignores_its_parameters_is_reported(toy):
    with pytest.raises(SurrogateError, match="no weighted observation responds"):
        toy.run_function(lambda x: np.ones(7), budget=30)


@pytest.mark.slow
def test_a_tiny_budget_is_refused_and_a_small_one_is_doubted(toy):
    with pytest.raises(InputError, match="Raise --budget"):
        toy.run(budget=3)
    assert toy.run(surrogate="kernel", budget=6).runs["spent"] == len(toy.launches) == 6
    assert "too small to trust" in (toy.folder / "case_kldnn.rec").read_text()


@pytest.mark.parametrize("fault", ["sys.exit('licence server is down')", "y = [float('nan')] * 7"])
@pytest.mark.slow
def test_an_outage_stops_the_job_and_its_runs_are_tried_again(toy, tmp_path, fault):
    outage = tmp_path / "outage"
    outage.touch()
    count = f"len(open({str(toy.tally)!r}).readlines())"
    toy.hook = f"if os.path.exists({str(outage)!r}) and {count} > 14: {fault}"
    with pytest.raises(SurrogateError, match="10 runs in a row"):
        launch(toy, 30)
    assert len(toy.launches) == 14 + 10 + 1  # A good run was repeated, and failed too.
    outage.unlink()
    assert_right(toy, launch(toy, 30))
    assert len(toy.launches) == 30 + 10 + 1


@pytest.mark.slow
def test_more_prior_runs_are_made_if_too_few_end_well(toy):
    toy.hook = "if label in '2 3 4 5 6 7 8 9 10'.split(): sys.exit(1)"
    result = toy.write().run(surrogate="kernel", budget=80)
    assert len(toy.result("0.obs")) >= 5
    assert len(toy.launches) == result.runs["spent"] <= 80
    assert result.phi.median() < 20


@pytest.mark.slow
def test_a_larger_budget_recovers_from_a_last_pass_that_failed(toy):
    calls = iter(range(999))

    def model(x):
        return toy.matrix @ x.to_numpy() * (np.nan if 6 <= next(calls) < 13 else 1)

    with pytest.raises(SurrogateError, match="larger --budget"):
        toy.run_function(model, budget=13, reals=5)
    assert len(toy.run_function(model, budget=30, reals=5).phi) == 5


@pytest.mark.slow
def test_nonsense_is_kept_out_of_the_forecast_table(toy):
    toy.options["forecasts"], toy.hook = "forecast", "if label == '3': y[6] = -1e15"
    outputs = frame(toy.write().run(surrogate="kernel", budget=60).observations)["forecast"].drop(
        "3"
    )
    record = " ".join((toy.folder / "case_kldnn.rec").read_text().split())
    assert f"forecast {len(outputs)} {outputs.mean():.5g}" in record
    assert f"1 of {len(outputs) + 1} dry or missing" in record


@pytest.mark.slow
def test_a_posterior_that_failures_cut_off_says_so(toy):
    edge = toy.exact()[0][0]

    def model(values):
        if values.iloc[0] > edge:
            raise ValueError("no convergence")
        return toy.matrix @ values.to_numpy()

    result = toy.run_function(model, budget=80, give_up_after=20)
    assert result.parameters._df["p0"].max() <= edge
    record = " ".join((toy.folder / "case_kldnn.rec").read_text().split())
    assert "where the model fails (high p0), and is cut off" in record
