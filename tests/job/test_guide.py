"""Whole jobs with a guide."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyemu
import pytest
from quick_problems import Twin, observed
from small_aquifer import write_case
from toy import frame

import pestpp_surrogate
from pestpp_surrogate import InputError, Surrogate

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def linear():
    """More informed directions than a job has runs."""
    rng = np.random.default_rng(0)
    matrix, truth = rng.standard_normal((42, 120)), rng.standard_normal(120)
    table = observed([f"y_n{n}" for n in range(40)], matrix @ truth, np.full(40, 0.5), rng)
    forecasts = pd.Series(matrix[40:] @ truth, ["z_a", "z_b"])
    twin = Twin([f"p_n{n}" for n in range(120)], None, truth, table, matrix.__matmul__, forecasts)
    return twin, matrix


@pytest.mark.slow
def test_a_flow_model_fits_in_few_runs_and_is_kept_with_the_surrogate(tmp_path, mf6):
    path = write_case(tmp_path)
    result = pestpp_surrogate.run(path, budget=32, surrogate="kernel")
    record = " ".join((tmp_path / "case_kldnn.rec").read_text().split())
    assert "a flow model of 128 cells" in record
    assert "used for 42 of the 42 data" in record
    assert "For 42 of the observations" in result.methods
    real = frame(result.observations)
    assert (
        result.phi.median()
        < 42
        < pd.read_csv(tmp_path / "case_kldnn.phi.actual.csv")["mean"][0] / 50
    )

    surrogate = Surrogate.load(tmp_path / "case_kldnn.surrogate.npz")
    predicted = surrogate.predict(frame(result.parameters).loc[real.index])
    weights = pyemu.Pst(str(path)).observation_data["weight"]
    assert ((predicted - real) * weights).abs().max().max() < 0.3
    again = pestpp_surrogate.run(path, budget=32, surrogate="kernel")
    pd.testing.assert_frame_equal(frame(again.parameters), frame(result.parameters))


@pytest.mark.slow
def test_a_jacobian_gives_the_exact_posterior_from_fewer_runs_than_data(tmp_path, linear):
    twin, matrix = linear
    result = twin.run(tmp_path, budget=120, surrogate="kernel", jacobian="exact")
    assert pd.read_csv(tmp_path / "case_kldnn.phi.actual.csv")["total_runs"][0] == 12
    covariance = np.linalg.inv(matrix[:40].T @ matrix[:40] / 0.25 + np.eye(120))
    mean = covariance @ matrix[:40].T @ twin.observations["obsval"] / 0.25
    found, sd = frame(result.parameters)[twin.parameters].drop("base"), covariance.diagonal() ** 0.5
    assert np.abs((found.mean() - mean) / sd).max() < 0.15
    assert (found.std() / sd).mean() == pytest.approx(1, abs=0.05)
    assert result.runs["spent"] < 80

    moved = twin.observations["obsval"] + 3.0
    posterior = Surrogate.load(tmp_path / "case_kldnn.surrogate.npz").condition(moved, reals=12)
    misses = (
        frame(posterior.parameters)[twin.parameters].to_numpy() @ matrix[:40].T - moved.to_numpy()
    )
    assert misses.std() < 0.7


@pytest.mark.slow
def test_an_output_that_some_runs_lack_is_guided_too(tmp_path, linear):
    twin, matrix = linear

    def simulate(values):
        outputs = matrix @ values
        return np.where(outputs < np.r_[twin.observations["obsval"] - 8, -99, -99], -999.0, outputs)

    result = replace(twin, simulate=simulate).run(
        tmp_path, budget=50, surrogate="kernel", jacobian=twin.write_jacobian(tmp_path, "exact")
    )
    assert "used for 40 of the 40 data" in " ".join(
        (tmp_path / "case_kldnn.rec").read_text().split()
    )
    assert twin.score(result)["phi"] < 1.5


@pytest.mark.slow
def test_a_wrong_guide_changes_nothing_and_a_setting_turns_a_right_one_off(tmp_path, linear):
    settings = [{}, {"jacobian": "wrong"}, {"jacobian": "exact", "guide": False}]
    found = [
        frame(linear[0].run(tmp_path / str(n), budget=50, surrogate="kernel", **own).parameters)
        for n, own in enumerate(settings)
    ]
    for other in found[1:]:
        pd.testing.assert_frame_equal(other, found[0])
    assert "not used, since it did not help" in (tmp_path / "1" / "case_kldnn.rec").read_text()


@pytest.mark.slow
def test_the_papers_networks_learn_from_the_guide_what_few_runs_cannot_teach(tmp_path, linear):
    small = {"width": 8, "steps": 50}
    result = linear[0].run(
        tmp_path,
        budget=30,
        method="paper",
        jacobian="exact",
        reals=12,
        paper=small,
        surrogate="kernel",
    )
    assert linear[0].score(result)["phi"] < 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "does not exist"),
        ("name,other\nnone,1.0\n", "observations as its rows"),
        ("name,{0}\n{1},inf\n", "no numbers|not finite|not numbers"),
    ],
)
def test_a_bad_jacobian_is_refused_before_any_run(toy, text, message):
    if text:
        (toy.folder / "slopes.csv").write_text(text.format(toy.par.index[0], toy.obs.index[0]))
    with pytest.raises(InputError, match=message):
        pestpp_surrogate.run(toy.path, jacobian="slopes.csv")
    assert not list(toy.folder.glob("*.store"))
