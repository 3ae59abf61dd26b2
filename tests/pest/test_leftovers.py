"""What pestpp-ies, PEST and spreadsheets leave in the files that we read."""

import numpy as np
import pandas as pd
import pytest
from toy import Toy, edit

from pestpp_surrogate import InputError


def reused_outputs(toy, iterations, **settings):
    """Each iteration gives the outputs of four runs, as columns by name."""
    rng = np.random.default_rng(0)
    for number, columns in enumerate(iterations):
        pd.DataFrame(rng.random((4, 4)), columns=toy.par.index).to_csv(
            toy.folder / f"case.{number}.par.csv"
        )
        outputs = pd.DataFrame(1 + rng.random((4, 7)), columns=toy.obs.index).assign(**columns)
        outputs.to_csv(toy.folder / f"case.{number}.obs.csv")
    reused = toy.write().case(**settings).reused
    return pd.DataFrame(reused.outputs, columns=toy.obs.index), " ".join(reused.notes)


@pytest.mark.parametrize(
    ("iterations", "missing"),
    [
        ([{"forecast": 0}, {}], {"forecast": [0, 1, 2, 3]}),
        ([{"forecast": 0}], {"forecast": [0, 1, 2, 3]}),
        ([{"forecast": 0}, {"forecast": [0, 1, 5, 9]}], {"forecast": [0, 1, 2, 3]}),
        ([{"forecast": [50, 0, 51, 0]}], {"forecast": [1, 3]}),
        ([{"o2": 0}, {}], {"o2": [0, 1, 2, 3]}),
        ([{"forecast": 0}, {"forecast": 0}], {}),
        ([{"forecast": [0, 0.1, 3, 0]}, {"forecast": 0}], {}),
        ([{"o2": 0}], {}),
    ],
)
def test_zeros_of_a_restart_are_missing_values_and_those_of_the_model_are_not(
    toy, iterations, missing
):
    outputs, notes = reused_outputs(toy, iterations, reuse=True)
    found = {name: np.flatnonzero(outputs[name].isna()).tolist() for name in outputs}
    assert {name: rows for name, rows in found.items() if rows} == missing
    assert ("case.0.obs.csv, such zeros count as missing" in notes) == bool(missing)


def test_a_restart_file_may_hold_such_zeros_too(toy):
    toy.options |= {"ies_par_en": "case.0.par.csv", "ies_restart_obs_en": "case.0.obs.csv"}
    outputs, _ = reused_outputs(toy, [{"forecast": 0}])
    assert outputs.isna().sum().tolist() == [0] * 6 + [4]


@pytest.mark.parametrize(
    ("name", "row", "message"),
    [
        ("obs.csv", ",m,1/m,", r"obs\.csv, line 2: .*'m', '1/m'.*row of units"),
        ("obs.csv", "-,[m3/d],-,-", "line 2: .*row of units"),
        ("obs.csv", "obsnme,obsval,weight,obgnme", "line 2: .*second header"),
        ("par.csv", ",,,m/d,m/d,m/d,,,,", r"par\.csv, line 2: .*row of units"),
        ("obs.csv", ",1.5,1,data", "line 2: the row has no obsnme"),
    ],
)
def test_a_row_of_units_is_called_that(toy, name, row, message):
    header, rest = (toy.folder / name).read_text().split("\n", 1)
    toy.put(name, f"{header}\n{row}\n{rest}")
    with pytest.raises(InputError, match=message) as raised:
        toy.case()
    assert len(raised.value.faults) == 1


def test_a_covariance_file_stops_the_job_only_on_a_group_with_data(tmp_path):
    toy = Toy(tmp_path / "case").write(classic=True)
    edit(toy, "\nfuture\n", "\nfuture\nREGUL_k k.cov\n")
    assert "k.cov of regul_k. If they describe the parameters" in toy.case().control.notes[0]
    edit(toy, "\ndata\n", "\ndata noise.cov\n")
    with pytest.raises(InputError, match="Use obscov"):
        toy.case()
