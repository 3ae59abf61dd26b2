"""A second command goes on from the posterior, in the same model or in an extended one."""

import numpy as np
import pandas as pd
import pytest
from toy import Toy, assert_posterior, frame

import pestpp_surrogate
from pestpp_surrogate import InputError


def curved(toy):
    def model(x):
        outputs = toy.matrix @ x.to_numpy()
        return outputs + outputs**2 / 40

    return model


def kept(toy, number=1):
    (path,) = (toy.folder / "case_kldnn.earlier" / str(number)).glob("*.par.csv")
    return pd.read_csv(path, index_col=0, dtype={"real_name": str}, float_precision="round_trip")


@pytest.mark.slow
def test_a_small_change_keeps_the_fit_and_a_copy_of_the_posterior(tmp_path):
    toy = Toy(tmp_path / "case", parameters=60, observations=25, noise=0.1)
    toy.matrix /= np.arange(1, 61) ** 0.5
    toy.obs["obsval"] = curved(toy)(pd.Series(toy.truth))
    first = toy.write().run_function(curved(toy), budget=130)
    assert toy.run_function(curved(toy), budget=130).phi.equals(first.phi)
    assert not (toy.folder / "case_kldnn.earlier").exists()

    toy.obs.iloc[0, 1] *= 1.02
    second = toy.write().run_function(curved(toy), budget=130)
    assert list(second.phi.index) == list(first.phi.index)
    third = toy.run_function(curved(toy), budget=150, transforms={"o1": "none"})
    assert third.runs["launched_now"] == 20
    assert third.phi.median() < 1.1 * first.phi.median()
    pd.testing.assert_frame_equal(kept(toy), frame(first.parameters), check_names=False, rtol=1e-5)


def test_samples_are_kept_while_they_hold_and_drawn_anew_when_the_data_change(toy):
    first = toy.run_function(budget=80)
    same = toy.run_function(budget=first.runs["spent"], transforms={"o1": "none"})
    assert len(same.phi) > 0.9 * len(first.phi)
    toy.obs["weight"] /= 5
    looser = toy.write().run_function(budget=160)
    assert_posterior(frame(looser.parameters), *toy.exact(), shift=0.35, spread=0.25)
    assert len(looser.phi) >= 45


def extended(old, folder):
    """Two more parameters, which act only on the last outputs. Four more outputs are measured."""
    count, rows = len(old.par), len(old.obs)
    new = Toy(folder, parameters=count + 2, observations=rows + 1)
    new.matrix[:rows] = np.c_[old.matrix, np.zeros((rows, 2))]
    new.obs.index = pd.Index([*old.obs.index, "later", "latest"], name="obsnme")
    new.obs["obsval"] = new.matrix @ np.r_[old.truth, 1.0, -1.0]
    new.obs.loc[old.obs.index[old.obs["weight"] > 0], "obsval"] = old.obs["obsval"]
    return new


@pytest.mark.parametrize("parameters", [4, 16])
@pytest.mark.parametrize("later", [0.0, 3.0])
def test_an_extended_model_reaches_the_exact_posterior_with_few_runs(tmp_path, parameters, later):
    old = Toy(tmp_path / "old", parameters=parameters, observations=12).write()
    old.run_function(budget=100)
    new = extended(old, tmp_path / "new")
    new.obs.loc["later", "weight"] = later
    result = new.write().run_function(budget=60, start_from=old.path)
    assert_posterior(frame(result.parameters), *new.exact(), shift=0.6, spread=0.4)
    assert result.runs["spent"] <= 60 < result.runs["spent"] + result.runs["reused"]
    real = frame(result.parameters).loc[result.phi.index].to_numpy() @ new.matrix.T
    np.testing.assert_allclose(frame(result.observations), real)
    assert len(real) >= 20
    assert "13 of the 13 outputs that both" in " ".join(
        (new.folder / "case_kldnn.rec").read_text().split()
    )
    assert new.run_function(budget=60, start_from=old.path).phi.equals(result.phi)


def test_old_runs_do_not_train_an_output_that_has_changed(tmp_path):
    old = Toy(tmp_path / "old", observations=12).write()
    old.run_function(budget=60)
    new = extended(old, tmp_path / "new")
    new.matrix[0] *= -1
    new.obs.loc["o0", "obsval"] *= -1
    result = new.write().run_function(budget=80, start_from=old.path)
    assert_posterior(frame(result.parameters), *new.exact(), shift=0.5, spread=0.3)
    assert "learned from new runs alone: o0." in " ".join(
        (new.folder / "case_kldnn.rec").read_text().split()
    )


def test_a_start_that_has_no_job_is_refused(toy, tmp_path):
    with pytest.raises(InputError, match="has no finished job"):
        toy.run_function(start_from=Toy(tmp_path / "old").write().path)
    with pytest.raises(InputError, match="is this case"):
        toy.run_function(start_from=toy.path)


@pytest.mark.slow
def test_a_scenario_draws_new_parameters_and_leaves_untested_realizations_out(tmp_path, caplog):
    old = Toy(tmp_path / "old", parameters=40, observations=20, noise=0.05).write()
    result = old.run_function(curved(old), budget=60, reals=24)
    status = old.result("realizations")["status"]
    assert len(status) == len(frame(result.parameters)) > len(result.phi) == (status == "run").sum()
    assert "untested" in set(status)

    new = extended(old, tmp_path / "new").write()
    with caplog.at_level("INFO", "pestpp_surrogate"):
        ran = pestpp_surrogate.scenario(old.path, new.path, workers=2)
    assert list(ran.index) == list(status.index[status != "untested"])
    assert "drawn from the scenario's prior: p40, p41" in caplog.text
    assert 0.5 < new.result("scenario.par")["p40"].std() < 1.6
    assert len(pestpp_surrogate.scenario(old.path, new.path, untested=True).index) == len(status)


@pytest.mark.parametrize("is_extended", [False, True])
def test_a_changed_prior_of_one_parameter_is_not_carried_on(tmp_path, is_extended):
    toy = Toy(tmp_path / "old", parameters=16, observations=12)
    toy.matrix[:, 0], toy.par["standard_deviation"] = 0.0, 1.0
    spent = toy.write().run_function(budget=50).runs["spent"]
    settings = {"budget": spent}
    if is_extended:
        settings, toy = {"budget": 40, "start_from": toy.path}, extended(toy, tmp_path / "new")
    toy.par["standard_deviation"] = np.r_[0.3, np.ones(len(toy.par) - 1)]
    values = frame(toy.write().run_function(**settings).parameters)["p0"]
    assert values.std() == pytest.approx(0.3, rel=0.3)


def test_no_realization_starts_from_a_run_of_a_prior_that_lay_elsewhere(tmp_path):
    toy = Toy(tmp_path / "case", parameters=200, observations=2)
    toy.matrix[:, 0], toy.par["standard_deviation"] = 0.0, 1.0
    toy.write().run_function(budget=40, reals=20)
    toy.par.loc["p0", ["parval1", "standard_deviation"]] = 2.0, 0.05
    values = frame(toy.write().run_function(budget=40, reals=20).parameters)["p0"]
    assert values.mean() == pytest.approx(2.0, abs=0.1)


def test_a_posterior_that_no_run_could_move_is_said_to_be_the_last_one(toy):
    spent = toy.run_function(budget=40).runs["spent"]
    toy.obs.iloc[0, 1] *= 1.02
    toy.write().run_function(budget=spent)
    assert "made no run of its own" in " ".join((toy.folder / "case_kldnn.rec").read_text().split())


@pytest.mark.slow
def test_a_raised_budget_adds_realizations_as_well_as_fit(tmp_path):
    toy = Toy(tmp_path / "case", parameters=60, observations=25, noise=0.1)
    toy.obs["obsval"] = curved(toy)(pd.Series(toy.truth))
    first = toy.write().run_function(curved(toy), budget=50)
    second = toy.run_function(curved(toy), budget=100)
    assert len(first.phi) < 15 < len(second.phi)
    assert second.phi.median() < first.phi.median()


def test_fewer_realizations_can_be_asked_of_a_posterior(toy):
    first = toy.run_function(budget=60)
    assert len(frame(toy.run_function(budget=60, reals=20).parameters)) == 20 < len(first.phi)


def test_old_runs_beyond_new_bounds_train_with_the_values_that_they_had(tmp_path):
    old = Toy(tmp_path / "old", observations=12)
    old.par["standard_deviation"] = 1.0
    old.write().run_function(budget=60)
    new = extended(old, tmp_path / "new")
    mean, sd = new.exact()
    new.par["standard_deviation"] = 1.0
    new.par.loc["p0", ["parlbnd", "parubnd"]] = np.sort([0, mean[0]]) + 4 * sd[0] * np.r_[-1, 1]
    result = new.write().run_function(budget=40, start_from=old.path)
    assert_posterior(frame(result.parameters), mean, sd, shift=0.5, spread=0.3)
    assert result.checks.loc["surrogate error", "value"] < 0.01
