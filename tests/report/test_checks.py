"""A sound job passes every trust check, and each check has a job that fails it."""

import numpy as np
import pytest
from toy import Toy

from pestpp_surrogate.inverse import minimize


def failed(result):
    return set(result.checks.index[result.checks["verdict"] == "FAIL"])


def test_a_sound_job_passes(toy):
    assert set(toy.run_function(budget=100).checks["verdict"]) == {"pass"}


def test_a_model_that_cannot_be_learned(toy):
    result = toy.run_function(
        lambda x: toy.matrix @ x.to_numpy() + 2 * np.sin(1e4 * x.sum() + np.arange(7)), budget=60
    )
    assert failed(result) >= {"surrogate error", "real fit"}


def test_a_model_that_changes_where_the_prior_never_went(toy):
    calls = iter(range(999))
    result = toy.run_function(
        lambda x: toy.matrix @ x.to_numpy() + 3 * (next(calls) >= 40), budget=60
    )
    assert failed(result) >= {"error bars", "predicted phi"}


@pytest.mark.slow
def test_data_far_outside_the_prior(toy):
    toy.obs["obsval"] = toy.matrix @ np.full(4, 7.0)
    result = toy.write().run_function(budget=40, method="gaussian", paper={"steps": 50})
    assert failed(result) >= {"training range", "prior-data conflict"}
    assert result.checks.loc["still moving", "verdict"] == "unknown"


def test_minimizations_that_are_cut_short(toy, monkeypatch):
    monkeypatch.setattr(minimize, "_MOST_STEPS", 1)
    assert "convergence" in failed(toy.run_function(budget=30, reals=50))


def test_a_prior_with_too_few_realizations(tmp_path):
    toy = Toy(tmp_path / "wide", parameters=100)
    toy.supply_prior(20)
    assert toy.write().case().prior.missed == pytest.approx(0.8, abs=0.1)
    assert "prior size" not in failed(toy.run_function(budget=30))
    assert "prior size" in failed(toy.run_function(budget=30, complete_prior=False))
    assert "prior of 20 realizations is too small" in (toy.folder / "case_kldnn.rec").read_text()
