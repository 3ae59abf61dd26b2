"""The scores on held-back measurements, and the page that a job writes, with no browser."""

import base64
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from made_up import add_job_files, aquifer

from pestpp_surrogate import InputError, compare
from pestpp_surrogate.pest.control import read_control
from pestpp_surrogate.pest.ensembles import write_ensemble
from pestpp_surrogate.report.page import output_data, parameter_data, writing
from pestpp_surrogate.report.scores import crps
from pestpp_surrogate.report.sides import load_sides
from pestpp_surrogate.settings import Settings


@pytest.fixture
def toy(tmp_path):
    return add_job_files(aquifer(tmp_path / "case"))


def data_of(path):
    def unpack(found):
        is_array = "packed" in found
        return (
            np.frombuffer(base64.b64decode(found["base64"]), found["packed"]) if is_array else found
        )

    text = re.search('<script id="data"[^>]*>(.*?)</script>', path.read_text(encoding="utf-8"))[1]
    return json.loads(text, object_hook=unpack)


def job_page(toy, **settings):
    return writing.write_job_page(read_control(toy.path), Settings(**settings))


def test_crps_skips_missing_values():
    samples = np.array([[0.0, 1], [2, np.nan], [np.nan, 5], [4, np.nan]])
    assert crps(samples, np.array([1.0, 0])) == pytest.approx((5 / 3 - 4 / 3 + 3 - 2) / 2)


@pytest.mark.parametrize("suffix", ["csv", "jcb"])
def test_held_back_measurements_score_both_tools_and_the_forecast_ensemble(toy, suffix):
    (toy.folder / "case_kldnn.forecasts.csv").unlink()
    path, rows = toy.folder / f"case_kldnn.forecasts.{suffix}", toy.forecasts
    write_ensemble(path, list(map(str, rows.index)), rows.columns, rows.to_numpy())
    toy.obs.loc["east_t4", "obsval"] = 1e30
    toy.obs["standard_deviation"] = np.where(toy.obs["weight"] > 0, np.nan, 1e-9)
    toy.write().put("case_kldnn.toml", 'validation = ["EAST_*", "spare_t0"]')
    found = compare(toy.path)
    table = pd.read_csv(found.csv, index_col=0)
    assert list(table) == ["prior", "pestpp-ies", "pestpp-surrogate"]
    later = table.filter(like="validation in later: ", axis=0).rename(lambda row: row[21:])
    assert later.loc["values"].tolist() == [1, 1, 1]
    assert later.loc["rmse"].tolist() == pytest.approx([0, 0, 2])
    assert later.loc["inside the 95% band"].tolist() == [1, 1, 0]
    ours = later["pestpp-surrogate"]
    assert ours["inside the 95% band, with model error"] == 1
    assert ours["crps, with model error"] == pytest.approx(crps(rows[["east_t5"]].to_numpy(), 20))
    assert "50% for pestpp-surrogate, 100% for pestpp-surrogate with model error" in str(found)
    with pytest.raises(InputError, match="'north_t0' matches only weighted"):
        compare(toy.path, validation=["north_t0"])


def test_phi_keeps_flags_and_declared_ones_leave_the_bands(toy):
    ours = load_sides(read_control(toy.path), settings=Settings(missing_values=[10.5]))[-1]
    assert ours.phi["heads"].iloc[0] > 9999**2 + 888**2
    missing = pd.Series(np.isnan(ours.outputs).sum(axis=0), toy.obs.index)
    assert missing[missing > 0].to_dict() == {f"north_t{t}": 1 for t in range(6)} | {"south_t1": 5}


def test_the_zeros_of_a_restart_are_not_shown_as_the_prior(toy):
    for kind in ("par", "obs"):
        (toy.folder / f"case_kldnn.0.{kind}.csv").rename(toy.folder / f"case.0.{kind}.csv")
    (toy.result("0.obs", "case") * toy.obs["weight"]).to_csv(toy.folder / "case.0.obs.csv")
    prior = load_sides(read_control(toy.path))[0]
    assert (np.isnan(prior.outputs) == (toy.obs["weight"] == 0).to_numpy()).all()


def test_a_large_case_keeps_its_forecasts_its_worst_sites_and_a_part_of_each_field(
    toy, monkeypatch
):
    monkeypatch.setattr(output_data, "_MOST_OUTPUTS", 13)
    monkeypatch.setattr(parameter_data, "_MOST_VALUES", 10)
    page = job_page(toy)
    data = data_of(page)
    whole_series = [f"{site}_t{time}" for site in ("east", "spare") for time in range(6)]
    assert data["outputs"]["names"] == ["north_t5", *whole_series]
    assert "holds 13 of the 30 outputs" in page.read_text(encoding="utf-8")
    grid = next(view for view in data["parameters"]["views"] if view["title"] == "k")
    assert grid["sides"][-1]["mean"] == pytest.approx([2, 2.2, 2.8, 3])


def test_faulty_files_cost_their_own_part_and_never_the_job(toy, caplog):
    toy.put("case.1.par.csv", "real_name,of_another_case\n0,1\n")
    toy.put("case_kldnn.worth.csv", "forecast,name\n")
    text = job_page(toy).read_text(encoding="utf-8")
    assert "The results of pestpp-ies are not shown" in text
    assert "case_kldnn.worth.csv is not shown" in text
    toy.put("case_kldnn.summary.json", '{"runs": 7}')
    assert job_page(toy) is None
    assert "The page could not be written" in caplog.text


@pytest.mark.slow
def test_writing_the_page_does_not_import_matplotlib():
    code = "import sys, pestpp_surrogate.report.comparison; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0
