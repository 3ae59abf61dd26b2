"""The text that opens and closes a job, on screen and in the record file."""

import textwrap

import numpy as np
import pandas as pd

from .checks import PASS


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
        if check["verdict"] != PASS:
            lines.append(f"{'':<21}remedy: {check['remedy']}")
    return "\n".join(lines)


def forecasts_text(real: pd.DataFrame, predicted: pd.DataFrame) -> str:
    """From real output if every realization has it; otherwise the surrogate's, and says so."""
    source, table = (
        ("real runs", real) if len(real) == len(predicted) else ("surrogate predictions", predicted)
    )
    summary = table.describe(percentiles=[0.025, 0.975]).T[
        ["count", "mean", "std", "2.5%", "97.5%"]
    ]
    return (
        f"Forecasts, from {source}:\n{summary.to_string(float_format='{:.5g}'.format, max_rows=40)}"
    )
