"""`pestpp-surrogate example`: build the case, run both tools, and score them against the truth."""

import logging
import shutil
from pathlib import Path
from typing import Any

from pestpp_surrogate.case.reading import Sources, load_case
from pestpp_surrogate.errors import InputError
from pestpp_surrogate.job.history_match import run_job
from pestpp_surrogate.report.comparison import compare

from .setup_case import NAME, build_case
from .smoother import PROGRAM, run_pestpp_ies

log = logging.getLogger("pestpp_surrogate.example")


def demonstrate(folder: Path, flags: dict[str, Any]) -> None:
    case = folder.absolute() / f"{NAME}.pst"
    if case.exists() and (folder / "truth.par.csv").exists():
        log.info("Using the example that is already in %s.", folder)
    elif folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(
            f"{folder}: holds other files. Name a new or empty folder for the example."
        )
    else:
        log.info("Building the Freyberg aquifer and its PEST set-up in %s.", folder)
        build_case(folder)
    if not shutil.which(PROGRAM):
        log.info(
            "No pestpp-ies is on PATH to compare with. pyEMU's 'get-pestpp :python' installs it."
        )
    elif not case.with_suffix(".phi.actual.csv").exists():
        log.info("Running pestpp-ies first, to compare with.")
        run_pestpp_ies(case)
    run_job(load_case(Sources(case, flags)), show_bar=True)
    log.info("\n%s", compare(case, truth=folder))
