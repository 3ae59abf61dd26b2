"""Writes `CASE_kldnn.compare.html`. The browser draws its plots, with plotly.js from the plotly
package, so writing it costs little more than reading the results."""

import logging
import math
from importlib import resources
from pathlib import Path

import jinja2

from ... import __version__
from ...files import write_text
from ...pest.control import ControlFile
from ...pest.result_sets import ensemble_files
from ...settings import Settings, ours
from ..compared import Compared, compared_job
from ..methods import methods_text
from ..score_tables import number_text
from .array_data import array_data
from .companions import load_companions
from .forecast_table import forecast_table, limits_data
from .output_data import change_data, output_data, phi_data, shown_outputs
from .packing import script_json
from .parameter_data import parameter_data
from .worth_data import worth_data

log = logging.getLogger(__name__)

_SCRIPTS = (
    *("common", "tables", "series", "worth", "forecasts"),
    *("sites", "fit", "arrays", "parameters", "start"),
)
"""They share one scope, in this order."""
_MOST_ROWS = 500
"""Of a table on the page."""


def write_job_page(control: ControlFile, settings: Settings) -> Path | None:
    """For the end of a job, once its summary is written. Whatever goes wrong costs the page alone,
    and a job that made no ensemble has none."""
    try:
        if not ensemble_files(ours(control.path), "par"):
            return None
        return write_page(compared_job(control, settings))
    except Exception as error:
        reason = str(error) or type(error).__name__
        log.warning("The page could not be written (%s). 'compare' tries again.", reason)
        return None


def write_page(compared: Compared) -> Path:
    from plotly.offline import get_plotlyjs

    control, summary = compared.control, compared.sides[-1].summary
    companions = load_companions(control)
    shown = shown_outputs(compared, companions)
    forecasts = summary.get("forecasts") or {"source": "", "rows": []}
    parameters, views = parameter_data(compared, companions.worth, shown.index)
    change = companions.change
    data = {
        "caseName": control.path.stem,
        "outputs": output_data(compared, shown, companions)
        | {"limits": limits_data(forecasts["rows"], shown.index)},
        "change": change
        and change_data(change, shown) | {"limits": limits_data(change.named, shown.index)},
        "phi": phi_data(compared),
        "worth": worth_data(companions.worth, shown, views),
        "parameters": parameters,
        "gridArrays": array_data(companions.maps),
    }
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"number": number_text, "cell": _cell_text}
    page = environment.from_string(_asset("page.html")).render(
        compared=compared,
        companions=companions,
        version=__version__,
        verdict=summary.get("verdict"),
        checks=summary.get("checks", []),
        source=forecasts["source"],
        forecasts=forecast_table(forecasts["rows"]),
        changes=forecast_table(change.named if change else []),
        scenario=forecast_table(change.forecasts if change else []),
        methods=methods_text(compared),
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


def _cell_text(value: float, column: str) -> str:
    """Of a table of forecasts."""
    if math.isnan(value):
        return "-"
    if column.startswith(("dry", "chance", "sampling")):
        return f"{value:.0%}"
    return number_text(value) if column == "sd" else f"{value:.6g}"
