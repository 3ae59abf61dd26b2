"""What was stored in format version 1 must open in every later release.

Never write `format_1/` again: add a folder for a new version, and migrate the old.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from toy import frame

import pestpp_surrogate
from pestpp_surrogate import InputError, Surrogate, files

STORED = Path(__file__).parents[1] / "format_1"


def expected(name):
    return pd.read_csv(STORED / f"expected.{name}.csv", index_col=0, dtype={"real_name": str})


def test_a_version_1_store_resumes_and_continues(tmp_path):
    case = shutil.copytree(STORED / "case", tmp_path / "case") / "case.pst"
    result = pestpp_surrogate.run(case)
    assert (result.runs["spent"], result.runs["failed"], result.runs["launched_now"]) == (24, 2, 0)
    np.testing.assert_allclose(frame(result.parameters), expected("par"), rtol=1e-9)
    assert pestpp_surrogate.run(case, budget=34).runs["launched_now"] == 10


def test_a_version_1_surrogate_predicts_and_conditions():
    surrogate = Surrogate.load(STORED / "surrogate.npz")
    np.testing.assert_allclose(surrogate.predict(expected("par")), expected("predicted"), rtol=1e-5)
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
