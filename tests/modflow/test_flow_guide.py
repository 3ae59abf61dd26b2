"""The flow model that is read from a set-up, against real MODFLOW 6."""

import subprocess

import numpy as np
import pyemu
import pytest
from scipy.sparse import csr_array
from small_aquifer import prior_runs, write_case, write_model

from pestpp_surrogate.case.reading import Sources, load_case
from pestpp_surrogate.inverse.history import History, Run
from pestpp_surrogate.modflow import reading
from pestpp_surrogate.modflow.kriging_factors import read_factors
from pestpp_surrogate.surrogate.guide.block_solver import BlockOrder, BlockSolver

pytestmark = [pytest.mark.usefixtures("mf6"), pytest.mark.filterwarnings("ignore")]


def guided(path, count=4):
    case, values, outputs = prior_runs(path, count)
    runs = tuple(Run.of(n, 0, values[n], outputs[n], True) for n in range(count))
    guide = case.guidance(History(runs)).whole
    return case, guide, values, outputs, np.array([guide.outputs(row) for row in values])


def missed_share(outputs, guessed):
    """Of each output's sd among the runs, with the best factor."""
    real, guessed = (rows - rows.mean(axis=0) for rows in (outputs, guessed))
    gain = np.sum(real * guessed, axis=0) / np.sum(guessed**2, axis=0)
    return (real - gain * guessed).std(axis=0) / real.std(axis=0)


@pytest.mark.parametrize(
    "model",
    [{}, {"grid": "disv", "datum": -1000.0}, {"grid": "disu"}, {"stream": True}, {"arrays": True}],
    ids=str,
)
def test_heads_and_flows_are_those_of_modflow(tmp_path, model):
    case, guide, _, outputs, guessed = guided(write_case(tmp_path, **model))
    assert "26 of the 26 parameters" in case.guide_source.description
    assert guide.known.all()
    is_head = case.control.observations.names.str.startswith("w")
    np.testing.assert_allclose(guessed[:, is_head], outputs[:, is_head], atol=0.02)
    np.testing.assert_allclose(guessed[:, ~is_head], outputs[:, ~is_head], rtol=0.03, atol=2)


@pytest.mark.parametrize("stream", [False, True])
def test_adjoint_slopes_match_finite_differences(tmp_path, stream, monkeypatch):
    monkeypatch.setattr("pestpp_surrogate.surrogate.guide.flow_solver._STALE", 0.0)
    monkeypatch.setattr("pestpp_surrogate.surrogate.guide.flow_solver._TOLERANCE", 1e-9)
    _, guide, values, outputs, _ = guided(write_case(tmp_path, stream=stream), 2)
    weights = np.random.default_rng(0).standard_normal((3, outputs.shape[1])) / outputs.std(axis=0)
    moves = 1e-5 * np.eye(values.shape[1])
    differences = [guide.outputs(values[0] + m) - guide.outputs(values[0] - m) for m in moves]
    expected = weights @ np.transpose(differences) / 2e-5
    np.testing.assert_allclose(guide.slopes(values[0], weights), expected, rtol=0.01, atol=0.01)


def test_a_coarsened_model_keeps_every_parameter_and_most_of_the_response(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_MOST_CELLS", 200)
    case, guide, _, outputs, guessed = guided(write_case(tmp_path, size=24), 6)
    assert len(guide.model.cells.top) <= 200
    assert "(of your 1,152)" in case.guide_source.description
    assert len(guide.model.acted_on_by) >= 25  # A fault inside the blocks is lost.
    assert np.median(missed_share(outputs, guessed)) < 0.15


def test_outputs_that_a_script_writes_are_tied_by_their_agreement(tmp_path):
    script = """
import csv, random
tables = ([*csv.reader(open(f"{name}.csv"))][1:] for name in ("heads", "flows"))
heads, flows = ([[*map(float, row)] for row in table] for table in tables)
with open("picked.csv", "w") as out:
    print("period,wa,wfall,litres,dice", file=out)
    for period, step in ((2, 3), (3, 4), (4, 5)):
        row = heads[step][2] / 0.3048, heads[0][4] - heads[step][4], flows[step][1] / -86.4
        print(period, *row, random.Random(str(row)).random(), sep=",", file=out)
"""
    case, guide, _, outputs, guessed = guided(write_case(tmp_path, script), 10)
    is_chance = case.control.observations.names.str.startswith("dice")
    np.testing.assert_array_equal(guide.known, ~is_chance)
    assert missed_share(outputs[:, ~is_chance], guessed[:, ~is_chance]).max() < 0.03


@pytest.mark.slow
def test_pstfroms_multipliers_act_as_pyemu_applies_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # PstFrom writes its log there.
    folder, model = tmp_path / "template", write_model(tmp_path / "model")
    model.npf.k.set_data([np.full((8, 8), 4.0)] * 2)
    model.npf.k.make_layered()
    model.simulation.set_all_data_external()
    model.simulation.write_simulation()
    subprocess.run(["mf6"], cwd="model", check=True, capture_output=True)
    np.savetxt("model/flow.npf_k_layer1.txt", np.full((8, 8), 4.0))
    builder = pyemu.utils.PstFrom(
        "model", folder, spatial_reference=model.modelgrid, zero_based=False, echo=False
    )
    structure = pyemu.geostats.GeoStruct(
        variograms=pyemu.geostats.ExpVario(1, 300), transform="log"
    )
    shared = {"geostruct": structure, "lower_bound": 0.4, "upper_bound": 2.5, "ult_ubound": 7.0}
    for kind, more in (
        ("grid", {}),
        ("zone", {"zone_array": 1 + (np.arange(64).reshape(8, 8) > 30)}),
        ("pilotpoints", {"pp_options": {"pp_space": 3, "try_use_ppu": False}}),
    ):
        builder.add_parameters("flow.npf_k_layer1.txt", kind, par_name_base=kind, **shared, **more)
    listed = {"filenames": "flow.ghb_stress_period_data_1.txt", "index_cols": [0, 1, 2]}
    builder.add_parameters(**listed, par_type="grid", use_cols=[4], lower_bound=0.3, upper_bound=3)
    added = {"par_style": "a", "transform": "none", "lower_bound": -1, "upper_bound": 1}
    builder.add_parameters(
        **listed, par_type="constant", use_cols=[3], par_name_base="rise", **added
    )
    builder.add_observations("heads.csv", index_cols="time", use_cols=["W0", "W1", "W2"])
    builder.mod_sys_cmds.append("mf6")
    pst = builder.build_pst("case.pst", version=2)
    case, _, _, outputs, guessed = guided(folder / "case.pst", 2)
    assert f"{pst.npar} of the {pst.npar} parameters" in case.guide_source.description
    assert np.abs(outputs[0] - outputs[1]).min() > 0.05
    np.testing.assert_allclose(guessed[0] - guessed[1], outputs[0] - outputs[1], atol=0.005)


def test_kriging_factors_are_read_in_all_three_forms(tmp_path):
    records = "1 {0}2 0.0 1 0.75 3 0.25\n4 {0}1 0.0\n 2 1.0\n"
    (tmp_path / "pyemu").write_text("a\nb\n2 2\n3\npp0\npp1\npp2\n" + records.format("1 "))
    (tmp_path / "text").write_text("2dko\n 3 4\n" + records.format(""))
    words = f"3 4 {records.format('')}".split()
    numbers = (np.float32(word) if "." in word else np.int32(word) for word in words)
    (tmp_path / "binary").write_bytes(b"2dko".ljust(20) + b"".join(n.tobytes() for n in numbers))
    for name in ("pyemu", "text", "binary"):
        found = read_factors(tmp_path / name).weights.toarray()
        np.testing.assert_array_equal(found, [[0.75, 0, 0.25], [0, 0, 0], [0, 0, 0], [0, 1, 0]])


@pytest.mark.parametrize(
    ("name", "text", "reason"),
    [
        ("mfsim.nam", None, "has no mfsim.nam"),
        ("flow.dis", "BEGIN dimensions\nNLAY two\n", "cannot be read"),
        ("mfsim.nam", "BEGIN models\nEND models\n", "writes a file that MODFLOW 6 reads"),
    ],
)
def test_a_model_that_cannot_be_read_gets_one_line(tmp_path, name, text, reason):
    path = write_case(tmp_path)
    (tmp_path / name).write_text(text) if text else (tmp_path / name).unlink()
    source = load_case(Sources(path, {"budget": 50})).guide_source
    assert not source.exists
    assert reason in source.description
    assert "\n" not in source.description


@pytest.mark.parametrize("seed", range(5))
def test_the_block_solver_equals_the_dense_solution(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 200))
    first = rng.integers(0, size, 2 * size)
    second = (first + rng.integers(1, 20, 2 * size)) % size
    ends = np.r_[first, second], np.r_[second, first]
    matrix = -csr_array((rng.random(4 * size), ends), (size, size)).toarray()
    np.fill_diagonal(matrix, 0.01 - matrix.sum(axis=0))
    blocks, right = BlockOrder.of(first, second, size), rng.standard_normal((size, 3))
    ordered, found = matrix[np.ix_(blocks.order, blocks.order)], right.astype(np.float32)
    BlockSolver(csr_array(ordered), blocks.edges).solve(found)
    np.testing.assert_allclose(found, np.linalg.solve(ordered, right), atol=1e-3, rtol=1e-4)
