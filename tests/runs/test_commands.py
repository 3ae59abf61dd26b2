"""The model finds in its copy of the folder all that it finds under pestpp-ies."""

import sys

import numpy as np
import pytest
from toy import frame

from pestpp_surrogate.runs.processes import command_line

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="POSIX files")


def runs_once(toy):
    toy.options["noptmax"], toy.par["parval1"] = 0, 1.0
    np.testing.assert_allclose(
        frame(toy.write().run().observations).iloc[0], toy.matrix.sum(axis=1)
    )


@pytest.mark.parametrize(
    ("command", "arguments"),
    [('python --k="3" "a b.py"', ["--k=3", "a b.py"]), ('"python -S a.py"', ["-S", "a.py"])],
)
def test_quotes_are_removed(tmp_path, command, arguments):
    assert command_line(command, tmp_path)[1:] == arguments


def test_a_script_above_the_case_folder(toy):
    toy.put("../outer.py", "exec(open('model.py').read())")
    toy.commands = ["python -S ../outer.py"]
    runs_once(toy)


@posix_only
def test_a_shell_script_with_no_first_line(toy):
    toy.put("run.sh", "python -S model.py\n").chmod(0o755)
    toy.commands = ["./run.sh"]
    runs_once(toy)


@posix_only
def test_links_namesakes_and_pest_inputs_reach_the_model(toy):
    (toy.folder / "data").mkdir()
    (toy.folder / "link").symlink_to("data")
    (toy.folder / "data" / "loop").symlink_to(toy.folder)
    toy.put("data/case.weights.csv", "")
    toy.put("MODEL.IN", "stale")
    toy.supply_prior(12)
    toy.hook = "open('link/case.weights.csv'), open('prior.csv')"
    runs_once(toy)
