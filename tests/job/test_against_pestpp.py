"""Iteration 0 against the real pestpp-ies, where it is on PATH."""

import shutil

import numpy as np
import pandas as pd
import pytest
from toy import Toy

from pestpp_surrogate.freyberg_example.smoother import run_pestpp_ies
from pestpp_surrogate.pest.ies_runs import default_budget

pytestmark = pytest.mark.skipif(not shutil.which("pestpp-ies"), reason="pestpp-ies is not on PATH")


def drawn(toy):
    toy.par["pargp"] = ["z", "a", "z", "a", "a"]
    toy.par.loc["p0", ["partrans", "parval1", "parlbnd", "parubnd", "scale", "offset"]] = (
        "log",
        1.0,
        0.1,
        1.2,
        2.0,
        1.0,
    )
    toy.par.loc["p1", ["partrans", "partied", "parval1"]] = "tied", "p0", 3.0
    toy.par.loc["p4", ["partrans", "parval1"]] = "fixed", 0.5
    toy.obs["standard_deviation"] = [1.0, *[np.nan] * 6]


def supplied(toy):
    toy.supply_prior(30)
    toy.par["parubnd"] = 1.0
    toy.obs["obgnme"] = ["less_a", "b", "g_c", "b", "d", "d", "future"]
    toy.obs["less_than"] = [np.nan] * 4 + [0.5, np.nan, np.nan]


def reweighted(toy):
    toy.obs["obgnme"] = ["head", "flow", "head", "flow", "head", "flow", "future"]
    toy.obs.loc["o0", "obsval"] = 50.0
    toy.put("factors.csv", "head,0.7\nflow,0.3\n")
    toy.options |= {"ies_phi_factor_file": "factors.csv", "ies_drop_conflicts": "true"}


def with_obscov(toy):
    toy.put(
        "noise.unc",
        "START STANDARD_DEVIATION\n"
        + "".join(f"o{i} {0.1 + i}\n" for i in range(6))
        + "END STANDARD_DEVIATION\n",
    )
    toy.options["obscov"] = "noise.unc"


def centred(toy):
    reweighted(toy)
    toy.options["ies_center_on"] = "base"


def tied_by_group(toy):
    toy.par["parval1"], toy.par["pargp"] = [1.0, 2, 3, 4, 5], list("aaabb")
    toy.par.loc["p4", ["partrans", "partied"]] = "tied", "p0"
    toy.options["tie_by_group"] = "true"


def with_no_variance(toy):
    lines = "".join(f"p{i} {sd}\n" for i, sd in enumerate([1, 0, -2, 1, 1]))
    toy.put("prior.unc", f"START STANDARD_DEVIATION\n{lines}END STANDARD_DEVIATION\n")
    toy.options["parcov"] = "prior.unc"


@pytest.mark.slow
@pytest.mark.parametrize(
    "arrange", [drawn, supplied, reweighted, with_obscov, centred, tied_by_group, with_no_variance]
)
def test_iteration_0_agrees_to_rounding(tmp_path, arrange):
    toy = Toy(tmp_path / "case", parameters=5).write()
    toy.options |= {"noptmax": -1, "ies_no_noise": "false"}
    arrange(toy)
    run_pestpp_ies(toy.write().path)
    toy.run()
    for ending in ("0.par", "0.obs", "obs+noise", "0.pdc", "phi.actual", "phi.meas", "phi.group"):
        theirs, ours = toy.result(ending, "case"), toy.result(ending)
        ours = ours.loc[theirs.index.unique(), theirs.columns]
        pd.testing.assert_frame_equal(
            ours, theirs, rtol=2e-5, atol=1e-9, check_dtype=False, check_names=False, obj=ending
        )


@pytest.mark.slow
def test_pestpp_ies_holds_what_the_localizer_leaves_out_and_spends_our_default_budget(toy):
    toy.put("links.csv", ",p0,p1,p2\ndata,1,0,0.5\n")
    toy.options |= {"ies_localizer": "links.csv", "ies_n_iter_reinflate": 2, "noptmax": 2}
    toy.options |= {"ies_lambda_mults": 1, "lambda_scale_fac": 1}
    case = toy.write().case()
    budget = default_budget(case.control, 12)[0]
    run_pestpp_ies(toy.path)
    moved = ~np.isclose(toy.result("0.par", "case"), toy.result("2.par", "case")).all(axis=0)
    assert np.flatnonzero(~moved).tolist() == case.weighting.unadjusted.tolist() == [1, 3]
    assert len(toy.launches) == budget == 48
