"""Names stay text in the tables for people, and stay as they are in those of PEST++."""

import pandas as pd
import pytest

from pestpp_surrogate.files import write_text
from pestpp_surrogate.pest.control import read_control
from pestpp_surrogate.pest.results import Results
from pestpp_surrogate.pest.tables import read_rows
from pestpp_surrogate.report.page.companions import load_companions

ALTERED = ["=cmd(1,2)", "+w1", "-deep", "@site", "007", "3e5", "10-2", "mar1", "431502089251201"]
SAFE = ["mw-1", "o'hara", "'quoted'", "12", "-", "2015-03-02", "march_flow"]


@pytest.mark.parametrize("name", [*ALTERED, *SAFE])
def test_a_report_marks_only_the_names_that_a_spreadsheet_would_alter(tmp_path, name):
    numbers = [-1.5, 1e-5, -2e20, -3.0, float("-inf")]
    table = pd.DataFrame({name: numbers}, [name] * len(numbers)).rename_axis("name")
    write_text(path := tmp_path / "case_kldnn.worth.csv", table.to_csv(float_format="%.6g"))
    found, shown = pd.read_csv(path, dtype={"name": str}), "'" * (name in ALTERED) + name
    assert (found["name"][0], found[shown].tolist()) == (shown, numbers)
    assert [row.cells for row in read_rows(path)][:2] == [["name", name], [name, "-1.5"]]


def test_the_page_reads_the_names_back_and_the_formats_of_pestpp_stay(toy):
    results = Results(control := read_control(toy.path))
    table = pd.DataFrame({"not_believed": ["blunder"]}, pd.Index(["=a"], name="name"))
    for name in ("model_error", "backtest", "0.pdc", "adjusted.obs_data"):
        results.write_table(name, table)
    firsts = [toy.result(name).index[0] for name in ("model_error", "backtest", "0.pdc")]
    assert firsts == ["'=a", "'=a", "=a"]
    assert load_companions(control).model_error["name"].tolist() == ["=a"]
