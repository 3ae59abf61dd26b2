import os
import shutil
import stat
import sys
from pathlib import Path

import pytest
from hypothesis import settings
from toy import Toy

from pestpp_surrogate.freyberg_example.modflow import find_mf6

settings.register_profile("quick", max_examples=60, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _this_python_first():
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


@pytest.fixture
def toy(tmp_path):
    return Toy(tmp_path / "my case").write()


@pytest.fixture
def mf6(monkeypatch):
    monkeypatch.setenv("PATH", f"{find_mf6().parent}{os.pathsep}{os.environ['PATH']}")


@pytest.fixture
def outside_case(tmp_path):
    """Copies a case from the folder that PESTPP_SURROGATE_CASES names."""

    def copy(name):
        source = Path(os.environ.get("PESTPP_SURROGATE_CASES", tmp_path / "unset"), name)
        if not source.is_dir():
            pytest.skip(f"PESTPP_SURROGATE_CASES holds no {name}")
        target = shutil.copytree(source, tmp_path / name)
        for path in (target, *target.rglob("*")):
            path.chmod(path.stat().st_mode | stat.S_IWUSR)
        return target

    return copy
