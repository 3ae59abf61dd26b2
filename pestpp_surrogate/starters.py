"""Copies the starter files beside a control file."""

import json
import re
from importlib import resources
from pathlib import Path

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
            write_text(target, _filled(text, name, path))
            lines.append(f"wrote   {target}")
    return lines


def _filled(text: str, starter: str, path: Path) -> str:
    """`CASE` stands in comments and between double quotes, where each language has its escapes."""
    readable = "".join(letter if letter.isprintable() else "?" for letter in path.stem)
    if starter.endswith(".sh"):
        quoted = re.sub(r'([\\"$`])', r"\\\1", path.name)
        # A leading dash would read as a flag.
        text = text.replace('"CASE.pst"', '"./CASE.pst"') if quoted.startswith("-") else text
        word = "CASE.pst"
    else:
        # The escapes of JSON are valid in Python and in TOML.
        word, quoted = "CASE", json.dumps(path.stem, ensure_ascii=False)[1:-1]
    return "".join(
        line.replace("CASE", readable) if line.startswith("# ") else line.replace(word, quoted)
        for line in text.splitlines(keepends=True)
    )
