"""The text that opens and closes a job, on screen and in the record file."""

import textwrap

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..surrogate.blend import BLEND
from .checks import PASS
from .layout import short_name

_FEWEST_REAL = 10
"""Real runs that give a forecast better than the surrogate's predictions for all realizations
do."""


def facts(lines: dict[str, str]) -> str:
    width = max(map(len, lines)) + 2
    return "\n".join(
        textwrap.fill(
            text,
            100,
            initial_indent=f"{key + ':':<{width}}",
            subsequent_indent=" " * width,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for key, text in lines.items()
    )


def checks_text(checks: pd.DataFrame) -> str:
    lines = [f"{'Trust check':<21}{'value':>8}  {'threshold':<11}{'verdict':<9}"]
    for name, check in checks.iterrows():
        value = "-" if np.isnan(check["value"]) else f"{check['value']:.3g}"
        lines.append(
            f"{name!s:<21}{value:>8}  {check['threshold']:<11}"
            f"{check['verdict']:<9}{check['meaning']}"
        )
        if check["verdict"] != PASS and check["remedy"] not in lines[-2]:
            lines.append(f"{'':<21}remedy: {check['remedy']}")
    return "\n".join(lines)


def surrogate_text(scores: dict[str, tuple[float, float]]) -> str:
    kinds = [
        f"{kind} {error:.3g} (share {share:.0%})"
        for kind, (share, error) in scores.items()
        if kind != BLEND
    ]
    together = [f"together {scores[BLEND][1]:.3g}"] * (len(kinds) > 1)
    return "held-out rms error in units of the noise: " + ", ".join(kinds + together)


def forecast_table(
    names: list[str], real: Floats, predicted: Floats, error_sd: Floats
) -> tuple[str, pd.DataFrame]:
    """Where the forecasts come from, and their statistics. Where `error_sd` is given, the band is
    also shown with that much of the model's own error added to its width."""
    is_real = len(real) >= min(_FEWEST_REAL, len(predicted))
    values = pd.DataFrame(real if is_real else predicted, columns=names)
    table = values.describe(percentiles=[0.025, 0.975]).T[["count", "mean", "std", "2.5%", "97.5%"]]
    if np.isfinite(error_sd).any():
        for end, sign in (("2.5%", -1), ("97.5%", 1)):
            reach = np.hypot(table[end] - table["mean"], 1.96 * error_sd)
            table[f"{end} with model error"] = table["mean"] + sign * reach
    return "real runs" if is_real else "surrogate predictions", table


def forecasts_text(source: str, table: pd.DataFrame) -> str:
    short = table.rename(lambda name: short_name(name, 40))
    shown = short if short.index.is_unique else table
    text = shown.to_string(float_format="{:.5g}".format, na_rep="-", max_rows=40)
    return f"Forecasts, from {source}:\n{text}"
