"""A digest of what a model's outputs depend on outside its folder. Workers that share it need not
be compared by a run."""

import importlib.metadata
import os
import platform
import re
import shutil
from contextlib import suppress
from pathlib import Path

from ..store.fingerprint import digest, file_digest

_WORD = re.compile(r"[A-Za-z_][\w.+-]*")
_PATH = re.compile(r"""[^\s"'`<>|;,()=]+""")
_LARGEST_SCRIPT = 200_000
_SCRIPTS = {"", ".sh", ".bash", ".bat", ".cmd", ".ps1", ".py", ".r", ".pl", ".jl", ".m"}


def environment_digest(commands: list[str], folder: Path) -> str:
    """Of the system, the Python packages, and the programs and variables that the commands or
    their scripts name."""
    words = sorted(set(_WORD.findall(_scripts_text(commands, folder))))
    programs = {}
    for word in words:
        if program := shutil.which(word):
            with suppress(OSError):
                programs[word] = file_digest(Path(program))
    return digest(
        (platform.system(), platform.machine(), platform.libc_ver()),
        sorted(f"{one.name} {one.version}" for one in importlib.metadata.distributions()),
        programs,
        {word: os.environ.get(word) for word in words if word.isupper()},
    )


def _scripts_text(commands: list[str], folder: Path) -> str:
    """The commands, the scripts that they name, and those that these name in turn."""
    texts, seen = list(commands), set[Path]()
    for text in texts:
        for name in set(_PATH.findall(text)):
            with suppress(OSError, ValueError):
                path = folder / name
                is_script = path.suffix.lower() in _SCRIPTS and path not in seen
                if is_script and path.is_file() and path.stat().st_size < _LARGEST_SCRIPT:
                    seen.add(path)
                    texts.append(path.read_text(errors="ignore"))
    return "\n".join(texts)
