import re
import shutil

import numpy as np
import pandas as pd
import pytest
from made_up import aquifer
from scipy.stats import norm
from toy import Toy, frame

from pestpp_surrogate import InputError, compare
from pestpp_surrogate.pest.control import read_control
from pestpp_surrogate.pest.ensembles import write_ensemble
from pestpp_surrogate.pest.kinds import observation_kinds
from pestpp_surrogate.pest.observations import Observations
from pestpp_surrogate.pest.places import observation_places
from pestpp_surrogate.report.field_maps import fields, time_series
from pestpp_surrogate.report.residuals import kinds_of_data
from pestpp_surrogate.report.score_tables import summary_table
from pestpp_surrogate.report.scores import scores
from pestpp_surrogate.report.sides import load_sides, load_truth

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


@pytest.mark.slow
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
    assert table.loc["model runs"].tolist() == [15, 777, 60]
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
    assert HOSTILE not in page
    assert "&lt;script&gt;" in page
    assert all(name in page for name in result.checks.index)


@pytest.mark.slow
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


def put_results(toy, iterations, rows):
    """Files as pestpp-ies leaves them; each iteration halves the parameters."""
    for number in iterations:
        table = pd.DataFrame(rows / 2**number, columns=toy.par.index)
        table.to_csv(toy.folder / f"case.{number}.par.csv")
        outputs = (table @ toy.matrix.T).set_axis(toy.obs.index, axis=1)
        outputs.to_csv(toy.folder / f"case.{number}.obs.csv")
    return outputs


@pytest.fixture
def prior_only(tmp_path):
    """Heads near 1 and flows near 1,000, none with a weight, after the prior runs."""
    toy = Toy(tmp_path / "case", parameters=2, observations=2)
    toy.matrix = np.array([[1.0, 0], [0, 1], [1000, 0]])
    toy.obs = toy.obs.assign(weight=0.0, obgnme=["heads", "heads", "flows"], obsval=[0.5, 1e10, 80])
    toy.options |= {"noptmax": -1, "forecasts": "forecast,o0,o1"}
    put_results(toy.write(), [0], np.array([[-1.0, -1], [1, 1], [0, 7.9]]))
    return toy


def marks(figure):
    lines = [[line.get_xdata()[0] for line in axis.lines] for axis in figure.axes]
    return lines, [text.get_text() for text in figure.legends[0].texts][1:]


def test_with_no_truth_obsval_is_marked_as_such_unless_it_is_a_placeholder(prior_only):
    figure = compare(prior_only.path, truth=None).figures["forecasts"]
    assert marks(figure) == ([[80], [0.5], []], ["obsval in the control file"])
    assert figure.axes[2].get_xlim()[1] < 10
    # A placeholder may well lie near the runs.
    prior_only.obs["obsval"] = [1.5, 0.0, 1500]
    figure = compare(prior_only.write().path).figures["forecasts"]
    assert marks(figure) == ([[], [], []], [])
    assert figure.axes[0].get_xlim()[1] < 1500


def test_each_kind_of_data_has_its_plot_and_its_residual_statistics(tmp_path):
    toy = aquifer(tmp_path / "case")
    toy.obs.loc[toy.obs.index.str.startswith("north"), "obgnme"] = "flow_north"
    figure = compare(toy.write().path).figures["fit"]
    assert [axis.get_title() for axis in figure.axes] == ["head", "flow"]
    assert (figure.get_figwidth(), figure.dpi) == (7.2, 300)
    # Of 11 heads from 20 to 40, the 4 at `east` are simulated 2 too low.
    found = dict(line.split(": ") for line in figure.axes[0].texts[0].get_text().split("\n")[1:])
    rmse, measured = np.sqrt(16 / 11), [20] * 4 + [30] * 3 + [40] * 4
    expected = [11, 8 / 11, 8 / 11, rmse, 100 * rmse / 20, 1 - rmse**2 / np.var(measured)]
    assert [float(value) for value in found.values()] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("name", "group", "kinds"),
    [
        ("oname:{kind}_otype:lst_usecol:{site}_time:1", "{site}", ["flow", "head"]),
        (
            "oname:{kind}_otype:lst_usecol:{site}_time:1",
            "oname:{kind}_otype:lst_usecol:{site}",
            ["flow", "head"],
        ),
        ("{kind}_{site}_20200131", "{kind}_{site}", ["flow", "head"]),
        ("{kind}{site}_t1", "{kind}", ["flow", "head"]),
    ],
)
def test_kinds_of_data_are_told_by_their_names_even_if_alike_in_size(name, group, kinds):
    each = [{"kind": kind, "site": site} for kind in ("head", "flow") for site in ("w1", "w22")]
    table = pd.DataFrame(
        {"weight": 1.0, "obgnme": [group.format(**parts) for parts in each]},
        [name.format(**parts) for parts in each],
    )
    read = observation_kinds(table, observation_places(Observations(table, [])))
    found = kinds_of_data(Observations(table, []), np.array([30.0, 31, 32, 33]), read)
    assert {kind: list(rows) for kind, rows in found.items()} == dict(
        zip(kinds, ([2, 3], [0, 1]), strict=True)
    )


def test_forecasts_in_different_units_are_scored_by_group(prior_only):
    truth = prior_only.put("true.csv", ",o0,forecast\ntruth,0.25,-300\n")
    found = compare(prior_only.path, truth=truth)
    scored = pd.read_csv(found.csv, index_col=0)["prior"]
    assert scored.filter(like="rmse").to_dict() == {
        "forecasts in flows: rmse": 300,
        "forecasts in heads: rmse": 0.25,
    }
    assert scored["forecasts: coverage"] == 1
    assert re.search("flows</td><td[^>]*>300<", found.page.read_text(encoding="utf-8"))
    assert marks(found.figures["forecasts"]) == ([[-300], [0.25], []], ["truth"])


def test_near_a_bound_is_a_share_of_the_range(toy):
    toy.par[["partrans", "parval1", "parlbnd", "parubnd"]] = "log", 1e-4, 0.9e-4, 1.1e-4
    control = read_control(toy.write().path)
    rows = np.array([[0.9e-4, 0.95e-4, 1e-4, 1.05e-4], [1.099e-4, 0.95e-4, 1e-4, 1.05e-4]])
    put_results(toy, [0], rows)
    table = summary_table(control, load_sides(control), None)
    assert table.loc["% of values near a bound", "prior"] == 25
    # The .pcs.csv keeps the rule of pestpp-ies, which is 1% of the bound's own logarithm.
    assert np.sum(control.parameters.count_near_bounds(rows, of_range=False)) == 6


def test_iterations_that_an_earlier_job_left_are_neither_compared_nor_reused(toy):
    put_results(toy, [0, 1, 2, 3], np.eye(4))
    toy.put("case.phi.actual.csv", "iteration,total_runs\n0,4\n1,8\n")
    theirs = load_sides(read_control(toy.path))[-1]
    assert (theirs.parameters.max(), theirs.runs) == (0.5, 8)
    assert theirs.notes[0].endswith("passed over: 2, 3.")
    reused = toy.case(reuse=True).reused
    assert (len(reused.labels), reused.notes[0][-17:]) == (8, "not reused: 2, 3.")


def test_a_table_of_true_values_may_hold_remarks_but_must_hold_values(toy):
    control = read_control(toy.path)
    path = toy.put("true.csv", "name,value,remarks\np1,2.5,measured\n")
    assert load_truth(control, [path], None).parameters[1] == 2.5
    for text in ("name\np1\n", "name,value\np1,\n"):
        with pytest.raises(InputError, match=r"true\.csv"):
            load_truth(control, [toy.put("true.csv", text)], None)
