"""The matplotlib figures of a comparison, for reports and notebooks."""

import warnings

import matplotlib
from matplotlib.figure import Figure

from ..pest.control import forecast_names
from . import output_figures, parameter_figures
from .compared import Compared
from .field_maps import fields, time_series
from .score_tables import shifts
from .style import STYLE

_MOST_MAPS = 6
"""Each takes a few seconds to draw; PstFrom set-ups have dozens of fields."""


def all_figures(compared: Compared) -> dict[str, Figure]:
    control, sides, truth = compared.control, compared.sides, compared.truth
    series = time_series(control)
    is_log = control.parameters.is_log[control.parameters.adjustable]
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        # An output that is dry in every run is simply not drawn.
        warnings.filterwarnings("ignore", "All-NaN")
        rows = output_figures.forecast_rows(control, forecast_names(control), series, sides)
        figures = {
            "phi": output_figures.phi_by_runs(control, sides, by_group=False),
            "phi by group": output_figures.phi_by_runs(control, sides, by_group=True),
            "fit": output_figures.one_to_one(compared),
            "time series": output_figures.series_fit(control, sides, series, compared.obsval),
            "forecasts": output_figures.forecasts(compared, rows),
            "parameter groups": parameter_figures.group_changes(compared.parameter_groups),
        }
        if any(len(side.parameters) > 1 for side in sides):
            shift = shifts(sides)
            most_moved = sorted(fields(control), key=lambda field: -shift[field.rows].mean())
            for field in most_moved[:_MOST_MAPS]:
                figures[f"map of {field.title}"] = parameter_figures.field_maps(
                    field, sides, truth, bool(is_log[field.rows].all())
                )
    return {name: figure for name, figure in figures.items() if figure is not None}
