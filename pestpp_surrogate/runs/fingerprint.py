"""Which files make up the model, and a digest of each thing that its outputs depend on."""

import fnmatch
import hashlib
import inspect
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..arrays import Ints
from ..pest.control import ControlFile
from ..pest.folder import RESULT_ENDING
from ..pest.parameters import Parameters
from ..settings import SUFFIX
from .local import ModelFunction
from .model import Model

_NEVER_COPIED = (".git", "__pycache__", ".ipynb_checkpoints", "pest.stp", f"*{SUFFIX}.*")
_NEVER_INPUT = (
    *("*.pst", "*.log", "*.png", "*.pdf", "*.html", "*.ipynb", "*.md"),
    *("nohup.out", "slurm-*", "run.info", "sweep_in.*", "sweep_out*", ".ds_store", "thumbs.db"),
)


def model_files(control: ControlFile, ignore: list[str]) -> list[str]:
    """What a run needs of the case folder, as relative paths; folders end in a slash."""

    def walk(folder: Path, above: set[Path]) -> Iterator[str]:
        stems = [
            re.escape(path.stem)
            for path in (control.path, *folder.glob("*.[pP][sS][tT]"))
            if path.parent == folder
        ]
        results = re.compile(f"({'|'.join(stems)}){RESULT_ENDING}", re.IGNORECASE)
        for path in sorted(folder.iterdir()):
            name = path.relative_to(control.folder).as_posix()
            if _matches(name, (*_NEVER_COPIED, *ignore)):
                continue
            if path.is_file() and not results.fullmatch(path.name):
                yield name
            elif (
                path.is_dir() and path.resolve() not in above and not (path / "pyvenv.cfg").exists()
            ):
                yield name + "/"
                yield from walk(path, above | {path.resolve()})

    return list(walk(control.folder, {control.folder.resolve()}))


def fingerprint(
    control: ControlFile,
    parameters: Parameters,
    varying: Ints,
    model: Model | ModelFunction,
    names: list[str],
) -> dict[str, str]:
    """Digests by description; those of files are keyed by their relative path."""
    steady = np.setdiff1d(parameters.where("fixed"), varying)
    order = np.argsort(parameters.names.to_numpy(str))
    held = np.full(len(order), np.nan)
    held[steady], held[parameters.ties[0]] = parameters["parval1"][steady], parameters.ties[2]
    prints = {
        "the scales or offsets": digest(parameters["scale"][order], parameters["offset"][order]),
        "the fixed or tied parameters": digest(held[order]),
    }
    if not isinstance(model, Model):
        return prints | {"the model function": digest(_source(model))}
    prints["the model commands"] = digest(model.commands)
    prints["the list of model inputs and outputs"] = digest(
        sorted(control.templates + control.instructions)
    )
    own = {name for name, *_ in (*model.inputs, *model.outputs)}
    for name in names:
        path = control.folder / name
        if not (
            name.endswith("/")
            or name in own
            or _matches(name, _NEVER_INPUT)
            or _is_our_screen(path)
        ):
            with path.open("rb") as stream:
                prints[name] = hashlib.file_digest(stream, "sha256").hexdigest()[:32]
    return prints


def digest(*parts: object) -> str:
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(
            np.ascontiguousarray(part).data if isinstance(part, np.ndarray) else repr(part).encode()
        )
    return hasher.hexdigest()[:32]


def _matches(relative: str, patterns: tuple[str, ...]) -> bool:
    forms = (relative.lower(), relative.lower().rpartition("/")[2])
    cleaned = (pattern.lower().replace("\\", "/").rstrip("/") for pattern in patterns)
    return any(fnmatch.fnmatchcase(form, pattern) for pattern in cleaned for form in forms)


def _is_our_screen(path: Path) -> bool:
    """Whether our own output is redirected into this file."""
    with suppress(OSError):
        return any(os.path.samestat(os.fstat(stream), path.stat()) for stream in (1, 2))
    return False


def _source(function: ModelFunction) -> str:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        code = getattr(function, "__code__", None)
        if code is None:
            return type(function).__qualname__
        return repr(
            (code.co_code, code.co_names, [c for c in code.co_consts if not inspect.iscode(c)])
        )
