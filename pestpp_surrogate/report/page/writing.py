"""Writes `CASE_kldnn.compare.html`. The browser draws its plots, with plotly.js from the plotly
package, so writing it costs little more than reading the results."""

import logging
import math
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from ... import __version__
from ...errors import InputError
from ...files import write_text
from ...pest.control import ControlFile
from ...pest.result_sets import ensemble_files
from ...settings import Settings, ours
from ..compared import Compared, load_compared
from ..score_tables import number_text
from .companions import load_companions
from .output_data import output_data, phi_data, shown_outputs
from .packing import script_json
from .parameter_data import parameter_data
from .worth_data import worth_data

log = logging.getLogger(__name__)

_SCRIPTS = ("common", "series", "worth", "forecasts", "sites", "fit", "parameters", "start")
"""They share one scope, in this order."""
_MOST_ROWS = 500
"""Of a table on the page."""


def write_job_page(control: ControlFile, settings: Settings) -> Path | None:
    """For the end of a job, once its summary is written. Whatever goes wrong costs the page alone,
    and a job that made no ensemble has none."""
    try:
        if not ensemble_files(ours(control.path), "par"):
            return None
        try:
            compared = load_compared(control, settings)
        except InputError as error:
            # The results of pestpp-ies may be those of an earlier form of the case.
            note = f"The results of pestpp-ies are not shown. {error.faults[0]}"
            compared = replace(load_compared(control, settings, with_ies=False), notes=[note])
        return write_page(compared)
    except Exception as error:
        reason = str(error) or type(error).__name__
        log.warning("The page could not be written (%s). 'compare' tries again.", reason)
        return None


def write_page(compared: Compared) -> Path:
    from plotly.offline import get_plotlyjs

    control, summary = compared.control, compared.sides[-1].summary
    companions = load_companions(control)
    shown = shown_outputs(compared, companions)
    data = {
        "outputs": output_data(compared, shown, companions),
        "phi": phi_data(compared),
        "worth": worth_data(companions.worth, shown),
        "parameters": parameter_data(compared),
    }
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"number": number_text, "cell": _cell_text}
    forecasts = summary.get("forecasts") or {"source": "", "rows": []}
    page = environment.from_string(_asset("page.html")).render(
        compared=compared,
        companions=companions,
        version=__version__,
        verdict=summary.get("verdict"),
        checks=summary.get("checks", []),
        forecasts=forecasts,
        forecast_columns=list({key: None for row in forecasts["rows"] for key in row}),
        ensemble=summary.get("forecast_ensemble") or {},
        shown=len(shown),
        most_rows=_MOST_ROWS,
        style=_asset("page.css"),
        data=script_json(data),
        library=get_plotlyjs(),
        script="\n".join(_asset(f"{name}.js") for name in _SCRIPTS),
    )
    path = ours(control.path, ".compare.html")
    write_text(path, page)
    return path


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _cell_text(value: Any, column: str) -> str:
    """Of the summary's forecasts, whose columns may be any."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    is_share = column == "missing" or column.startswith("chance")
    return f"{100 * value:.3g}%" if is_share else f"{value:.6g}"
