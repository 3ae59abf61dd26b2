"""Runs the real pestpp-ies on a case, for comparison."""

import shutil
import tempfile
from pathlib import Path

from pestpp_surrogate.errors import SurrogateError
from pestpp_surrogate.runs.model_run.processes import Processes

PROGRAM = "pestpp-ies"


def run_pestpp_ies(case: Path) -> None:
    """It empties the model's files as it starts, so it works in a copy; its results come back."""
    with tempfile.TemporaryDirectory() as scratch:
        copy, screen = Path(scratch, "case"), Path(scratch, "screen")
        shutil.copytree(case.parent, copy, ignore=shutil.ignore_patterns("*_kldnn*"))
        processes = Processes()
        try:
            with screen.open("wb") as stream:
                status = processes.run([shutil.which(PROGRAM) or PROGRAM, case.name], copy, stream)
        finally:
            processes.close()
        if status:
            raise SurrogateError(f"{PROGRAM} failed:\n{screen.read_text(errors='replace')[-800:]}")
        # The phi file goes last, since it marks the run as done.
        for path in sorted(copy.glob(f"{case.stem}.*"), key=lambda path: ".phi." in path.name):
            if not (case.parent / path.name).exists():
                shutil.copy(path, case.parent)
