import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from toy import Toy, frame

from pestpp_surrogate import InputError, compare
from pestpp_surrogate.pest.control import read_control
from pestpp_surrogate.pest.ensembles import write_ensemble
from pestpp_surrogate.report.layout import fields, time_series
from pestpp_surrogate.report.scores import scores

HOSTILE = "<script>$\\x$"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    toy = Toy(tmp_path_factory.mktemp("compare") / "case", parameters=12)
    toy.par.index = pd.Index([f"k_{i}_{j}" for i in range(3) for j in range(4)], name="parnme")
    toy.obs.index = pd.Index(
        [f"{s}_t{t}" for s in ("a", HOSTILE) for t in range(3)] + ["forecast"], name="obsnme"
    )
    toy.obs["obgnme"], toy.par["pargp"] = ["a"] * 3 + [HOSTILE] * 3 + ["future"], HOSTILE
    return toy, toy.write().run_function(budget=60)


def test_scores_follow_their_definitions():
    samples, truth = np.array([[0.0, 10], [2, 14]]), np.array([2.0, 2])
    found = scores(samples, truth)
    assert found["l2"] == pytest.approx(np.hypot(1, 10) / np.hypot(2, 2))
    assert found["LPP"] == pytest.approx(norm.logpdf(truth, [1, 12], [2**0.5, 8**0.5]).sum())
    assert (found["l-infinity"], found["coverage"]) == (10, 0.5)


def test_both_tools_are_compared_on_one_safe_self_contained_page(finished, tmp_path):
    toy, result = finished
    theirs = frame(result.parameters).iloc[:10] / 2
    for kind, table in (
        ("par", theirs),
        ("obs", (theirs @ toy.matrix.T).set_axis(toy.obs.index, axis=1)),
    ):
        write_ensemble(
            tmp_path / f"case.2.{kind}.jcb", list(table.index), table.columns, table.to_numpy()
        )
    (tmp_path / "case.phi.actual.csv").write_text("iteration,total_runs\n2,777\n")
    pd.Series(toy.truth, toy.par.index, name="value").to_csv(tmp_path / "truth.csv")
    found = compare(toy.path, ies=tmp_path, truth=tmp_path / "truth.csv")

    table = pd.read_csv(found.csv, index_col=0)
    assert list(table) == ["prior", "pestpp-ies", "pestpp-surrogate"]
    assert table.loc["model runs"].tolist() == [12, 777, 60]
    assert table.loc["mean phi", "pestpp-surrogate"] == pytest.approx(result.phi.mean())
    assert table.loc["parameters: l-infinity", "pestpp-ies"] == pytest.approx(
        np.abs(theirs.mean() - toy.truth).max()
    )
    assert set(found.figures) == {
        "phi",
        "phi by group",
        "fit",
        "time series",
        "forecasts",
        "parameter groups",
        f"map of {HOSTILE}",
    }
    page = found.page.read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert page.count("src=") == page.count('src="data:') == 7
    assert all(name in page for name in result.checks.index)


def test_either_tool_alone_will_do(finished, tmp_path):
    toy, result = finished
    assert list(compare(toy.path).table) == ["prior", "pestpp-surrogate"]
    assert "fit" in result.figures
    alone = shutil.copytree(
        toy.folder, tmp_path / "alone", ignore=shutil.ignore_patterns("*kldnn*")
    )
    with pytest.raises(InputError, match="no results"):
        compare(alone / "case.pst")
    for path in toy.folder.glob("case_kldnn.[0-9].*"):
        shutil.copy(path, alone / path.name.replace("_kldnn", ""))
    assert list(compare(alone / "case.pst").table) == ["prior", "pestpp-ies"]


@pytest.mark.parametrize(
    "names",
    [
        ["w_20160229", "w_20160131", "w_20161231"],
        ["oname:h_usecol:w_time:20.5", "oname:h_usecol:w_time:3.5", "oname:h_usecol:w_time:100"],
        ["w_2016-02-29", "w_2016-01-31", "w_2016-12-31"],
        None,
    ],
)
def test_times_come_from_names_or_columns(tmp_path, names):
    toy = Toy(tmp_path / "case", parameters=9, observations=2)
    toy.obs["obgnme"] = "w"
    if names:
        toy.obs.index = pd.Index(names, name="obsnme")
    else:
        toy.obs["time"] = [2, 1, 10]
    toy.par["x"], toy.par["y"] = np.random.default_rng(0).random((2, 9))
    control = read_control(toy.write().path)
    assert [series.rows.tolist() for series in time_series(control)] == [[1, 0, 2]]
    assert [field.is_grid for field in fields(control)] == [False]
