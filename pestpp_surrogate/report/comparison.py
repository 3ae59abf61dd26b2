"""Sets our results beside those of pestpp-ies: a table, a CSV file and one self-contained page."""

import base64
import io
import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from .. import __version__
from ..files import write_text
from ..pest.control import ControlFile, forecast_names, read_control
from ..pest.folder import is_unfinished
from ..settings import ours
from ..text import control_path
from . import output_figures, parameter_figures
from .layout import fields, time_series
from .sides import Side, Truth, expected_phi, load_sides, load_truth
from .style import STYLE
from .summary import (
    BY_GROUP,
    findings,
    forecast_table,
    group_table,
    number_text,
    summary_table,
    with_forecast_groups,
)

_MOST_MAPS = 6
"""Each adds about half a screen and a few seconds; PstFrom set-ups have dozens of fields."""
_MOST_GROUP_ROWS = 60
"""Of a table on the page: about two screens."""
_MOST_PRINTED_SCORES = 12
"""Rows of scores by group on the screen, so that the findings below them stay in view."""
_PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Comparison:
    findings: list[str]
    table: pd.DataFrame
    """One column each for the prior, pestpp-ies and pestpp-surrogate, as far as they were found."""
    figures: dict[str, Figure]
    csv: Path
    page: Path

    def __str__(self) -> str:
        by_group = self.table.index[self.table.index.str.startswith(BY_GROUP)]
        hidden = by_group[_MOST_PRINTED_SCORES:]
        lines = [self.table.drop(hidden).map(number_text).rename_axis(None).to_string()]
        if len(hidden):
            lines.append(f"The file has {len(hidden):,} more scores by group.")
        lines += ["", *self.findings, "", f"Table: {self.csv}", f"Page:  {self.page}"]
        return "\n".join(lines)


def compare(
    pst: _PathLike,
    *,
    truth: _PathLike | Iterable[_PathLike] | None = None,
    truth_row: str | None = None,
    ies: _PathLike | None = None,
) -> Comparison:
    """Reads the results of either tool or both, and writes `CASE_kldnn.compare.csv` and `.html`.

    Args:
        pst: The control file.
        truth: Files of true parameters or outputs, or a folder with `truth.par.csv`.
        truth_row: The label of the truth, in files with several rows.
        ies: The folder of the results of pestpp-ies. Default: that of the control file.
    """
    control = read_control(control_path(pst), needs_data=False)
    given = [truth] if isinstance(truth, str | os.PathLike) else truth or ()
    paths = [Path(path) for path in given]
    true = load_truth(control, paths, truth_row) if paths else None
    sides = load_sides(control, None if ies is None else Path(ies))
    table, groups = summary_table(control, sides, true), group_table(control, sides)
    forecasts = forecast_table(control, sides, true)
    found = findings(table, sides, float(expected_phi(control, sides).sum()))
    if is_unfinished(control.path):
        found.insert(
            0, "The job of pestpp-surrogate has not ended: what follows is no posterior yet."
        )
    figures = _figures(control, sides, groups, true)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["number"] = number_text
    page = environment.get_template("page.html").render(
        case=control.path.name,
        version=__version__,
        findings=found,
        table=table,
        groups=groups,
        forecasts=forecasts,
        most_rows=_MOST_GROUP_ROWS,
        bands=sides[-1].summary.get("forecasts"),
        checks=sides[-1].summary.get("checks", []),
        images={name: _embedded(figure) for name, figure in figures.items()},
    )
    comparison = Comparison(
        found,
        with_forecast_groups(table, forecasts),
        figures,
        ours(control.path, ".compare.csv"),
        ours(control.path, ".compare.html"),
    )
    write_text(comparison.csv, comparison.table.to_csv(lineterminator="\n"))
    write_text(comparison.page, page)
    return comparison


def draw_figures(control: ControlFile) -> dict[str, Figure]:
    sides = load_sides(control)
    return _figures(control, sides, group_table(control, sides), None)


def _figures(
    control: ControlFile, sides: list[Side], groups: pd.DataFrame, truth: Truth | None
) -> dict[str, Figure]:
    series = time_series(control)
    rows = output_figures.forecast_rows(control, forecast_names(control), series, sides)
    is_log = control.parameters.is_log[control.parameters.adjustable]
    shift = abs(sides[-1].parameters.mean(axis=0) - sides[0].parameters.mean(axis=0))
    shift /= sides[0].parameters.std(axis=0).clip(1e-300)
    with matplotlib.rc_context(STYLE):
        figures = {
            "phi": output_figures.phi_by_runs(control, sides, by_group=False),
            "phi by group": output_figures.phi_by_runs(control, sides, by_group=True),
            "fit": output_figures.one_to_one(control, sides),
            "time series": output_figures.series_fit(control, sides, series),
            "forecasts": output_figures.forecasts(control, sides, rows, truth),
            "parameter groups": parameter_figures.group_changes(groups),
        }
        if any(len(side.parameters) > 1 for side in sides):
            most_moved = sorted(fields(control), key=lambda field: -shift[field.rows].mean())
            for field in most_moved[:_MOST_MAPS]:
                figures[f"map of {field.title}"] = parameter_figures.field_maps(
                    field, sides, truth, bool(is_log[field.rows].all())
                )
    return {name: figure for name, figure in figures.items() if figure is not None}


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()
