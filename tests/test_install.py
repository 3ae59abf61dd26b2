"""Two builds of TensorFlow in one environment are named, with the remedy."""

import pytest

from pestpp_surrogate import SurrogateError
from pestpp_surrogate.surrogate.networks import builds


@pytest.fixture
def both_builds(tmp_path, monkeypatch):
    for name in ("tensorflow", "tensorflow_cpu"):
        (folder := tmp_path / f"{name}-2.20.0.dist-info").mkdir()
        (folder / "METADATA").write_text(f"Name: {name}\nVersion: 2.20.0\n")
    monkeypatch.syspath_prepend(tmp_path)


@pytest.mark.usefixtures("both_builds")
def test_an_import_that_fails_between_two_builds_gets_the_remedy():
    refused = pytest.raises(SurrogateError, match=r"undefined symbol.*pip uninstall")
    with refused, builds.explaining_mixed_builds():
        raise ImportError("undefined symbol")


@pytest.mark.usefixtures("both_builds")
@pytest.mark.parametrize("has_gpu_code", [True, False])
def test_a_gpu_build_that_is_written_over_gets_a_note(caplog, has_gpu_code):
    builds.note_hidden_gpu_build(has_gpu_code)
    assert ("no GPU is used" in caplog.text) != has_gpu_code
