"""Sets our results beside those of pestpp-ies: a table, a CSV file and one self-contained page."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ..files import write_text
from ..pest.control import ControlFile, read_control
from ..pest.result_control import refuse_as_case
from ..settings import ours, read_settings
from ..text import control_path
from .compared import Compared, load_compared
from .held_back import VALIDATION, with_validation
from .page.writing import write_page
from .sides import OURS, load_truth
from .summary import BY_GROUP, number_text, with_forecast_groups

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PRINTED_SCORES = {BY_GROUP: 12, VALIDATION: 21}
"""Rows of scores by group on the screen, so that the findings below them stay in view."""
_PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Comparison:
    findings: list[str]
    table: pd.DataFrame
    """One column each for the prior, pestpp-ies and pestpp-surrogate, as far as they were found."""
    csv: Path
    page: Path
    _compared: Compared = field(repr=False)

    @cached_property
    def figures(self) -> "dict[str, Figure]":
        """Matplotlib figures by name, drawn on first use."""
        from .figures import all_figures

        return all_figures(self._compared)

    def __str__(self) -> str:
        rows = self.table.index
        hidden = [
            row
            for start, most in _MOST_PRINTED_SCORES.items()
            for row in rows[rows.str.startswith(start)][most:]
        ]
        lines = [self.table.drop(hidden).map(number_text).rename_axis(None).to_string()]
        if hidden:
            lines.append(f"The file has {len(hidden):,} more scores by group.")
        lines += ["", *self.findings, "", f"Table: {self.csv}", f"Page:  {self.page}"]
        return "\n".join(lines)


def compare(
    pst: _PathLike,
    *,
    truth: _PathLike | Iterable[_PathLike] | None = None,
    truth_row: str | None = None,
    ies: _PathLike | None = None,
    validation: list[str] | None = None,
) -> Comparison:
    """Reads the results of either tool or both, and writes `CASE_kldnn.compare.csv` and `.html`.

    Args:
        pst: The control file.
        truth: Files of true parameters or outputs, or a folder with `truth.par.csv`.
        truth_row: The label of the truth, in files with several rows.
        ies: The folder of the results of pestpp-ies. Default: that of the control file.
        validation: Takes the place of the setting of that name.
    """
    path = control_path(pst)
    refuse_as_case(path)
    control = read_control(path, needs_data=False)
    given = [truth] if isinstance(truth, str | os.PathLike) else truth or ()
    paths = [Path(name) for name in given]
    compared = load_compared(
        control,
        read_settings(path, {"validation": validation}),
        truth=load_truth(control, paths, truth_row) if paths else None,
        ies_folder=None if ies is None else Path(ies),
    )
    verdict = compared.sides[-1].summary.get("verdict")
    found = [*compared.warnings, *[f"Verdict on {OURS}: {verdict}"] * bool(verdict)]
    table = with_forecast_groups(compared.table, compared.truth_scores)
    table = with_validation(table, compared.validation_scores)
    # The page comes first, since the table may be open in a spreadsheet.
    page, csv = write_page(compared), ours(path, ".compare.csv")
    write_text(csv, table.to_csv(lineterminator="\n"))
    return Comparison(found + compared.findings, table, csv, page, compared)


def draw_figures(control: ControlFile) -> "dict[str, Figure]":
    from .figures import all_figures

    settings = read_settings(control.path, {"validation": []})
    return all_figures(load_compared(control, settings))
