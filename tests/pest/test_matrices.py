import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyemu
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from toy import decaying, matrix_text

from pestpp_surrogate import InputError
from pestpp_surrogate.pest.covariance import read_covariance
from pestpp_surrogate.pest.ensembles import read_ensemble, write_ensemble

NAMES = pd.Index(["p0", "p1", "p2", "p3"])
SD = np.array([1.0, 2.0, 3.0, 4.0])
COVARIANCE = decaying(4, 0.5) * np.outer(SD, SD)


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(allow_nan=False)),
    st.sampled_from([".csv", ".jcb", ".bin"]),
)
def test_an_ensemble_comes_back_exactly(values, suffix):
    labels = [f"{row:03d}" for row in range(len(values))]
    names = pd.Index([f"n,{column}" for column in range(values.shape[1])])
    with tempfile.TemporaryDirectory() as folder:
        write_ensemble(Path(folder, f"e{suffix}"), labels, names, values)
        table = read_ensemble(Path(folder, f"e{suffix}"))
    pd.testing.assert_frame_equal(table, pd.DataFrame(values, labels, names), check_exact=True)


@pytest.mark.parametrize("suffix", [".jcb", ".bin"])
def test_pyemu_reads_our_binary_files_and_truncated_ones_are_refused(tmp_path, suffix):
    path = tmp_path / f"e{suffix}"
    write_ensemble(path, ["a", "b", "c", "base"], NAMES, COVARIANCE)
    np.testing.assert_array_equal(pyemu.Matrix.from_binary(str(path)).x, COVARIANCE)
    whole = path.read_bytes()
    for size in (0, 7, 40, len(whole) - 3):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="truncated"):
            read_ensemble(path)


@pytest.mark.parametrize("form", ["cov", "mat", "jcb", "jco", "csv", "unc", "renamed unc"])
def test_every_covariance_format_gives_the_same_matrix(tmp_path, form):
    path, order = tmp_path / f"c.{form[-3:]}", [2, 0, 3, 1]
    matrix = pyemu.Cov(COVARIANCE[np.ix_(order, order)], list(NAMES[order]))
    if form.endswith("unc"):
        names = NAMES if form == "unc" else list("abcd")
        (tmp_path / "Part.mat").write_text(matrix_text(names, COVARIANCE / 4))
        renaming = "" if form == "unc" else "first_parameter P0\nlast_parameter p3\n"
        path.write_text(
            f"START COVARIANCE_MATRIX\nfile Part.mat\n{renaming}"
            "variance_multiplier 4\nEND COVARIANCE_MATRIX\n"
        )
    elif form == "csv":
        matrix.to_dataframe().assign(remarks="checked").to_csv(path)
    else:
        {"jcb": matrix.to_coo, "jco": matrix.to_binary}.get(form, matrix.to_ascii)(str(path))
    found = read_covariance(path, tmp_path, NAMES, None)
    np.testing.assert_allclose(found.sd, SD, rtol=1e-6)
    np.testing.assert_allclose(found.blocks[0][1], decaying(4, 0.5), rtol=1e-6)


def test_a_diagonal_stays_one_and_std_multiplier_has_no_effect(tmp_path):
    path = tmp_path / "c.unc"
    path.write_text(
        "start standard_deviation\nstd_multiplier 9\nP1 2\np0 1\nend standard_deviation\n"
    )
    found = read_covariance(path, tmp_path, NAMES, None)
    np.testing.assert_array_equal(found.sd, [1, 2, np.nan, np.nan])
    assert found.blocks == []
    assert "std_multiplier" in found.notes[0]


def test_correlation_between_groups_is_discarded(tmp_path):
    (tmp_path / "c.cov").write_text(matrix_text(NAMES, COVARIANCE))
    found = read_covariance(tmp_path / "c.cov", tmp_path, NAMES, np.array([0, 0, 1, 1]))
    assert [list(columns) for columns, _ in found.blocks] == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (2 - np.eye(4), "not positive definite"),
        (np.tril(COVARIANCE), "not symmetric"),
        (-COVARIANCE, "not positive: p0"),
        (COVARIANCE[:3], "sizes"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(tmp_path, matrix, message):
    (tmp_path / "c.cov").write_text(matrix_text(NAMES, matrix))
    with pytest.raises(InputError, match=message):
        read_covariance(tmp_path / "c.cov", tmp_path, NAMES, None)


def test_an_uncertainty_file_names_files_from_the_case_folder(tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "a.dat").write_text(matrix_text(NAMES, COVARIANCE))
    path = tmp_path / "sub" / "c.unc"
    path.write_text("A title\nSTART COVARIANCE_MATRIX\nFILE sub/a.dat\nEND COVARIANCE_MATRIX\n")
    np.testing.assert_allclose(read_covariance(path, tmp_path, NAMES, None).sd, SD)
