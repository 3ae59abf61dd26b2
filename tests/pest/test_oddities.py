"""Input that pestpp-ies runs is run, and whatever is overridden or unused is named."""

import csv
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toy import edit, frame, matrix_text

from pestpp_surrogate import InputError
from pestpp_surrogate.pest.control import read_control
from pestpp_surrogate.pest.draws import PestStream
from pestpp_surrogate.pest.noise import load_noise
from pestpp_surrogate.pest.prior import load_prior
from pestpp_surrogate.pest.tables import read_rows
from pestpp_surrogate.pest.weighting import load_weighting


class Inputs:
    """What the readers make of a case, with all their notes as one text."""

    def __init__(self, toy):
        self.control, stream = read_control(toy.path), PestStream(1)
        self.prior = load_prior(self.control, stream)
        self.noise = load_noise(self.control, stream, 1, self.prior)
        self.weighting = load_weighting(self.control, self.noise.weights)
        parts = (self.control, self.prior, self.noise, self.weighting)
        self.notes = "\n".join(note for part in parts for note in part.notes)


def put_sd(toy, key, **sd):
    lines = "".join(f"{name} {value}\n" for name, value in sd.items())
    toy.put(f"{key}.unc", f"START STANDARD_DEVIATION\n{lines}END STANDARD_DEVIATION\nend of file\n")
    toy.options[key] = f"{key}.unc"


def test_a_plain_case_needs_no_note(toy):
    toy.par["x"], toy.par["pname"], toy.obs["remark"] = 1.0, "k", ""
    assert Inputs(toy.write()).notes == ""
    del toy.options["par_sigma_range"]
    toy.supply_prior(12)
    assert Inputs(toy.write()).notes == ""


def test_tie_by_group_ties_to_the_first_of_a_group_and_spares_parents(toy):
    toy.par = pd.concat([toy.par, toy.par.iloc[:2].rename({"p0": "p4", "p1": "p5"})])
    toy.par["parval1"], toy.par["pargp"] = [1.0, 2, 3, 4, 5, 6], list("aaaabb")
    toy.par["partrans"] = ["fixed", "none", "none", "none", "none", "tied"]
    toy.par["partied"] = ["", "", "", "", "", "p1"]
    toy.options["tie_by_group"] = "true"
    found = Inputs(toy.write())
    assert found.control.parameters.adjustable.tolist() == [1, 2, 4]
    rows = found.prior.rows
    np.testing.assert_allclose(rows[:, [3, 5]], rows[:, [2, 1]] * [4 / 3, 3])
    assert "leaves 3 of 4" in found.notes


@pytest.mark.parametrize(
    ("old", "new", "size", "note"),
    [
        ("4 7 1 0 2", "5 7 1 0 2", 12, "NPAR is 5, but 4"),
        ("4 7 1 0 2", "4 9", 12, "NOBS is 9, but 7"),
        ("reals(12)", "reals(12);", 12, "';' is no option"),
        ("reals(12)", "reals(12)\n++da_num_reals(8)", 8, "da_num_reals(8) overrides"),
        ("++ies_num", "++da_num_reals(8)\n++ies_num", 12, "overrides da_num_reals(8)"),
        ("reals(12)", "reals(12) ++da_num_reals(8)", 12, "overrides da_num_reals(8)"),
        ("reals(12)", "reals(12), ++ies_num_reals(8)", 8, "overrides ies_num_reals(12)"),
        ("(12)", "(12)\n++ies_num_reals(8) ++forgive_unknown_args(1)", 12, "first value holds"),
        ("(12)", "(12)\n++noptmax(8) ++forgive_unknown_args(1)", 12, "++noptmax is skipped"),
        ("(12)", "(12)\n++ies_no_noise(t)", 12, "'t', which pestpp-ies reads as false"),
        ("(12)", "(12)\n++forecasts(o1,zz) ++uncertainty(false)", 12, "left out: zz."),
        ("* observation groups", "gone p0 is tied\n* observation groups", 12, "skipped: gone."),
    ],
)
def test_an_oddity_of_a_classic_file_runs_with_a_note(toy, old, new, size, note):
    edit(toy.write(classic=True), old, new)
    found = Inputs(toy)
    assert (found.prior.size, found.control.options.count("noptmax")) == (size, 3)
    assert note in found.notes


def test_words_after_an_option_are_not_skipped(toy):
    edit(toy.write(classic=True), "reals(12)", "reals(12) ies_no_noise true")
    with pytest.raises(InputError, match="cannot read 'ies_no_noise true'"):
        read_control(toy.path)


@pytest.mark.parametrize("partrans", ["tied", "none"])
def test_a_tie_line_binds_whatever_follows_it(toy, partrans):
    toy.par["parval1"] = [1.0, 2, 3, 4]
    toy.write(classic=True)
    edit(toy, "p1 none", f"p1 {partrans}")
    edit(toy, "* observation groups", "p1 p0 follows its parent\n* observation groups")
    found = Inputs(toy)
    np.testing.assert_array_equal(found.prior.rows[:, 1], 2 * found.prior.rows[:, 0])
    assert "after 'p1 p0' is skipped" in found.notes


@pytest.mark.parametrize(
    ("table", "columns", "note"),
    [
        ("par", {"Standard Deviation": 1}, "counts is standard_deviation"),
        ("obs", {"stdev (m)": 1}, "'stdev (m)' of the observation data is not used. The spelling"),
        ("obs", {"date": "01/02/2003"}, "that are not used: 01/02/2003. Write"),
        ("obs", {"less-than": 1}, "counts is less_than"),
        ("par", {"mean": 1, "less_than": "1,5"}, "not used: mean, less_than."),
        ("par", {"standard_deviation": [1, 0, -1, 1]}, "not positive: p1, p2."),
        ("par", {"standard_deviation": [1, "tbd", 1, 1]}, "count as blank: 'tbd' of p1."),
        ("par", {"standard_deviation": [1, 1, 1, 99]}, "moved onto a bound: p3."),
        ("par", {"scale": [1, 0, 1, 1]}, "scale is 0: p1."),
        ("par", {"partied": ["", "p0", "", ""]}, "are not tied: p1."),
        ("obs", {"obgnme": "l_heads"}, "upper limit, not a target: l_heads."),
        ("obs", {"obgnme": "g_heads", "less_than": [1, *[""] * 6]}, "group's name: o0."),
        ("obs", {"drop_violations": ["yes", *[""] * 6]}, "counts as false: o0."),
    ],
)
def test_a_column_that_will_not_act_as_it_seems_to_is_named(toy, table, columns, note):
    setattr(toy, table, getattr(toy, table).assign(**columns))
    assert note in Inputs(toy.write()).notes


@pytest.mark.parametrize("cell", ["10%", "2 m", "inf"])
def test_an_sd_that_was_meant_as_a_number_is_not_taken_as_blank(toy, cell):
    toy.obs["standard_deviation"] = [cell, *[1] * 6]
    with pytest.raises(InputError, match=f"of o0 is '{cell}'"):
        read_control(toy.write().path)


def test_all_that_a_supplied_prior_overrides_is_named(toy):
    toy.par = pd.concat([toy.par, toy.par.iloc[:2].rename({"p0": "p4", "p1": "p5"})])
    toy.par["partrans"] = ["log", "none", "fixed", "fixed", "tied", "none"]
    toy.par.loc["p0", ["parval1", "parlbnd"]] = 1.0, 0.5
    toy.par["partied"], toy.par["standard_deviation"] = ["", "", "", "", "p0", ""], 1.0
    prior = toy.supply_prior(9).assign(p0=[0.0, *[1.0] * 7, 9.0], p1=0.25, p2=5.0, old=1.0)
    prior.to_csv(toy.folder / "prior.csv")
    found = Inputs(toy.write())
    assert np.array(found.prior.ensemble)[[0, -1], :3].tolist() == [[0.5, 0.25, 5], [8, 0.25, 5]]
    for note in (
        "supplied: par_sigma_range, the parameters' standard_deviation column.",
        "name no parameter: old.",
        "their values in prior.csv: p4.",
        "2 value(s) of prior.csv are moved onto the bounds, most of all in: p0.",
        "no spread in prior.csv: p1.",
        "in prior.csv: p2 (5 for 0).",
        "differ by realization: p3.",
        "lowered to the 9 realizations",
    ):
        assert note in found.notes


def test_an_ensemble_may_lack_labels_and_repeat_a_column(toy):
    toy.par.loc["p0", "partrans"] = "fixed"
    prior = toy.supply_prior(12)
    pd.concat([prior, prior["p2"]], axis=1).to_csv(toy.folder / "prior.csv", index=False)
    found = Inputs(toy.write())
    np.testing.assert_array_equal(found.prior.ensemble, prior)
    assert "numbered from 0" in found.notes


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    ("last", "is_noted"),
    [("2.0", True), ("2.0e-0", True), ("2.0e-06", False), ("2.0\n", False)],
)
def test_a_last_value_that_looks_cut_off_is_read_with_a_note(toy, encoding, last, is_noted):
    toy.options["ies_par_en"] = "prior.csv"
    lines = [",p0,p1,p2,p3", *(f"{i},{i},-{i},0.{i},{i}e-06" for i in (1, 3, 4)), f"z,1,1,1,{last}"]
    (toy.folder / "prior.csv").write_bytes("\n".join(lines).encode(encoding))
    found = Inputs(toy.write())
    assert found.prior.ensemble[-1][-1] == float(last)
    assert ("prior.csv may be cut off" in found.notes) == is_noted


@pytest.mark.parametrize(("cut", "note"), [(5, "is 2.5, far from"), (9, "is missing")])
def test_a_table_of_the_control_file_may_be_cut_off_too(toy, cut, note):
    toy.par["standard_deviation"] = 2.5e-06
    toy.write().put("par.csv", (toy.folder / "par.csv").read_text()[:-cut])
    assert f"last value, of standard_deviation, {note}" in Inputs(toy).notes


CELLS = st.text('ab ,;"#\n', max_size=6).map(str.strip)


@given(st.lists(st.tuples(CELLS, CELLS), max_size=4), st.sampled_from(",;"))
def test_quoted_cells_come_back_whatever_they_hold(remarks, separator):
    rows = [["name", "a", "b"], *([f"o{at}", *pair] for at, pair in enumerate(remarks))]
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "t.csv").open("w", newline="") as stream:
            csv.writer(stream, delimiter=separator).writerows(rows)
        assert [row.cells for row in read_rows(Path(folder, "t.csv"))] == rows


def test_a_quote_that_never_closes_is_refused_where_it_opens(toy):
    edit(toy, ",data\no2", ',"data\no2', "obs.csv")
    with pytest.raises(InputError, match="line 3: a quote opens here and never closes"):
        read_control(toy.path)


def test_a_parameter_with_no_variance_is_held_and_the_others_keep_their_law(toy):
    toy.par["parval1"] = [0.5, 0, 0, 0]
    covariance = np.array([[0, 0, 0, 0], [0, 1, 0, 0.9], [0, 0, 4, 0], [0, 0.9, 0, 1]])
    toy.options["parcov"] = toy.put("prior.cov", matrix_text(toy.par.index, covariance)).name
    found = Inputs(toy.write())
    assert set(found.prior.rows[:, 0]) == {0.5}
    assert found.prior.gaussian.sd.tolist() == [1, 2, 1]
    assert found.prior.gaussian.correlated[0][0].tolist() == [0, 2]
    assert "held at parval1, since their sd in prior.cov is 0: p0." in found.notes
    covariance[0, 1] = covariance[1, 0] = 0.1
    toy.put("prior.cov", matrix_text(toy.par.index, covariance))
    with pytest.raises(InputError, match="not positive: p0"):
        Inputs(toy)


@pytest.mark.slow
def test_a_held_parameter_stays_so_in_the_posterior_and_shifts_no_measurement(toy):
    put_sd(toy, "parcov", p0=0, p1=1, p2=1, p3=1)
    measured = {"p2": {"value": 3.0, "sd": 0.001}}
    posterior = frame(toy.write().run_function(budget=40, measurements=measured).parameters)
    assert set(posterior["p0"]) == {0}
    assert posterior["p2"].mean() == pytest.approx(3, abs=0.05)


def test_all_that_obscov_overrides_is_named(toy):
    toy.obs["standard_deviation"] = 1.0
    put_sd(toy, "obscov", o0=0, o1=-2, o2=0.3, o3=0.3, o4=0.3, start=1, end=1)
    found = Inputs(toy.write())
    np.testing.assert_allclose(found.noise.sd, [0, 2, 0.3, 0.3, 0.3, 0, 0])
    np.testing.assert_allclose(found.noise.weights, [1 / 0.3, 0.5, *[1 / 0.3] * 3, 0, 0])
    for note in (
        "as in pestpp-ies: o1.",
        "lacks them: o5.",
        "lowers to 1 / sd: o1.",
        "sd of 0 in obscov.unc: o0.",
        "obscov gives the noise: standard_deviation.",
    ):
        assert note in found.notes


def test_a_noise_ensemble_that_lacks_the_observed_values_is_named(toy):
    toy.obs["obsval"] = [0, 0, 35.0, 0, 0, 0, 0]
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(12, 7)), None, toy.obs.index)
    toy.options["ies_obs_en"] = toy.put("noise.csv", noise.to_csv(lineterminator="\n")).name
    assert "far from obsval: o2." in Inputs(toy.write()).notes


def test_phi_factors_hold_for_the_realization_that_ies_center_on_names(toy):
    toy.obs["obgnme"] = ["a"] * 3 + ["b"] * 4
    toy.put("factors.csv", "a,9\nb 0.75 flows\na,0.25\n")
    toy.options |= {"ies_phi_factor_file": "factors.csv", "ies_center_on": "BASE"}
    found = Inputs(toy.write())
    squares, weights = np.array([[9.0, 0, 0, 1, 0, 0, 0], [2, 0, 0, 2, 0, 0, 0]]), np.ones(7)
    balanced = found.weighting.balanced(squares, weights, ["0", "base"])
    np.testing.assert_allclose((squares[1] * balanced**2)[[0, 3]], [1, 3])
    assert "line 3: replaces the earlier factor of a" in found.notes
    toy.put("factors.csv", "a,1,5\nb,1\n")
    with pytest.raises(InputError, match="line 1: expected a tag and one number"):
        Inputs(toy)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("links.csv", ",p0,p1,rest\no0,1,0,0\nb,0.5,0,0\no1,0,0,0\nforecast,0,1,0\n"),
        ("links.mat", "2 1 2\n1\n1\n* row names\no0\nB\n* column names\nP0\n"),
    ],
)
def test_what_a_localizer_leaves_out_is_not_fitted_and_is_named(toy, name, text):
    toy.obs["obgnme"], toy.par["pargp"] = list("aaabbbc"), ["p", "p", "rest", "rest"]
    toy.options["ies_localizer"] = toy.put(name, text).name
    found = Inputs(toy.write())
    assert np.flatnonzero(found.weighting.weights).tolist() == [0, 3, 4, 5]
    assert found.weighting.unadjusted.tolist() == [1, 2, 3]
    assert "to no parameter: o1, o2." in found.notes
    assert "to no observation: p1, p2, p3." in found.notes
    (toy.folder / name).unlink()
    assert "ies_localizer does not apply: " in Inputs(toy).notes


def no_weights(toy):
    toy.obs["weight"] = 0.0


def equal_bounds(toy):
    toy.par.loc["p0", ["parlbnd", "parubnd"]] = 0.0


def two_realizations(toy):
    toy.supply_prior(2)


def prior_not_drawn_yet(toy):
    toy.options |= {"ies_par_en": "to_be_drawn.jcb", "ies_restart_obs_en": "later.jcb"}


def prior_of_an_earlier_set_up(toy):
    toy.supply_prior(12).drop(columns="p1").to_csv(toy.folder / "prior.csv")


def noise_not_made_yet(toy):
    toy.options |= {"obscov": "later.cov", "ies_weights_en": "later.csv", "forecasts": "zz"}


@pytest.mark.parametrize(
    ("arrange", "noptmax", "runs"),
    [
        (no_weights, 0, 1),
        (no_weights, -1, 12),
        (no_weights, -2, 1),
        (equal_bounds, 0, 1),
        (two_realizations, -1, 2),
        (prior_not_drawn_yet, 0, 1),
        (prior_of_an_earlier_set_up, 0, 1),
        (noise_not_made_yet, 0, 1),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_trial_runs_without_what_only_a_posterior_needs(toy, arrange, noptmax, runs):
    arrange(toy)
    toy.options["noptmax"] = noptmax
    result = toy.write().run_function()
    assert result.runs["spent"] == runs
    assert np.isfinite(frame(result.observations).to_numpy()).all()
    with pytest.raises(InputError):
        toy.case(budget=50)


def test_a_row_of_totals_is_named(toy):
    prior = toy.supply_prior(12)
    prior.loc["Total"] = prior.sum()
    prior.to_csv(toy.folder / "prior.csv")
    assert "count as realizations: total." in Inputs(toy.write()).notes
