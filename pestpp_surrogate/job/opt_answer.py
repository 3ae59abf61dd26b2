"""Finds what pestpp-opt decided in a set-up of ours, so that `scenario` can confirm it.

`CASE_kldnn.opt.json` marks such a set-up, with the keys `decisions`, `risk` and `limits`.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, refuse
from ..pest.tables import numbers, words
from ..settings import ours
from ..text import decode, read_bytes, read_lines

OPT_SUFFIX, RECORD = "_opt", ".opt.json"
STACK = "posterior_stack.csv"
"""Not named after the case, since PEST++ ends the value of an option at a blank."""
_INFEASIBLE = -1e300
"""pestpp-opt writes the lowest double in place of decisions that it could not find."""


@dataclass(frozen=True)
class OptAnswer:
    decisions: pd.Series
    risk: float
    limits: dict[str, Any]
    stack: Path

    def verdict(self, table: pd.DataFrame, failed: int, path: Path) -> tuple[bool, str]:
        """Whether the `table` of forecasts at these decisions confirms them, and in words. The
        `failed` runs are not in it, and may have failed because they pass a limit."""
        chances, errors = (
            table.filter(regex=f"^{start} ").to_numpy() for start in ("chance", "sampling error")
        )
        if not np.isfinite(chances).any():
            return False, "Not confirmed: there is no forecast ensemble to take the chances from."
        worst, allowed, runs = np.nanargmax(chances), 1 - self.risk, int(table["count"].max())
        found = (
            f"the largest chance of passing a limit is {chances.flat[worst]:.0%} (sampling error "
            f"{errors.flat[worst]:.0%}), where the risk of {self.risk:g} allows "
            f"{100 * allowed:.3g}%."
        )
        # A quantile of the stack is one of its runs, so it may miss the risk by one run's share.
        most = allowed + 1 / runs
        if chances.flat[worst] > most:
            doubt = f"Repeat setup-opt with a new folder and --scenario {path}."
        elif (chances.flat[worst] * runs + failed) / (runs + failed) > most:
            doubt = (
                f"But {failed} more runs failed, and may have passed it. The log gives the reasons."
            )
        elif is_too_few(runs, self.risk):
            doubt = f"But {runs} runs are too few to tell so small a chance."
        else:
            return True, f"Confirmed: {found}"
        return False, f"Not confirmed: {found} {doubt}"


def is_too_few(runs: int, risk: float) -> bool:
    """Whether not even one of them may pass a limit."""
    return round(runs * (1 - risk), 9) < 1


def plain_control(path: Path) -> Path:
    """The control file beside our `CASE_opt.pst` from which that was made; otherwise `path`."""
    plain = path.with_stem(path.stem.removesuffix(OPT_SUFFIX) or path.stem)
    return plain if ours(plain, RECORD).exists() else path


def read_answer(path: Path) -> OptAnswer | None:
    """None unless `path` is our control file for pestpp-opt."""
    if (plain := plain_control(path)) == path:
        return None
    try:
        record = json.loads(decode(read_bytes(ours(plain, RECORD))))
        names, risk, limits = pd.Index(record["decisions"]), float(record["risk"]), record["limits"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{ours(plain, RECORD)}: damaged. Repeat the command setup-opt.") from None
    answer = path.with_suffix(".par")
    if not answer.exists():
        raise InputError(
            f"{answer}: no such file. Run 'pestpp-opt {path.name}' in its folder first."
        )
    cells = [found for line in read_lines(answer) if len(found := words(line)) > 1]
    values = dict(zip((c[0].lower() for c in cells), numbers([c[1] for c in cells]), strict=True))
    decisions = pd.Series(values, dtype=float).reindex(names)
    if (decisions < _INFEASIBLE).any():
        raise InputError(
            f"{answer}: pestpp-opt found no decisions that keep to the limits at this risk. Ease "
            "the limits or the risk, or widen the bounds of the decision variables."
        )
    refuse(names[decisions.isna()], answer, "no value for", "Run pestpp-opt to its end.")
    return OptAnswer(decisions, risk, limits, path.with_name(STACK))
