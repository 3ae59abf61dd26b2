"""What was stored in any format version must open in every later release.

Never write a `format_*` folder again: add one for a new version, and migrate the old.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from toy import frame

import pestpp_surrogate
from pestpp_surrogate import InputError, Surrogate, files

TESTS = Path(__file__).parents[1]
STORED = TESTS / "format_1"
VERSIONS = range(1, files.FORMAT_VERSION + 1)
MANY_PARAMETERS = ["format_3_many_parameters", "format_4_many_parameters"]


def expected(version, name):
    path = TESTS / f"format_{version}" / f"expected.{name}.csv"
    return pd.read_csv(path, index_col=0, dtype={"real_name": str})


@pytest.mark.slow
@pytest.mark.parametrize("version", VERSIONS)
def test_a_finished_store_resumes_and_continues(tmp_path, version):
    case = shutil.copytree(TESTS / f"format_{version}" / "case", tmp_path / "case") / "case.pst"
    result = pestpp_surrogate.run(case)
    counts = result.runs["spent"], result.runs["failed"], result.runs["launched_now"]
    spent = 24 if version < 4 else 22  # That job ended early.
    assert counts == (spent, 2 if version < 3 else 1, 0)
    np.testing.assert_allclose(frame(result.parameters), expected(version, "par"), rtol=1e-9)
    more = pestpp_surrogate.run(case, budget=44)
    assert more.runs["launched_now"] == more.runs["spent"] - spent
    assert (more.runs["launched_now"] > 0) == (spent == 24)
    assert frame(more.observations)["head"].mean() == pytest.approx(1.1, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "format_1_interrupted",
        "format_2/interrupted",
        "format_3/interrupted",
        "format_4/interrupted",
    ],
)
def test_a_job_killed_within_an_iteration_loses_no_run_and_repeats_none(tmp_path, name):
    folder = shutil.copytree(TESTS / name, tmp_path / "case")
    runs = folder / "case_kldnn.store" / "runs"
    before = {path.name: path.read_bytes() for path in runs.iterdir()}
    result = pestpp_surrogate.run(folder / "case.pst")
    spent = 22 if name.startswith("format_4") else 24
    assert 0 < result.runs["launched_now"] == spent - len(before)
    after = {path.name: path.read_bytes() for path in runs.iterdir()}
    assert before.items() <= after.items()
    assert len({name.partition("-")[0] for name in after}) == spent
    assert len(list((folder / "case_kldnn.store" / "rounds").iterdir())) == 1
    assert frame(result.observations)["head"].mean() == pytest.approx(1.1, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("name", MANY_PARAMETERS)
def test_a_job_that_minimized_keeps_every_iteration_as_it_ended(tmp_path, name):
    """It has bounds that hold, failed runs, a blunder, model error, and weights that balance."""
    folder = shutil.copytree(TESTS / name / "case", tmp_path / "case")
    for _ in range(2):
        result = pestpp_surrogate.run(folder / "case.pst")
        assert result.runs["launched_now"] == 0
        pd.testing.assert_frame_equal(
            pd.read_csv(folder / "case_kldnn.phi.actual.csv"),
            pd.read_csv(TESTS / name / "expected.phi.csv"),
        )
    stored = pd.read_csv(TESTS / name / "expected.par.csv", index_col=0)
    np.testing.assert_allclose(frame(result.parameters), stored, rtol=1e-9)
    more = pestpp_surrogate.run(folder / "case.pst", budget=86)
    assert more.runs["launched_now"] == 14
    assert more.phi.median() < 1.01 * result.phi.median()


@pytest.mark.slow
@pytest.mark.parametrize("name", MANY_PARAMETERS)
def test_a_job_killed_while_it_minimized_ends_that_iteration_as_it_would_have(tmp_path, name):
    folder = shutil.copytree(TESTS / name / "interrupted", tmp_path / "case")
    runs = len(list(folder.glob("*.store/runs/*.npz")))
    iterations = len(list(folder.glob("*.store/rounds/*/?.npz")))
    assert pestpp_surrogate.run(folder / "case.pst").runs["launched_now"] == 72 - runs
    found = pd.read_csv(folder / "case_kldnn.phi.actual.csv")[:iterations]
    whole = pd.read_csv(TESTS / name / "expected.phi.csv")[:iterations]
    pd.testing.assert_frame_equal(found.dropna(axis=1, how="all"), whole.dropna(axis=1, how="all"))


@pytest.mark.parametrize("version", VERSIONS)
def test_a_stored_surrogate_predicts_and_conditions(version):
    surrogate = Surrogate.load(TESTS / f"format_{version}" / "surrogate.npz")
    predicted = surrogate.predict(expected(version, "par"))
    np.testing.assert_allclose(predicted, expected(version, "predicted"), rtol=1e-5)
    posterior = surrogate.condition({"head": 1.2}, {"flow": 0.0}, reals=30)
    assert frame(posterior.predicted)["head"].mean() == pytest.approx(1.2, abs=0.1)


def test_a_newer_damaged_or_pickled_file_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "surrogate.npz"
    path.write_bytes((STORED / "surrogate.npz").read_bytes()[:5000])
    with pytest.raises(InputError, match="damaged"):
        Surrogate.load(path)
    np.savez(path, header=np.array([{"kind": "surrogate"}]))
    with pytest.raises(InputError, match="damaged"):
        Surrogate.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(files, "FORMAT_VERSION", 99)
        files.save_arrays(path, "surrogate", {}, {})
    with pytest.raises(InputError, match="version 99 is newer"):
        Surrogate.load(path)


def test_a_saved_surrogate_keeps_its_flow_model():
    folder = TESTS / "format_4_guided"
    rows, wanted = (
        pd.read_csv(folder / name, index_col=0) for name in ("par.csv", "expected.predicted.csv")
    )
    found = Surrogate.load(folder / "surrogate.npz").predict(rows)
    assert ((found - wanted).abs() / wanted.std()).max().max() < 0.01
