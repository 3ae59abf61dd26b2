"""Sets our results beside those of pestpp-ies: a table, a CSV file and one self-contained page."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ..files import write_text
from ..pest.control import read_control
from ..pest.result_control import refuse_as_case
from ..settings import ours, read_settings
from ..text import control_path
from .compared import Compared, load_compared
from .held_back import IN_GROUP, OF_KIND, with_validation
from .page.writing import write_page
from .score_tables import BY_GROUP, number_text, with_forecast_groups
from .sides import OURS, load_truth

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PRINTED_SCORES = {BY_GROUP: 12, OF_KIND: 28, IN_GROUP: 0}
"""Rows of scores by group on the screen, so that the findings below them stay in view."""
_PathLike = str | os.PathLike[str]


class _DrawnOnFirstUse:
    """A field of figures. It may be given what was compared instead, since drawing takes long."""

    def __set__(self, owner: object, given: "dict[str, Figure] | Compared") -> None:
        vars(owner)["figures"] = given

    def __get__(self, owner: object, kind: type) -> "dict[str, Figure]":
        if owner is None:
            raise AttributeError("figures")  # So that the field has no default.
        if isinstance(given := vars(owner)["figures"], Compared):
            from .figures import all_figures

            vars(owner)["figures"] = given = all_figures(given)
        return given


@dataclass(frozen=True)
class Comparison:
    findings: list[str]
    table: pd.DataFrame
    """One column each for the prior, pestpp-ies and pestpp-surrogate, as far as they were found."""
    figures: _DrawnOnFirstUse = _DrawnOnFirstUse()
    """Matplotlib figures by name."""
    csv: Path  # type: ignore[misc]
    page: Path  # type: ignore[misc]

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
    table = with_validation(table, compared.validation_scores, OF_KIND)
    table = with_validation(table, compared.validation_by_group, IN_GROUP)
    # The page comes first, since the table may be open in a spreadsheet.
    page, csv = write_page(compared), ours(path, ".compare.csv")
    write_text(csv, table.to_csv(lineterminator="\n"))
    return Comparison(found + compared.findings, table, compared, csv, page)
