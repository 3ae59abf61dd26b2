"""Keeps the usual build of TensorFlow where it is in use. All else is in pyproject.toml.

`tensorflow-cpu` writes the same folder as `tensorflow`. Installed over it, it would take away the
GPU, and break the import if the versions differ. No environment marker can say that.
"""

import shutil
import subprocess
import sys

from setuptools import setup
from setuptools.command.egg_info import egg_info

_PROBE = "import importlib.metadata as m; m.version('tensorflow')"


def _needs_usual_build() -> bool:
    # pip hides the target's packages from a build by environment variables, which -E ignores.
    probe = subprocess.run([sys.executable, "-E", "-c", _PROBE], capture_output=True)
    return probe.returncode == 0 or shutil.which("nvidia-smi") is not None


class Metadata(egg_info):
    def run(self) -> None:
        if _needs_usual_build():
            for holder in (self.distribution, self.distribution.metadata):
                holder.install_requires = [
                    line.replace("tensorflow-cpu", "tensorflow") for line in holder.install_requires
                ]
        super().run()


setup(cmdclass={"egg_info": Metadata})
