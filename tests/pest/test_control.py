import numpy as np
import pandas as pd
import pytest
from toy import edit, matrix_text

from pestpp_surrogate import InputError
from pestpp_surrogate.pest.control import read_control
from pestpp_surrogate.pest.ies_runs import default_budget


def test_classic_and_version_2_mean_the_same(toy):
    toy.par.loc["p1", ["partrans", "partied", "parval1"]] = "tied", "p0", 2.0
    new = read_control(toy.write().path)
    old = read_control(toy.write(classic=True).path)
    pd.testing.assert_frame_equal(
        old.parameters.table, new.parameters.table[old.parameters.table.columns]
    )
    pd.testing.assert_frame_equal(old.observations.table, new.observations.table)
    assert old.templates == new.templates == [("model.tpl", "model.in")]
    assert old.options.stated == new.options.stated


def test_options_keep_their_case_and_resolve_aliases(toy):
    toy.write(classic=True)
    edit(
        toy,
        "pcf\n",
        "PCF\n++IES_Parameter_Ensemble(My Prior.CSV) ++da_add_base(0) # why\n++# note\n",
    )
    edit(toy, "python -S model.py", "c++runner --Fast")
    edit(toy, "* parameter data", "* singular value decomposition\n* Parameter  Data")
    control = read_control(toy.path)
    assert control.options.text("ies_par_en") == "My Prior.CSV"
    assert control.options.flag("ies_include_base") is False
    assert control.commands == ["c++runner --Fast"]


def test_external_tables_take_aliases_separators_comments_and_subfolders(toy):
    (toy.folder / "Tables").mkdir()
    toy.put(
        "Tables/a b.txt", "Name Value Weight Group Standard_Deviation\n# note\nO0 1.5D0 2 A ?\n"
    )
    edit(toy, "obs.csv", "tables\\A B.txt sep w missing_value ?\nobs.csv")
    edit(toy, "o0,", "first,", "obs.csv")
    table = read_control(toy.path).observations.table
    assert table.loc["o0", ["obsval", "weight", "obgnme"]].tolist() == [1.5, 2.0, "a"]
    assert np.isnan(table.loc["o0", "standard_deviation"])
    assert len(table) == 8


@pytest.mark.parametrize(
    ("table", "row", "changes", "message"),
    [
        ("par", "p1", {"partrans": "log"}, "not positive: p1"),
        ("par", "p1", {"partrans": "lin"}, "unknown partrans: p1"),
        ("par", "p1", {"parlbnd": 9.0}, "not below parubnd: p1"),
        ("par", "p1", {"parval1": 9.0}, "outside the bounds: p1"),
        ("par", "p1", {"partrans": "tied", "partied": "nobody"}, "adjustable parent: p1"),
        ("obs", "o2", {"weight": -1.0}, "negative weights: o2"),
        ("obs", "o2", {"weight": np.inf}, r"obs.csv, line 4: weight of o2 is 'inf'"),
        ("obs", "o2", {"obsval": np.nan}, r"obs.csv, line 4: obsval of o2"),
        ("obs", slice(None), {"weight": 0.0}, "all weights are zero"),
        ("obs", "O1", {"obsval": 1.0, "weight": 1.0, "obgnme": "data"}, "differ only by case: o1"),
    ],
)
def test_faulty_tables_are_refused_by_name(toy, table, row, changes, message):
    for column, value in changes.items():
        getattr(toy, table).loc[row, column] = value
    with pytest.raises(InputError, match=message):
        toy.write().run()
    assert toy.launches == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ies_num_real": 5}, "Did you mean ies_num_reals"),
        ({"ies_no_noise": "maybe"}, "true or false"),
        ({"par_sigma_range": "nan"}, "Make it a number"),
        ({"ies_add_base": 1, "ies_include_base": 1}, "given twice"),
        ({"forecasts": "o1,tomorrow"}, "no observations: tomorrow"),
        ({"ies_n_iter_reinflate": "2,often"}, "whole numbers"),
        ({"ies_bad_phi": 0}, "every realization"),
        ({"ies_par_en": "gone.csv"}, "gone.csv"),
        ({"ies_restart_obs_en": "obs.csv"}, "needs ies_par_en"),
    ],
)
def test_faulty_options_are_refused(toy, options, message):
    toy.options |= options
    with pytest.raises(InputError, match=message):
        toy.write().case()


@pytest.mark.parametrize(
    ("options", "size", "runs"),
    [
        ({"noptmax": 2}, 50, 230),
        ({"noptmax": 2}, 20, 124),
        ({"noptmax": 2, "ies_lambda_mults": 1, "lambda_scale_fac": 1}, 12, 36),
        ({"noptmax": 2, "ies_use_mda": "true"}, 12, 52),
        ({"noptmax": 5, "ies_n_iter_reinflate": -2}, 12, 12 + 5 * 44 + 2 * 12),
        ({"noptmax": 5, "ies_n_iter_reinflate": "1,0"}, 12, 12 + 5 * 44 + 12),
    ],
)
def test_the_default_budget_is_what_pestpp_ies_launches(toy, options, size, runs):
    toy.options |= options
    assert default_budget(read_control(toy.write().path), size)[0] == runs


def test_the_default_budget_is_what_pestpp_ies_has_spent(toy):
    toy.put("case.phi.actual.csv", "iteration,total_runs,mean\n0,12,9.5\n1,47,3.5\n")
    assert toy.case().budget()[0] == 47


def test_loose_syntax_that_pestpp_ies_accepts(toy):
    toy.options |= {"forecasts": '"o0","o1"', "ies_num_reals": "4# few", "ies_drop_conflicts": "T"}
    toy.obs["offset"], toy.par["weight"] = "far", ""
    toy.write()
    edit(toy, "* model command line", "* model command line *")
    edit(
        toy,
        "* model input external",
        "++ies_verbose_level(1)\nnot a command\n* model input external",
    )
    case = toy.case()
    assert (case.forecasts, case.prior.size) == (["o0", "o1"], 4)
    assert not case.control.options.flag("ies_drop_conflicts")
    assert case.control.commands == ["python -S model.py"]
    assert "in no section" in case.control.notes[0]


@pytest.mark.parametrize("key", ["parcov", "obscov"])
def test_a_covariance_of_other_names_is_refused(toy, key):
    toy.options[key] = toy.put("wrong.cov", matrix_text(["x", "y"], np.eye(2))).name
    with pytest.raises(InputError, match=r"wrong\.cov"):
        toy.write().case()
