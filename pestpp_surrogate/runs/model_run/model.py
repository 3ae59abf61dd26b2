"""The model as PEST sees it: templates, commands and instructions, checked against the tables."""

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...errors import Faults, InputError, noted
from ...pest.control import ControlFile
from ...pest.instructions import Instructions, read_instructions
from ...pest.templates import (
    FieldError,
    Template,
    format_as_pestpp,
    format_number,
    read_template,
)
from ...text import locate, path_within

ModelFunction = Callable[[pd.Series], Any]
"""Stands in for the commands, templates and instructions."""
_ROOMY_FIELD = 9
"""Any number fits a template field of this width, as in -1.0e-100."""
_COARSE = 0.01
"""The typical rounding, as a share of a parameter's typical distance from its prior median, that
earns a note. Data often narrow a parameter thirtyfold, and its field then holds a few steps."""
_TRIED_ROWS = 12
"""Of the prior: enough to tell the size of a spread."""


@dataclass(frozen=True)
class Model:
    """Self-contained, so that it can travel to a worker. File names are relative."""

    commands: list[str]
    inputs: list[tuple[str, Template, Ints]]
    """A file, its template, and the parameter of each field."""
    outputs: list[tuple[str, Instructions, Ints]]
    """A file, its instructions, and the observation of each value; -1 for none."""
    scale: Floats
    offset: Floats
    output_count: int
    force_decimal: bool
    fill_zeros: bool

    @property
    def files(self) -> list[str]:
        """The model's inputs and outputs, which each run replaces."""
        return [name for name, *_ in (*self.inputs, *self.outputs)]

    def input_files(self, row: Floats) -> dict[str, bytes]:
        values = row * self.scale + self.offset
        try:
            return {
                name: template.fill(values[places], self.force_decimal, self.fill_zeros)
                for name, template, places in self.inputs
            }
        except FieldError as error:
            raise FieldError(f"{error}; widen its field in the template") from None


def load_model(control: ControlFile, faults: Faults) -> Model:
    options, parameters, observations = control.options, control.parameters, control.observations
    inputs, twins, outputs = [], [], []
    delimiters = options.text("additional_ins_delimiters").replace("\\t", "\t")
    for source, target in control.templates:
        with faults.gathering():
            template = read_template(locate(control.folder, source))
            places = parameters.names.get_indexer(pd.Index(template.names, dtype=object))
            unknown = dict.fromkeys(np.array(template.names)[places < 0])
            faults.name(
                unknown, source, "parameters that the control file lacks", "Add or remove them."
            )
            inputs.append((_relative(control, target), template, places))
            # If an old file differs only in case, the model may be reading either spelling.
            spelt = Path(inputs[-1][0]).with_name(Path(target.replace("\\", "/")).name).as_posix()
            if spelt != inputs[-1][0]:
                twins.append((spelt, template, places))
    for source, target in control.instructions:
        with faults.gathering():
            instructions = read_instructions(locate(control.folder, source), delimiters)
            places = observations.names.get_indexer(pd.Index(instructions.names, dtype=object))
            if options.flag("check_tplins"):
                unknown = dict.fromkeys(np.array(instructions.names)[places < 0])
                faults.name(
                    unknown,
                    source,
                    "observations that the control file lacks",
                    "Add them, or use dum.",
                )
            outputs.append((_relative(control, target), instructions, places))

    where = control.path
    if not control.commands:
        faults.add(f"{where}: there is no model command. Add '* model command line'.")
    if len(inputs) == len(control.templates) and options.flag("check_tplins"):
        unused = parameters.names[_counts(inputs, len(parameters.names)) == 0]
        faults.name(unused, where, "parameters that are in no template", "Add or remove them.")
    if len(outputs) == len(control.instructions):
        reads = _counts(outputs, len(observations.names))
        faults.name(
            observations.names[reads == 0],
            where,
            "observations that no instruction reads",
            "Add or remove them.",
        )
        faults.name(
            observations.names[reads > 1],
            where,
            "observations that are read twice",
            "Read each once.",
        )
    repeated = [name for name, count in Counter(name for name, *_ in inputs).items() if count > 1]
    faults.name(repeated, where, "model inputs with several templates", "Give each one template.")
    model = Model(
        commands=control.commands,
        inputs=inputs + twins,
        outputs=outputs,
        scale=parameters["scale"],
        offset=parameters["offset"],
        output_count=len(observations.names),
        force_decimal=options.flag("tpl_force_decimal"),
        fill_zeros=options.flag("fill_tpl_zeros"),
    )
    faults.name(
        _too_narrow(model, parameters["parval1"]),
        where,
        "template fields too narrow for parval1",
        "Widen them.",
    )
    return model


def _counts(
    files: list[tuple[str, Template, Ints]] | list[tuple[str, Instructions, Ints]], size: int
) -> Ints:
    places = np.concatenate([np.zeros(0, int), *(places for *_, places in files)])
    return np.bincount(places[places >= 0], minlength=size)


def _too_narrow(model: Model, initial: Floats) -> list[str]:
    values = initial * model.scale + model.offset
    return [
        name
        for _, template, places in model.inputs
        for name, width, place in zip(template.names, template.widths, places, strict=True)
        if place >= 0
        and np.isfinite(values[place])
        and (width < _ROOMY_FIELD or model.force_decimal)
        and len(format_number(values[place], width, model.force_decimal)) > width
    ]


def narrow_field_notes(model: Model, prior_rows: Floats, written_by_pestpp: bool) -> list[str]:
    """On the fields whose rounding hides a part of their parameter's spread, or that some
    realization does not fit."""
    write = format_as_pestpp if written_by_pestpp else format_number
    values = prior_rows[:_TRIED_ROWS] * model.scale + model.offset
    allowed = _COARSE * np.median(np.abs(values - np.median(values, axis=0)), axis=0)
    sizes = np.abs(values).max(axis=0).clip(min=float(model.force_decimal))
    coarse, overflowing = {}, {}
    for file, template, places in model.inputs:
        widths = np.array(template.widths, int)
        # Sign, point and exponent take at most 7 characters, which clears most fields at once.
        is_doubtful = sizes[places] * 10.0 ** (8 - widths) > allowed[places]
        for at in np.flatnonzero(is_doubtful & (allowed[places] > 0)):
            place, width = places[at], template.widths[at]
            texts = [write(v, width, model.force_decimal) for v in values[:, place].tolist()]
            field = f"{template.names[at]} ({width} characters in {file})"
            if max(map(len, texts)) > width:
                overflowing[place] = field
            elif np.median(np.abs(np.array(texts, float) - values[:, place])) > allowed[place]:
                coarse[place] = field
    writer = ", as the agents of PEST++ and pestpp-swp fill them" if written_by_pestpp else ""
    return [
        *noted(
            f"Template fields too narrow for their parameter's spread{writer}, so that the model "
            "gets rounded values",
            coarse.values(),
            "Widen them.",
        ),
        *noted(
            f"Template fields too narrow for some realizations{writer}, whose runs will fail",
            overflowing.values(),
            "Widen them.",
        ),
    ]


def _relative(control: ControlFile, name: str) -> str:
    """May start with `..`: a worker's copy holds those files too."""
    path = Path(os.path.abspath(locate(control.folder, name)))
    if Path(name.strip("\"' ").replace("\\", "/")).anchor:
        if inside := path_within(path, control.folder):
            return inside.as_posix()
        raise InputError(
            f"{control.path}: model file {name} has an absolute path outside the control file's "
            "folder, so parallel runs would share it. Give it, and the model, a relative path."
        )
    return Path(os.path.relpath(path, control.folder)).as_posix()
