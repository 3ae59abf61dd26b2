"""A digest of each thing that the model's outputs depend on."""

import hashlib
import inspect
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..arrays import Ints
from ..pest.control import ControlFile
from ..pest.parameters import Parameters
from ..text import locate
from .folder import ModelFolder, matches
from .model import Model, ModelFunction

_NEVER_INPUT = (
    *("*.pst", "*.log", "*.png", "*.pdf", "*.html", "*.ipynb", "*.md"),
    *("nohup.out", "slurm-*", "run.info", "sweep_in.*", "sweep_out*", ".ds_store", "thumbs.db"),
    "panther_*.rec",
)
"""Copied, but not watched: files that come and go beside a model without shaping its output."""


def fingerprint(
    control: ControlFile,
    parameters: Parameters,
    varying: Ints,
    model: Model | ModelFunction,
    folder: ModelFolder,
    pest_inputs: Iterable[Path],
) -> dict[str, str]:
    """Digests by description; those of files are keyed by their relative path."""
    steady = np.setdiff1d(parameters.where("fixed"), varying)
    order = np.argsort(parameters.names.to_numpy(str))
    held = np.full(len(order), np.nan)
    held[steady], held[parameters.ties[0]] = parameters["parval1"][steady], parameters.ties[2]
    digests = {
        "the scales or offsets": digest(parameters["scale"][order], parameters["offset"][order]),
        "the fixed or tied parameters": digest(held[order]),
    }
    if not isinstance(model, Model):
        return digests | {"the model function": digest(_source(model))}
    digests["the model commands"] = digest(model.commands)
    digests["the list of model inputs and outputs"] = digest(
        sorted(control.templates + control.instructions)
    )
    links = {name: target for name, target in folder.links.items() if not name.startswith("../")}
    digests |= {f"the link {name}": digest(target) for name, target in links.items()}
    root = Path(folder.path)
    apart = {path.resolve() for path in (*pest_inputs, *control.files)}
    apart |= {(root / name).resolve() for name in (*model.files, *folder.guessed)}
    used = {locate(root, name).resolve() for name, _ in control.templates + control.instructions}
    for name in [*folder.files, *(n for n in folder.pest_files if (root / n).resolve() in used)]:
        path = root / name
        if not (path.resolve() in apart or matches(name, _NEVER_INPUT) or _is_our_screen(path)):
            with path.open("rb") as stream:
                digests[name] = hashlib.file_digest(stream, "sha256").hexdigest()[:32]
    return digests


def digest(*parts: object) -> str:
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(
            np.ascontiguousarray(part).data if isinstance(part, np.ndarray) else repr(part).encode()
        )
    return hasher.hexdigest()[:32]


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
