"""`case_kldnn.pst`, and result files that another program holds."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pyemu
import pytest
from toy import Toy, edit

from pestpp_surrogate import InputError
from pestpp_surrogate.case.reading import Sources, load_case
from pestpp_surrogate.pest.control import read_control
from pestpp_surrogate.pest.ensembles import read_ensemble
from pestpp_surrogate.pest.result_sets import is_rerun_by_pestpp, refuse_replaced
from pestpp_surrogate.pest.results import Ensemble, Results, is_our_result

LABELS = ["a", "b", "c", "base"]


@pytest.fixture
def toy(tmp_path):
    toy = Toy(tmp_path / "a folder", parameters=5)
    toy.par.loc["p0", ["partrans", "parval1", "parlbnd", "scale"]] = "log", 1.0, 0.1, 2.0
    toy.par.loc["p1", ["partrans", "partied", "parval1"]] = "tied", "p0", 3.0
    toy.par.loc["p4", ["partrans", "parval1"]] = "fixed", 0.5
    toy.obs["standard_deviation"] = [0.5, *[np.nan] * 6]
    toy.obs["x"] = range(7)
    toy.options |= {"forecasts": "FORECAST", "ies_drop_conflicts": "true"}
    return toy.write()


def deliver(toy, labels=LABELS, was_run=(0, 1, 2, 3)):
    """Writes two iterations with changed weights, and gives the last one's values and phi."""
    control = read_control(toy.path)
    results, weights = Results(control), control.observations["weight"] * [0, 1, 1, 2, 1, 1, 1]
    results.clear()
    for number, (names, ran) in enumerate([(LABELS, [0, 1, 2, 3]), (labels, list(was_run))]):
        rows = 1 + np.random.default_rng(number).random((4, 5))
        rows[:, 1], rows[:, 4] = 3 * rows[:, 0], 0.5
        outputs = (rows * toy.par["scale"].to_numpy())[ran] @ toy.matrix.T
        targets = np.tile(toy.obs["obsval"], (len(ran), 1))
        ensemble = Ensemble(names, np.arange(4), rows, np.array(ran, int), outputs, targets)
        results.write_iteration(number, ensemble, weights, 4 + 4 * number)
    results.write_text(".summary.json", "{}")
    phi = pd.Series((((outputs - targets) * weights) ** 2).sum(axis=1), ensemble.run_labels)
    return results, pd.DataFrame(rows, labels, toy.par.index), phi


@pytest.mark.parametrize(
    ("labels", "was_run"), [(LABELS, (0, 1, 2, 3)), (LABELS, (0, 1, 2)), (list("abcd"), (1, 2, 3))]
)
def test_pyemu_finds_the_phi_and_the_values_of_one_real_run(toy, labels, was_run):
    results, values, phi = deliver(toy, labels, was_run)
    label = "base" if "base" in phi else phi.sort_values().index[1]
    pst = pyemu.Pst(str(results.path(".pst")))
    assert pst.phi == pytest.approx(phi[label])
    np.testing.assert_allclose(pst.parameter_data["parval1"], values.loc[label], rtol=1e-14)
    np.testing.assert_allclose(pst.ies.paren1, values)
    assert (pst.forecast_names, pst.observation_data["x"].tolist()) == (["forecast"], [*range(7)])
    assert (f"holds realization {label}" in " ".join(results.settle())) == (label != "base")


def test_with_no_real_run_there_are_values_but_no_residuals_of_an_earlier_iteration(toy):
    results, values, _ = deliver(toy, was_run=())
    pst = pyemu.Pst(str(results.path(".pst")))
    np.testing.assert_allclose(pst.parameter_data["parval1"], values.loc["base"], rtol=1e-14)
    assert not list(toy.folder.glob("case_kldnn.rei")) + list(toy.folder.glob("*n.base.rei"))


def test_it_is_no_new_case_and_a_users_file_of_that_name_is_left_alone(toy):
    results, _, _ = deliver(toy)
    with pytest.raises(InputError, match=r"not a case\. Name case\.pst"):
        load_case(Sources(results.path(".pst")))
    results.clear()
    assert not list(toy.folder.glob("*kldnn*"))
    shutil.copy(toy.path, results.path(".pst"))
    assert "is left alone" in deliver(toy)[0].settle()[0]
    assert results.path(".pst").read_bytes() == toy.path.read_bytes()


def test_a_case_with_a_blank_in_its_name_and_commas_in_a_column_loads(toy):
    toy.obs["remarks"] = 'deep, "dry"'
    toy.path = toy.write().path.rename(toy.folder / "mon mod\u00e8le.pst")
    results, _, phi = deliver(toy)
    assert pyemu.Pst(str(results.path(".pst"))).phi == pytest.approx(phi["base"])
    results.clear()
    assert not list(toy.folder.glob("*kldnn*"))


@pytest.mark.skipif(not shutil.which("pestpp-ies"), reason="pestpp-ies is not on PATH")
@pytest.mark.slow
def test_pestpp_ies_runs_it_and_is_not_taken_for_us(toy):
    def run():
        subprocess.run(["pestpp-ies", "case_kldnn.pst"], cwd=toy.folder, check=True, timeout=120)

    _, _, phi = deliver(toy)
    assert not is_rerun_by_pestpp(toy.path)
    run()
    assert toy.result("phi.actual")["base"].tolist() == pytest.approx([phi["base"]], rel=1e-5)
    assert is_rerun_by_pestpp(toy.path)
    refuse_replaced(toy.path)
    edit(toy, "noptmax 0", "noptmax -1\nies_num_reals 4", "case_kldnn.pst")
    run()
    with pytest.raises(InputError, match="written over"):
        refuse_replaced(toy.path)


@pytest.mark.parametrize("option", ["", "save_binary", "save_dense"])
def test_the_forecast_ensemble_keeps_missing_values_and_is_cleared(toy, option):
    toy.options |= {option: "true"} if option else {}
    results = Results(read_control(toy.write().path))
    path = results.write_forecasts(
        ["nan", "b"], pd.Index(["forecast"]), np.array([[np.nan], [2.5]])
    )
    np.testing.assert_array_equal(read_ensemble(path)["forecast"], [np.nan, 2.5])
    assert option or path.read_text() == "real_name,forecast\nnan,\nb,2.5\n"
    others = [results.path(".worth.csv"), results.path(".backtest.csv")]
    assert all(is_our_result(toy.path, found) for found in (path, *others))


def test_files_that_are_open_elsewhere_stop_nothing_and_are_named(toy, monkeypatch):
    results, _, _ = deliver(toy)
    stale = toy.put("case_kldnn.7.par.csv", "of an earlier job")
    held = {stale, *(results.path(e) for e in (".1.par.csv", ".phi.actual.csv", ".base.rei"))}
    unlink, replace = Path.unlink, Path.replace

    def unless_held(path, action):
        if path in held:
            raise PermissionError(13, "in use", str(path))
        return action()

    monkeypatch.setattr(Path, "unlink", lambda p, **k: unless_held(p, lambda: unlink(p, **k)))
    monkeypatch.setattr(Path, "replace", lambda p, to: unless_held(to, lambda: replace(p, to)))
    monkeypatch.setattr("pestpp_surrogate.files.time.sleep", lambda _: None)
    results, values, _ = deliver(toy, ["w", "x", "y", "base"])
    (note,) = results.settle()
    assert all(path.name in note for path in held)
    held.clear()
    assert results.settle() == []
    pd.testing.assert_index_equal(toy.result("1.par").index, values.index, check_names=False)
    assert not stale.exists()
    assert results.path(".base.rei").exists()
