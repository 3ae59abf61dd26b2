"""A digest of each thing that the model's outputs depend on."""

import codecs
import hashlib
import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Floats, Ints
from ...pest.control import ControlFile
from ...pest.parameters import Parameters
from ...text import locate
from ..model_run.folder import ModelFolder, matches
from ..model_run.model import Model, ModelFunction
from .readings import readings_of
from .screen_output import is_screen_output

_NEVER_INPUT = (
    *("*.pst", "*.log", "*.png", "*.pdf", "*.html", "*.ipynb", "*.md"),
    *("nohup.out", "slurm-*", "run.info", "sweep_in.*", "sweep_out*", ".ds_store", "thumbs.db"),
    "desktop.ini",
    "panther_*.rec",
)
"""Copied, but not watched: files that come and go beside a model without shaping its output."""
_FILE_LIST = "the list of model inputs and outputs"
FIXED_VALUES = "the fixed or tied parameters"
TEMPLATE_LIST = "the list of templates"
EMPTY_FILES = {
    hashlib.sha256(mark).hexdigest()[:32] for mark in (b"", codecs.BOM_UTF8, codecs.BOM_UTF16_LE)
}
"""The digests of files with no text."""


@dataclass(frozen=True)
class Fingerprint:
    """Digests by description; those of files are keyed by their relative path."""

    of_parameters: dict[str, str]
    of_model: dict[str, str]
    of_instructions: dict[str, str]
    """A change of these spoils no run, unless it shows in the `readings`."""
    readings: list[str]
    """How each observation is read."""
    admits: Callable[[Floats], bool]
    """Whether a row of native values has the fixed values and the ties that are in force."""


def fingerprint(
    control: ControlFile,
    parameters: Parameters,
    varying: Ints,
    model: Model | ModelFunction,
    folder: ModelFolder,
    pest_inputs: Iterable[Path],
) -> Fingerprint:
    steady = np.setdiff1d(parameters.where("fixed"), varying)
    order = np.argsort(parameters.names.to_numpy(str))
    children, parents, ratio = parameters.ties
    held = np.full(len(order), np.nan)
    held[steady], held[children] = parameters["parval1"][steady], ratio
    of_parameters = {
        "the scales or offsets": digest(parameters["scale"][order], parameters["offset"][order]),
        FIXED_VALUES: digest(held[order]),
    }

    def admits(row: Floats) -> bool:
        wanted = np.r_[held[steady], row[parents] * ratio]
        return np.allclose(row[np.r_[steady, children]], wanted, rtol=1e-12, atol=0)

    if not isinstance(model, Model):
        of_function = {"the model function": digest(_source(model))}
        return Fingerprint(of_parameters, of_function, {}, list(control.observations.names), admits)
    root = Path(folder.path)
    apart = {path.resolve() for path in (*pest_inputs, *control.files)}
    apart |= {(root / name).resolve() for name in (*model.files, *folder.guessed)}
    templates = {locate(root, name).resolve() for name, _ in control.templates}
    instructions = {locate(root, name).resolve() for name, _ in control.instructions}
    of_model, of_instructions = interface_digests(control, folder), {}
    of_instructions[_FILE_LIST] = of_model.pop(_FILE_LIST)
    in_copy = {name for name in folder.files if (root / name).resolve() in instructions}
    # A script that builds the case names its instruction files too, but is never run.
    read_by_model = folder.reached(in_copy.difference(folder.only_for_pest), control.commands)
    for name in dict.fromkeys([*folder.files, *folder.only_for_pest]):
        path = (root / name).resolve()
        if path in apart or matches(name, _NEVER_INPUT) or is_screen_output(path):
            continue
        if path in instructions and name not in read_by_model:
            of_instructions[name] = file_digest(path)
        elif name in folder.files or path in templates:
            of_model[name] = file_digest(path)
    return Fingerprint(of_parameters, of_model, of_instructions, readings_of(model), admits)


def interface_digests(control: ControlFile, folder: ModelFolder) -> dict[str, str]:
    """Of what shapes a run apart from the content of files."""
    links = {name: target for name, target in folder.links.items() if not name.startswith("../")}
    return {
        "the model commands": digest(control.commands),
        TEMPLATE_LIST: digest(sorted(control.templates)),
        _FILE_LIST: digest(sorted(control.templates + control.instructions)),
    } | {f"the link {name}": digest(target) for name, target in links.items()}


def file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:32]


def digest(*parts: object) -> str:
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(
            np.ascontiguousarray(part).data if isinstance(part, np.ndarray) else repr(part).encode()
        )
    return hasher.hexdigest()[:32]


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
