"""Copies the starter files beside a control file."""

from importlib import resources

from .errors import InputError
from .files import write_text
from .settings import ours
from .text import control_path

_STARTERS = {
    "settings.toml": ".toml",
    "slurm.sh": ".slurm.sh",
    "pbs.sh": ".pbs.sh",
    "load_results.py": ".load.py",
}


def copy_starters(case: str) -> list[str]:
    """Never replaces a file. Returns a line for each."""
    path = control_path(case)
    if not path.is_file():
        raise InputError(f"{path}: no such control file. Check the name.")
    lines = []
    for name, ending in _STARTERS.items():
        target = ours(path, ending)
        if target.exists():
            lines.append(f"kept    {target}")
        else:
            text = resources.files("pestpp_surrogate.templates").joinpath(name).read_text("utf-8")
            write_text(target, text.replace("CASE", path.stem))
            lines.append(f"wrote   {target}")
    return lines
