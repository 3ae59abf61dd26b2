"""Iteration 0 against the real pestpp-ies, where it is on PATH."""

import shutil

import numpy as np
import pandas as pd
import pytest
from toy import Toy

from pestpp_surrogate.freyberg_example.smoother import run_pestpp_ies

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


@pytest.mark.parametrize("arrange", [drawn, supplied, reweighted, with_obscov])
def test_iteration_0_agrees_to_rounding(tmp_path, arrange):
    toy = Toy(tmp_path / "case", parameters=5).write()
    toy.options |= {"noptmax": -1, "ies_no_noise": "false"}
    arrange(toy)
    run_pestpp_ies(toy.write().path)
    toy.run(budget=40)
    for ending in ("0.par", "0.obs", "obs+noise", "0.pdc", "phi.actual", "phi.meas", "phi.group"):
        theirs, ours = toy.result(ending, "case"), toy.result(ending)
        ours = ours.loc[theirs.index.unique(), theirs.columns]
        pd.testing.assert_frame_equal(
            ours, theirs, rtol=2e-5, atol=1e-9, check_dtype=False, check_names=False, obj=ending
        )
