"""The text that opens and closes a job, on screen and in the record file."""

import textwrap

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..surrogate.blend import BLEND, Blend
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


def surrogate_text(scores: dict[str, float]) -> str:
    kinds = [f"{kind} {error:.3g}" for kind, error in scores.items() if kind != BLEND]
    together = [f"together {scores[BLEND]:.3g}"] * (len(kinds) > 1)
    return "rms error on unseen runs, in units of the noise: " + ", ".join(kinds + together)


def guide_text(surrogate: Blend, noise_sd: Floats) -> str:
    if surrogate.guide is None:
        return "not used, since it did not help to predict runs that were held out"
    gains, data = surrogate.guide.gains, surrogate.weighted
    used = data[gains.is_used[data]]
    helped, alone = (
        np.sqrt(np.mean((error[used] / noise_sd[used]) ** 2))
        for error in (gains.error_with, gains.error_without)
    )
    return (
        f"used for {len(used):,} of the {len(data):,} data. It cuts a plain kernel's error on "
        f"unseen runs there from {alone:.3g} to {helped:.3g} times the noise. None of its "
        "output is given as the model's"
    )
