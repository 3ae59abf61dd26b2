"""Maps of the arrays that MODFLOW 6 gets. The posteriors are made up, so that no model runs."""

import shutil
import sqlite3
import struct
import subprocess
import sys
from contextlib import closing

import flopy
import numpy as np
import pandas as pd
import pyemu
import pytest
from toy import Toy

from pestpp_surrogate import InputError, maps
from pestpp_surrogate.job.modflow_inputs import array_inputs, read_array
from pestpp_surrogate.report.grid_maps import read_maps

pytestmark = pytest.mark.filterwarnings("ignore")
ORIGIN = {"xorigin": 500_000.0, "yorigin": 6_000_000.0, "angrot": 90.0}
LABELS = ["0", "base", "2"]


def simulation(folder):
    sim = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(sim)
    flopy.mf6.ModflowIms(sim)
    return sim, flopy.mf6.ModflowGwf(sim, modelname="Aquifer")


def put_posterior(folder, parameters, outputs):
    """The last realization was not run."""
    parameters.to_csv(folder / "case_kldnn.1.par.csv")
    real = pd.DataFrame(1.0 + np.arange(len(parameters) - 1)[:, None] * np.ones(len(outputs)))
    real.set_axis(parameters.index[:-1]).set_axis(outputs, axis=1).to_csv(
        folder / "case_kldnn.1.obs.csv"
    )


def polygons(path, layer):
    with closing(sqlite3.connect(path)) as database:
        table = pd.read_sql(f"SELECT * FROM {layer}", database)
    assert {struct.unpack("<2s6xBI", blob[:13]) for blob in table["geom"]} == {(b"GP", 1, 3)}
    return table.assign(geom=[np.frombuffer(blob[21:]).reshape(-1, 2) for blob in table["geom"]])


@pytest.fixture
def voronoi(tmp_path):
    """A square and a triangle in two layers, turned by 90 degrees. One template writes K for both
    layers, which MODFLOW doubles."""
    toy = Toy(tmp_path / "my case", parameters=4, observations=2)
    toy.obs["x"], toy.obs["y"] = [499_995.0, 5.0, 499_996.0], [6_000_005.0, 5.0, 6_000_006.0]
    sim, model = simulation(toy.write().folder)
    flopy.mf6.ModflowGwfdisv(
        model,
        nlay=2,
        ncpl=2,
        nvert=5,
        vertices=[[0, 0, 0], [1, 0, 10], [2, 10, 10], [3, 10, 0], [4, 19, 5]],
        cell2d=[[0, 5, 5, 4, 0, 1, 2, 3], [1, 13, 5, 3, 3, 2, 4]],
        top=2.0,
        botm=[1.0, 0.0],
        idomain=[[1, 1], [0, 1]],
        **ORIGIN,
    )
    flopy.mf6.ModflowGwfnpf(
        model, k={"filename": "model.in", "factor": 2.0, "data": np.ones((2, 2))}
    )
    flopy.mf6.ModflowGwfwel(model, stress_period_data=[((1, 1), -1.0)])
    sim.write_simulation()
    values = np.outer([1, 10, 100, 7], [1.0, 2, 3, 4])
    put_posterior(
        toy.folder, pd.DataFrame(values, [*LABELS, "unrun"], toy.par.index), toy.obs.index
    )
    return toy


def test_a_rotated_vertex_grid_gets_what_modflow_reads(voronoi):
    (voronoi.folder / "case_kldnn.maps").mkdir()
    mine = voronoi.put("case_kldnn.maps/mine.png", "")
    before = (voronoi.folder / "model.in").read_text()
    found = maps(voronoi.path)
    assert list(found.tables) == ["k_layer1", "k_layer2"]
    np.testing.assert_allclose(np.loadtxt(found.folder / "k_layer2.real_base.txt"), [60, 80])
    np.testing.assert_allclose(np.loadtxt(found.folder / "k_layer1.mean.txt"), [74, 148])
    (cell,) = polygons(found.folder / "maps.gpkg", "k_layer2").itertuples()
    assert (cell.cell, cell.x, cell.y, cell.real_2) == pytest.approx(
        (2, 499_995, 6_000_013, 800), rel=1e-12
    )
    assert (cell.log10_mean, cell.log10_sd) == pytest.approx((np.log10(80), 1))
    assert cell.sd == pytest.approx(np.std([8, 80, 800], ddof=1))
    np.testing.assert_allclose(
        cell.geom - [500_000, 6_000_000], [[0, 10], [-5, 19], [-10, 10], [0, 10]], atol=1e-6
    )

    stored = read_maps(voronoi.path)
    np.testing.assert_allclose(stored.grid.wells, [[499_995, 6_000_013]], rtol=1e-12)
    np.testing.assert_allclose(stored.sites, [[499_995, 6_000_005]], rtol=1e-12)
    drawn = found.figures["k_layer2"].axes[2]
    assert drawn.get_title() == "realization base"
    np.testing.assert_allclose(drawn.collections[0].get_array(), [np.log10(80)])
    assert (mine.exists(), voronoi.launches) == (True, [])
    assert (voronoi.folder / "model.in").read_text() == before
    assert "scripts name these files: model.in" in " ".join(str(found).split())


def test_a_table_of_multipliers_that_no_template_feeds_is_passed_over(voronoi):
    voronoi.put("org.txt", "1 1 1 1\n")
    voronoi.put("mult2model_info.csv", ",org_file,model_file,index_cols\n0,org.txt,model.in,\n")
    assert maps(voronoi.path).tables["k_layer1"]["mean"].tolist() == [74, 148]


def test_wells_that_only_a_run_writes_cost_no_map(voronoi):
    (package,) = voronoi.folder.glob("*.wel")
    package.write_text(
        "BEGIN DIMENSIONS\nMAXBOUND 1\nEND DIMENSIONS\n"
        "BEGIN PERIOD 1\nOPEN/CLOSE later.txt\nEND PERIOD\n"
    )
    found = maps(voronoi.path, arrays="k")
    assert list(found.tables) == ["k_layer1", "k_layer2"]
    assert "The wells are not shown" in str(found)


def test_a_faulty_name_of_an_array_costs_no_run(voronoi, toy):
    with pytest.raises(InputError, match=r"setting arrays: no array .* name: sy\. Name one of: k"):
        voronoi.run(arrays=["K", "sy"], budget=20)
    assert voronoi.launches == []
    (voronoi.folder / "mfsim.nam").unlink()
    with pytest.raises(InputError, match=r"no mfsim\.nam"):
        maps(voronoi.path)


def test_the_setting_maps_the_posterior_when_the_job_ends(voronoi):
    result = voronoi.run(arrays=["MODEL.*"], budget=12, surrogate="kernel", workers=1)
    run = result.parameters._df.loc[result.observations.index]
    mean = np.loadtxt(voronoi.folder / "case_kldnn.maps" / "k_layer1.mean.txt")
    np.testing.assert_allclose(mean, 2 * run.mean()[:2], rtol=1e-5)
    assert len(voronoi.launches) == result.runs["spent"]
    assert not read_maps(voronoi.path).arrays[0].is_log  # Some values are negative.


def test_package_files_are_read_as_people_write_them(tmp_path):
    files = {
        "mfsim.nam": "# a remark\nBegin Models\n GWF6 'my model.nam' flow\nEnd Models",
        "my model.nam": "BEGIN PACKAGES\n npf6 in\\a.npf\n rch6 a.rch r\n wel6 a.wel\nEND PACKAGES",
        "in/a.npf": "BEGIN OPTIONS\n K33OVERK\nEND OPTIONS\nBEGIN GRIDDATA\n K LAYERED\n"
        ' CONSTANT 3\n INTERNAL FACTOR 5\n 1 2\n Open/Close "k 3.txt" factor 1.0D1 IPRN 0 # m/d\n'
        "! OPEN/CLOSE old.txt\n k33\n\tOPEN/CLOSE,kv.txt\nEND GRIDDATA",
        "a.rch": "BEGIN PERIOD 2\n RECHARGE\n OPEN/CLOSE r.txt\nEND PERIOD",
        "a.wel": "BEGIN PERIOD 1\n OPEN/CLOSE list.txt\nEND PERIOD",
        "k 3.txt": "# K\n2*1.5, 3D0\n4\n",
    }
    (tmp_path / "in").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text, newline="\r\n")
    assert [
        (a.path.name, a.variable, a.layer, a.period, a.factor) for a in array_inputs(tmp_path)
    ] == [
        ("k 3.txt", "k", 3, None, 10),
        ("kv.txt", "k33overk", None, None, 1),
        ("r.txt", "recharge", None, 2, 1),
    ]
    assert read_array(tmp_path / "k 3.txt").tolist() == [1.5, 1.5, 3, 4]


@pytest.mark.slow
def test_multipliers_give_the_array_of_a_real_forward_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # PstFrom writes its log there.
    sim, model = simulation("model")
    flopy.mf6.ModflowGwfdis(model, nrow=6, ncol=8, delr=10.0, delc=20.0, **ORIGIN)
    flopy.mf6.ModflowGwfnpf(model, k={"filename": "k.txt", "data": np.ones((1, 6, 8))})
    sim.write_simulation()
    np.savetxt("model/k.txt", 5.0 + np.arange(48).reshape(6, 8))
    (tmp_path / "model" / "out.csv").write_text("time,h\n1,1\n")
    builder = pyemu.utils.PstFrom("model", "case", spatial_reference=model.modelgrid, echo=False)
    structure = pyemu.geostats.GeoStruct(variograms=pyemu.geostats.ExpVario(1.0, 50))
    points = {"pp_options": {"pp_space": 3, "try_use_ppu": False}, "geostruct": structure}
    for kind, extra in (("constant", {}), ("grid", {}), ("pilotpoints", points)):
        builder.add_parameters(
            "k.txt", kind, pargp=kind, par_name_base=kind, ult_ubound=60.0, **extra
        )
    builder.add_observations("out.csv", index_cols="time", use_cols="h")
    pst, folder = builder.build_pst("case.pst", version=2), tmp_path / "case"
    draws = np.random.default_rng(0).lognormal(0, 0.5, (3, pst.npar))
    posterior = pd.DataFrame(draws, LABELS, pst.par_names)
    put_posterior(folder, posterior, pst.obs_names)
    found = maps(folder / "case.pst", arrays="k")

    run = shutil.copytree(folder, tmp_path / "run")
    pst.parameter_data["parval1"] = posterior.loc["base"]
    pst.write_input_files(pst_path=str(run))
    subprocess.run([sys.executable, "forward_run.py"], cwd=run, check=True, capture_output=True)
    got = np.loadtxt(run / "k.txt")
    assert got.max() == 60
    np.testing.assert_allclose(np.loadtxt(found.folder / "k_layer1.real_base.txt"), got, rtol=1e-5)
    cell = polygons(found.folder / "maps.gpkg", "k_layer1").set_index(["row", "column"]).loc[6, 2]
    assert cell["real_base"] == pytest.approx(got[5, 1], rel=1e-5)
    np.testing.assert_allclose(cell["geom"][:4].mean(axis=0), [499_990, 6_000_015], rtol=1e-12)
    assert found.notes == []
