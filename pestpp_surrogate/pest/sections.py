"""Splits a control file, classic or version 2, into options and raw tables.

pyEMU's reader fails on, or silently changes, several files that pestpp-ies runs: an upper-case
header, empty sections, `++` inside a command, comments in external tables.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import Faults, InputError
from ..text import lacks_line_end, locate, read_lines
from .options import Options
from .tables import Row, cut_off_notes, fitted, header_names, numbers, read_rows, words

_OPTION = re.compile(r"[\s+,;]*([^\s()]+)\s*\(((?:[^()]|\([^()]*\))*)\)")
_COLUMN_ALIASES = {
    "parameter data": {
        "name": "parnme",
        "transform": "partrans",
        "change_limit": "parchglim",
        "value": "parval1",
        "lower_bound": "parlbnd",
        "upper_bound": "parubnd",
        "group": "pargp",
    },
    "observation data": {"name": "obsnme", "value": "obsval", "group": "obgnme"},
    "parameter groups": {"name": "pargpnme", "group": "pargpnme"},
    "observation groups": {"name": "obgnme", "group": "obgnme"},
}


@dataclass
class Table:
    """Columns of text, and where each row came from."""

    columns: dict[str, list[str]] = field(default_factory=dict)
    places: list[str] = field(default_factory=list)

    def extend(self, names: list[str], rows: list[Row]) -> None:
        for name in names:
            self.columns.setdefault(name, [""] * len(self.places))
        for name, column in self.columns.items():
            at = names.index(name) if name in names else None
            column += [r.cells[at] if at is not None and at < len(r.cells) else "" for r in rows]
        self.places += [row.where for row in rows]


@dataclass
class Sections:
    options: Options = field(default_factory=Options)
    lines: dict[str, list[tuple[str, str]]] = field(default_factory=dict)
    """By section title: the place and the text of each line."""
    external: dict[str, Table] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def rows(self, title: str) -> list[Row]:
        return [Row(where, words(_uncommented(text))) for where, text in self.lines.get(title, [])]


def read_sections(path: Path, faults: Faults) -> Sections:
    lines = [(n, text.strip()) for n, text in enumerate(read_lines(path), 1) if text.strip()]
    lines = [(n, text) for n, text in lines if not text.startswith(("#", "++#"))]
    if not lines or not lines[0][1].lower().startswith("pcf"):
        raise InputError(f"{path}: does not start with 'pcf'. Name a PEST control file.")
    sections, title = Sections(files=[path]), ""
    for count, text in lines[1:]:
        where = f"{path}, line {count}"
        if text.startswith("*"):
            title = " ".join(_uncommented(text).strip("*").lower().split())
        elif (
            text.startswith("++") or title == "control data keyword" or title.endswith(" external")
        ):
            with faults.gathering():
                _read_special_line(sections, title, text, where, path.parent)
            # As in pestpp-ies, an option line ends a classic section.
            if text.startswith("++") and title != "control data keyword":
                title = ""
        else:
            sections.lines.setdefault(title, []).append((where, text))
    return sections


def sections_of(pst: Any, path: Path) -> Sections:
    """The same from a `pyemu.Pst` as it stands in memory."""
    sections = Sections()
    stated = {key: value for key, value in pst.pestpp_options.items() if key.lower() != "noptmax"}
    for key, value in {**stated, "noptmax": pst.control_data.noptmax}.items():
        items = value if isinstance(value, list | tuple) else [value]
        sections.options.add(key, ",".join(map(str, items)), f"{key} of {path.name} in memory")
    sections.lines["model command line"] = [("", command) for command in pst.model_command]
    for title, frame in (
        ("parameter data", pst.parameter_data),
        ("parameter groups", pst.parameter_groups),
        ("observation data", pst.observation_data),
        ("model input", pst.model_input_data),
        ("model output", pst.model_output_data),
    ):
        cells = frame.astype(str).where(frame.notna(), "")
        places = [f"{title} of {path.name} in memory"] * len(frame)
        sections.external[title] = Table({str(c).lower(): cells[c].tolist() for c in cells}, places)
    return sections


def _read_special_line(sections: Sections, title: str, text: str, where: str, folder: Path) -> None:
    if text.startswith("++"):
        rest = text
        while found := _OPTION.match(rest):
            sections.options.add(found[1], found[2], where)
            rest = rest[found.end() :]
        rest = rest.partition("#")[0].strip("+ \t")
        # pestpp-ies passes over two characters; more than that may be an option gone wrong.
        if len(rest) > 2 and any(map(str.isalnum, rest)):
            raise InputError(f"{where}: cannot read '{rest}'. Write options as ++name(value).")
        if rest:
            sections.notes.append(f"{where}: '{rest}' is no option, and is skipped.")
    elif title == "control data keyword":
        key, *value = text.partition("#")[0].split(None, 1)
        sections.options.add(key, "".join(value), where)
    else:
        _read_external(sections, title.removesuffix(" external"), _uncommented(text), folder)


def _read_external(sections: Sections, title: str, line: str, folder: Path) -> None:
    name, *rest = re.split(r"\s+(?=(?:sep|missing_values?)[\s=])", line, flags=re.IGNORECASE)
    given = {
        item[:3].lower(): re.split(r"[\s=]+", item, maxsplit=1)[1].strip("\"'") for item in rest
    }
    path = locate(folder, name)
    sections.files.append(path)
    header, *rows = read_rows(path, given.get("sep", "").lower() or None)
    aliases = _COLUMN_ALIASES.get(title, {})
    names = header_names(header)
    # `lower_bound` beside `parlbnd` is a column of its own, not an alias.
    names = [n if aliases.get(n) in names else aliases.get(n, n) for n in names]
    missing = given.get("mis", "").lower()
    rows = [
        Row(
            row.where, ["" if cell.lower() == missing else cell for cell in fitted(row, len(names))]
        )
        for row in rows
    ]
    sections.external.setdefault(title, Table()).extend(names, rows)
    if rows and names and lacks_line_end(path):
        sections.notes += cut_off_notes(path, names[-1], numbers([row.cells[-1] for row in rows]))


def _uncommented(text: str) -> str:
    return re.split(r"\s#", text, maxsplit=1)[0].strip() if "#" in text else text
