"""Loads a MODFLOW 6 simulation in FloPy, from a copy in which parameters have written codes."""

import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats, in_parts
from ..surrogate.guide.inputs import Inputs
from ..text import locate, split_lines
from . import Unreadable
from .coded_files import CodedFiles, key_of

_READ = ("dis", "disv", "disu", "ic", "npf", "sto", "hfb", "obs", "ts", "oc")
BOUNDARIES = ("chd", "wel", "rch", "rcha", "evt", "evta", "ghb", "riv", "drn", "sfr")
_NAMED_FILE = re.compile(
    r"""(?i)\b(open/close|filein|[a-z]{2,}\d*6)[\s,]+(?!filein\b)('[^']+'|"[^"]+"|[^\s,]+)"""
)
_DEPTH = 6
"""Of the copy's folder, so that files in those above it have room."""


@dataclass(frozen=True)
class Simulation:
    """FloPy's objects, and what their codes stand for."""

    model: Any
    periods: Any
    files: CodedFiles

    @property
    def left_out(self) -> list[str]:
        """The kinds of package that the flow model does not have."""
        kinds = {row[0].lower().removesuffix("6") for row in self.model.name_file.packages.array}
        return sorted(kind.upper() for kind in kinds - {*_READ, *BOUNDARIES})

    def package(self, kind: str) -> Any:
        return next((p for p in self.model.packagelist if p.package_type == kind), None)

    def inputs(self, array: Any, *period: int) -> Inputs:
        """Of one of FloPy's arrays, with its factors."""
        record = array.get_record(*period)
        layers = [record] if "data" in record else [record[at] for at in sorted(record)]
        data = np.concatenate([np.ravel(layer["data"]) for layer in layers])
        # MODFLOW takes a factor of zero for none.
        factors = [layer.get("factor") or 1.0 for layer in layers]
        by_value = np.repeat(factors, len(data) // len(layers))
        return self.files.inputs(data).times(self.files.inputs(by_value))

    def plain(self, array: Any, *period: int) -> Floats:
        """At the parameters' reference."""
        return self.inputs(array, *period).reference


def simulation_folders(root: Path, files: Iterable[str]) -> list[Path]:
    """Those that hold an mfsim.nam, of `files` named from `root`."""
    return [(root / name).parent for name in files if Path(name).name.lower() == "mfsim.nam"]


def input_files(folder: Path, files: CodedFiles) -> dict[str, Path]:
    """All that the simulation in this folder names, by their spelling there."""
    found, unread = {"mfsim.nam": locate(folder, "mfsim.nam")}, ["mfsim.nam"]
    while unread:
        lines = split_lines(files.text(found[unread.pop()]))
        for line in (line for line in lines if line.lstrip()[:1].isalpha()):
            if (named := _NAMED_FILE.search(line)) and (name := named[2].strip("\"'")) not in found:
                path = locate(folder, name)
                if path.is_file() or key_of(path) in files.texts:
                    found[name] = path
                    unread += [name] * (named[1].lower() != "open/close")
    return found


def _in_pairs(text: str) -> str:
    """FloPy takes ten times as long for an array that has one value on each line, and drops
    the values of a line beyond the number of columns."""
    words = text.split()
    if len(words) < 1000 or len(words) != text.count("\n") or re.search("[^-+.eEdD\\d\\s]", text):
        return text
    return "".join(" ".join(words[part]) + "\n" for part in in_parts(len(words), 2))


@contextmanager
def loaded(named: dict[str, Path], files: CodedFiles) -> Iterator[Simulation]:
    """FloPy reads external files only when they are needed, so the copy stays until the end."""
    import flopy

    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        folder = Path(temporary, *["model"] * _DEPTH)
        for name, path in named.items():
            copy = Path(os.path.abspath(folder / name.replace("\\", "/")))
            if copy.is_relative_to(temporary):
                copy.parent.mkdir(parents=True, exist_ok=True)
                if text := files.texts.get(key_of(path)):
                    copy.write_text(_in_pairs(text), errors="replace", newline="")
                else:
                    shutil.copyfile(path, copy)
        simulation = flopy.mf6.MFSimulation.load(
            sim_ws=folder, verbosity_level=0, load_only=[*_READ, *BOUNDARIES], strict=False
        )
        models = [simulation.get_model(name) for name in simulation.model_names]
        models = [model for model in models if model.model_type.lower().startswith("gwf")]
        if len(models) != 1:
            raise Unreadable(f"the simulation has {len(models)} flow models, and not one")
        yield Simulation(models[0], simulation.tdis, files)
