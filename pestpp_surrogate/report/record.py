"""The text that opens and closes a job, on screen and in the record file."""

import textwrap

import numpy as np
import pandas as pd

from ..surrogate.blend import BLEND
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
    return "rms error on unseen runs, in units of the noise: " + ", ".join(kinds + together)
