import inspect

import numpy as np
import pandas as pd
import pyemu
import pytest
from toy import Toy, assert_posterior, frame

import pestpp_surrogate
from pestpp_surrogate import InputError, Surrogate, SurrogateError
from pestpp_surrogate.settings import Settings


def test_every_public_name_exists():
    assert all(callable(getattr(pestpp_surrogate, name)) for name in pestpp_surrogate.__all__)


@pytest.mark.slow
def test_a_pst_and_an_ensemble_in_memory_take_the_place_of_files(toy):
    prior = toy.supply_prior(2000)
    del toy.options["ies_par_en"]
    pst = pyemu.Pst(str(toy.write(classic=True).path))
    toy.obs["obsval"] += 1
    pst.observation_data["obsval"] = toy.obs["obsval"]

    def model(values):
        return dict(
            zip(
                toy.obs.index.str.upper(),
                toy.matrix @ values[toy.par.index].to_numpy(),
                strict=True,
            )
        )

    result = pestpp_surrogate.run(
        pst, pyemu.ParameterEnsemble(pst, prior), model, budget=40, reals=300
    )
    assert isinstance(result.parameters, pyemu.ParameterEnsemble)
    assert_posterior(frame(result.parameters), *toy.exact())
    np.testing.assert_allclose(result.observations.phi_vector, result.phi)
    assert toy.launches == []


def test_faulty_arguments_are_explained(toy):
    with pytest.raises(InputError, match="Did you mean budget"):
        toy.run(budgit=5)
    with pytest.raises(InputError, match="missing outputs: forecast"):
        toy.run_function(lambda x: {f"o{i}": 0.0 for i in range(6)}, budget=30)
    with pytest.raises(SurrogateError, match="not fitted"):
        Surrogate().predict(pd.DataFrame({"a": [1.0]}))


def test_help_shows_every_setting_of_a_job_with_its_meaning():
    keywords = inspect.signature(pestpp_surrogate.run).parameters
    for name in set(Settings.model_fields) - {"change_limits", "untested"}:  # Of scenarios.
        assert keywords[name].default is None
        assert f" {name}: " in pestpp_surrogate.run.__doc__


def test_a_result_prints_its_verdict_and_forecasts(toy):
    result = toy.run_function(budget=40, limits={"forecast": {"highest": 99.0}})
    text, row = repr(result), result.bands.loc["forecast"]
    assert result.verdict
    assert result.verdict in " ".join(text.split())
    assert f"{row['mean with model error']:.5g}" in text
    assert "Chance that forecast is above 99: 0%" in text
    assert row["chance above highest"] == 0


def test_the_paragraph_on_methods_has_the_jobs_own_numbers(toy):
    result = toy.run_function(budget=40, reals=50)
    for part in (
        "4 adjustable parameters and 6 weighted observations",
        f"results of {result.runs['spent']} model runs",
        f"{len(frame(result.parameters))} posterior realizations",
        f"Of these, {len(result.phi)} were run",
        f"(phi) of {result.phi.median():.3g} ",
        "No structural error was added",
    ):
        assert part in result.methods
    assert "unproven" not in toy.run_function(budget=40, reals=4).verdict
    few = Toy(toy.folder.with_name("few")).write()
    stated = few.run_function(budget=40, reals=4, model_error_variance={"future": 1.0})
    assert "was added to them" in stated.methods
    assert "diagnostic checks: realizations" in stated.methods


def test_a_result_with_no_forecast_has_empty_bands(toy):
    toy.obs["weight"] = 3.0
    result = toy.write().run_function(budget=40)
    assert result.bands.empty
    assert "Forecasts" not in str(result)


def curved(inputs):
    a, b = np.log(inputs["A"]), inputs["b"]
    return pd.DataFrame({"head": np.tanh(a) + b / 2, "flow": 100 * a * b, "constant": 3.0})


def test_the_surrogate_alone_predicts_with_honest_error_bars_and_survives_saving(tmp_path):
    rng = np.random.default_rng(0)
    inputs = pd.DataFrame({"A": rng.lognormal(size=300), "b": rng.normal(size=300)})
    outputs = curved(inputs) + rng.normal(size=(300, 3)) * [0.02, 2, 0]
    surrogate = Surrogate().fit(inputs[:150], outputs[:150].iloc[::-1], log=["a"])
    mean, sd = surrogate.predict(inputs[150:], return_std=True)
    error = (mean - outputs[150:]).abs()
    assert (error.median() <= [0.03, 3, 1e-12]).all()
    assert 0.85 < (error < 1.96 * sd).iloc[:, :2].mean().mean() < 0.995
    far = surrogate.predict(pd.Series({"a": 1e4, "b": 9.0}), return_std=True)[1]
    assert far["head"].iloc[0] > 3 * sd["head"].median()
    surrogate.save(tmp_path / "mine.npz")
    pd.testing.assert_frame_equal(Surrogate.load(tmp_path / "mine.npz").predict(inputs[150:]), mean)
    posterior = surrogate.condition({"head": 0.5}, {"head": 50})
    assert curved(frame(posterior.parameters).rename(columns={"a": "A"}))[
        "head"
    ].median() == pytest.approx(0.5, abs=0.03)


@pytest.mark.slow
def test_a_saved_surrogate_is_conditioned_on_new_data_with_no_run(toy):
    toy.run(budget=40)
    surrogate = Surrogate.load(toy.folder / "case_kldnn.surrogate.npz")
    toy.obs["obsval"] -= 1
    assert_posterior(
        frame(surrogate.condition(toy.obs["obsval"], reals=300).parameters), *toy.exact()
    )
    toy.obs["weight"] = [0, 0, 1, 1, 1, 9, 9.0]
    posterior = surrogate.condition(toy.obs["obsval"], toy.obs["weight"], reals=300)
    assert_posterior(frame(posterior.parameters), *toy.exact())
    assert len(toy.launches) == 40
    with pytest.raises(InputError, match="unknown observations: nope"):
        surrogate.condition({"nope": 1.0})


@pytest.mark.slow
def test_a_scenario_runs_the_posterior_through_another_model_once(toy, tmp_path):
    other = Toy(tmp_path / "drought")
    other.matrix, other.obs["weight"] = 2 * toy.matrix, 0.0
    other.write()
    with pytest.raises(InputError, match="no posterior yet"):
        pestpp_surrogate.scenario(toy.path, other.path)
    posterior = frame(toy.run_function(budget=40).parameters)
    toy.cli("scenario", "case.pst", other.path, "--reals", 5)
    outputs = frame(pestpp_surrogate.scenario(toy.path, other.path))
    np.testing.assert_allclose(outputs, posterior @ other.matrix.T, atol=1e-12)
    np.testing.assert_array_equal(other.result("scenario.obs"), outputs)
    assert len(other.launches) == len(posterior)
