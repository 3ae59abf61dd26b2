"""The files that we write, and the options that decide what is in them."""

import numpy as np
import pandas as pd
import pyemu
import pytest
from toy import frame

from pestpp_surrogate import InputError, SurrogateError


@pytest.mark.parametrize("option", ["", "save_binary", "save_dense"])
@pytest.mark.slow
def test_pyemu_loads_our_results_beside_those_of_pestpp_ies(toy, option):
    toy.options |= {option: "true"} if option else {}
    theirs = toy.supply_prior(40, "case.0.par.csv")
    toy.write(classic=True).put("case_kldnn.9.par.csv", "left by an earlier job")
    before = {path: path.read_bytes() for path in toy.folder.iterdir() if "kldnn" not in path.name}
    result = toy.run(budget=60)
    assert before == {
        path: path.read_bytes() for path in toy.folder.iterdir() if "kldnn" not in path.name
    }

    ours = pyemu.Results(str(toy.folder), case="case_kldnn").ies
    last = ours.phiactual["iteration"].max()
    assert ours.paren.index.get_level_values(0).unique().size == last + 1
    np.testing.assert_allclose(ours.get("paren", last), frame(result.parameters))
    were_run = frame(result.parameters).loc[result.phi.index]
    np.testing.assert_allclose(ours.get("obsen", last), were_run @ toy.matrix.T, atol=1e-12)
    assert ours.phiactual["mean"].iloc[-1] == pytest.approx(result.phi.mean(), rel=1e-5)
    assert ours.phiactual["total_runs"].iloc[-1] == len(toy.launches) <= 60
    assert set(ours.noise.index) >= set(result.phi.index)
    assert len(ours.pcs) == last
    np.testing.assert_allclose(pyemu.Results(str(toy.folder), case="case").ies.paren0, theirs)

    pst = pyemu.Pst(str(toy.path))
    pst.set_res(str(toy.folder / "case_kldnn.base.rei"))
    assert pst.phi == pytest.approx(result.phi["base"])
    base = pyemu.pst_utils.read_parfile(str(toy.folder / f"case_kldnn.{last}.base.par"))
    np.testing.assert_allclose(base["parval1"], frame(result.parameters).loc["base"])

    (posterior,) = toy.folder.glob(f"case_kldnn.{last}.par.*")
    toy.options["ies_par_en"] = posterior.name
    with pytest.raises(InputError, match="would replace"):
        toy.write().case()
    toy.options["ies_par_en"] = posterior.rename(
        posterior.with_stem("again").with_name("again" + posterior.suffix)
    ).name
    assert toy.write().case().prior.supplied == len(frame(result.parameters))


@pytest.mark.slow
def test_predictions_are_never_passed_off_as_model_output_and_verify_adds_real_runs(toy):
    toy.hook = "y = [v + v**3 / 30 for v in y]"
    first = toy.write().run(budget=30, reals=40)
    last = toy.result("phi.actual").index[-1]
    assert len(toy.launches) == 30
    assert 0 < len(toy.result(f"{last}.obs")) < len(toy.result(f"{last}.predicted")) == 40
    second = toy.run(budget=30, reals=40, verify=5)
    assert (second.runs["spent"], second.runs["verify"], len(toy.launches)) == (30, 5, 35)
    pd.testing.assert_frame_equal(frame(second.parameters), frame(first.parameters))
    assert toy.run(budget=30, reals=40).runs["launched_now"] == 0
    real = toy.result(f"{last}.obs")
    linear = toy.result(f"{last}.par").loc[real.index].to_numpy() @ toy.matrix.T
    assert len(real) == len(first.phi) + 5
    np.testing.assert_allclose(real, linear + linear**3 / 30, atol=1e-12)


@pytest.mark.parametrize(
    ("noptmax", "launches", "written"),
    [(0, ["base"], "base.obs"), (-2, ["mean"], "mean.obs"), (-1, None, "0.obs")],
)
@pytest.mark.slow
def test_noptmax_up_to_zero_does_what_pestpp_ies_does(toy, noptmax, launches, written):
    toy.options["noptmax"] = noptmax
    assert f"noptmax is {noptmax}" in toy.write().cli("case.pst")
    assert sorted(toy.launches) == sorted(launches or [*map(str, range(11)), "base"])
    assert len(toy.result(written)) == len(toy.launches)


def test_phi_follows_the_inequality_rules(toy):
    toy.options["noptmax"] = 0
    toy.obs["obsval"], toy.obs["weight"] = [1.0, -1, 1, 5, 5, 0, 0], [1.0, 2, 3, 4, 5, 1, 0]
    toy.obs["obgnme"] = ["l_a", "less_b", "greater_c", "d", "e", "f", "future"]
    toy.obs["less_than"] = [np.nan, 9, np.nan, 1, -1, np.nan, np.nan]
    toy.write().run()
    groups = toy.result("phi.group").iloc[0]
    assert groups[["l_a", "less_b", "greater_c", "d", "e"]].tolist() == [0, 4, 9, 0, 625]


def test_phi_factors_set_each_tags_share(toy):
    toy.obs["obgnme"] = ["head_a", "head_b", "head_b", "flow", "flow", "flow", "future"]
    toy.options |= {"noptmax": -1, "ies_phi_factor_file": "factors.csv"}
    toy.put("factors.csv", "head,0.8\nflow,0.2\n")
    toy.write().run()
    weights = toy.result("adjusted.obs_data")["weight"]
    parts = (((toy.result("0.obs") - toy.result("obs+noise")) * weights) ** 2).mean()
    assert parts[:3].sum() / parts.sum() == pytest.approx(0.8)
    toy.put("factors.csv", "head,0.8\n")
    with pytest.raises(InputError, match="no tag, or several: flow"):
        toy.case()


@pytest.mark.parametrize("drop", [False, True])
@pytest.mark.slow
def test_a_conflict_is_reported_and_dropped_on_request(toy, drop):
    toy.obs.loc["o0", "obsval"] = 40.0
    toy.options |= {"ies_drop_conflicts": drop, "ies_num_reals": 25}
    result = toy.write().run_function(budget=75)
    assert toy.result("0.pdc").index.tolist() == ["o0"]
    assert (toy.result("adjusted.obs_data").loc["o0", "weight"] == 0) == drop
    assert (result.phi.median() < 30) == drop
    assert (toy.folder / "case_kldnn.model_error.csv").exists() != drop
    as_stated = toy.run_function(budget=125, weights_as_stated=True)
    assert (as_stated.checks.loc["prior-data conflict", "verdict"] == "pass") == drop


@pytest.mark.parametrize(
    "option", [{"ies_bad_phi": 500}, {"ies_bad_phi_sigma": 1.0}, {"ies_bad_phi_sigma": -0.5}]
)
def test_realizations_with_bad_phi_are_dropped(toy, option):
    toy.options |= {**option, "ies_num_reals": 25}
    result = toy.write().run_function(budget=150)
    phi = toy.result("phi.meas").iloc[0, 5:].dropna()
    first, third = phi.nsmallest(12).median(), phi.nlargest(12).median()
    limit = {500: 500, 1.0: phi.mean() + phi.std(), -0.5: third + (third - first) / 2}[
        next(iter(option.values()))
    ]
    bad = phi.index[phi > limit]
    assert len(bad) > 0
    assert len(toy.result("0.obs")) == 25
    assert not bad.isin(result.phi.index).any()


def test_dropping_every_realization_is_an_error(toy):
    toy.options["ies_bad_phi"] = 1e-6
    with pytest.raises(SurrogateError, match="fewer than 2"):
        toy.write().run_function(budget=40)


@pytest.mark.slow
def test_the_record_lists_unused_options_forecasts_and_checks(toy):
    toy.options |= {
        "ies_localizer": "loc.jcb",
        "ies_from_the_future": 1,
        "predictions": "names.txt",
    }
    toy.put("names.txt", "FORECAST\n")
    result = toy.write().run_function(budget=60)
    record = " ".join((toy.folder / "case_kldnn.rec").read_text().split())
    assert "ies_localizer does not apply" in record
    assert "ies_from_the_future does not apply" in record
    real = frame(result.observations)["forecast"]
    assert f"forecast {len(real)} {real.mean():.5g}" in record
    assert all(name in record for name in result.checks.index)
    assert "left in the job" in (toy.folder / "case_kldnn.log").read_text()
