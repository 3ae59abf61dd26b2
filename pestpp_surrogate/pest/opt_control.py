"""The control file of a chance-constrained problem for pestpp-opt."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..settings import ours
from .control import ControlFile
from .observations import Observations
from .result_control import control_files, table_paths

ITERATIONS = 3
"""The first answer rests on the spread at the starting values, and the next two correct that."""
_INCREMENT = 0.1
"""Of a decision variable's range, for the response matrix: far above a solver's closure error."""


def shifted_by_pestpp(stack: Floats, start: Floats, is_highest: np.ndarray, risk: float) -> Floats:
    """What pestpp-opt compares with each constraint: the run of `parval1`, which gives `start`
    (constraints,), plus an order statistic of the anomalies of `stack` (runs, constraints)."""
    anomalies, count = np.sort(stack - stack.mean(axis=0), axis=0), len(stack)
    return start + np.where(
        is_highest, anomalies[int(risk * count)], anomalies[int((1.0 - risk) * count)]
    )


def opt_files(
    control: ControlFile,
    path: Path,
    stack: pd.DataFrame,
    start: pd.Series,
    decisions: pd.Index,
    constraints: pd.DataFrame,
    options: dict[str, object],
) -> dict[Path, str]:
    """The text of the control file `path` and of its tables.

    Args:
        stack: All parameters of each realization.
        start: The same for `parval1`.
        constraints: By output, its `obsval` and `obgnme`.
        options: Further ones for the control file.
    """
    parameters, groups = _parameters(control.parameters.table, stack, start, decisions)
    observations = control.observations.table[["obsval", "weight", "obgnme"]].assign(weight=0.0)
    observations.loc[constraints.index, ["obsval", "obgnme"]] = constraints[["obsval", "obgnme"]]
    observations.loc[constraints.index, "weight"] = 1.0
    changed = replace(
        control,
        parameters=replace(control.parameters, table=parameters),
        observations=Observations(observations, []),
    )
    texts = control_files(changed, "", start.to_numpy(), observations["weight"].to_numpy())
    # Other names than ours, which a worker's copy would leave out.
    names = {
        p.name: p.name.replace("_kldnn.pst", "_opt.pst") for p in table_paths(control.path).values()
    }
    groups_name = next(iter(names.values())).rpartition("_")[0] + "_groups.csv"
    options = options | {
        "noptmax": ITERATIONS,
        "opt_dec_var_groups": ",".join(parameters["pargp"][decisions].unique()),
        "opt_constraint_groups": ",".join(constraints["obgnme"].unique()),
        "opt_recalc_chance_every": 1,
    }
    lines = []
    for line in texts.pop(ours(control.path, ".pst")).splitlines():
        if line == "noptmax 0":
            lines += [f"{key} {value}" for key, value in options.items()]
        elif line == "* parameter data external":
            lines += ["* parameter groups external", groups_name, line]
        elif not line.startswith(("# ", "forecasts ")):
            lines.append(names.get(line, line))
    return {path.with_name(names[table.name]): text for table, text in texts.items()} | {
        path.with_name(groups_name): groups.to_csv(lineterminator="\n"),
        path: "\n".join(lines) + "\n",
    }


def _parameters(
    table: pd.DataFrame, stack: pd.DataFrame, start: pd.Series, decisions: pd.Index
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables of the parameters and of their groups."""
    table = table.assign(parchglim="relative")
    # pestpp-opt would give a fixed parameter its parval1 in every run of the stack.
    table.loc[(table["partrans"] == "fixed") & (stack.max() > stack.min()), "partrans"] = "none"
    table.loc[decisions, "partrans"] = "none"
    # PEST++ refuses a parval1 outside its bounds.
    table["parlbnd"], table["parubnd"] = (
        np.fmin(table["parlbnd"], start),
        np.fmax(table["parubnd"], start),
    )
    # An increment belongs to a group, so decision variables share one only if they share a range.
    numbers, ranges = pd.factorize((table["parubnd"] - table["parlbnd"])[decisions])
    own = [f"decision_variables_{number + 1}" for number in range(len(ranges))]
    table.loc[decisions, "pargp"] = np.array(own)[numbers]
    groups = pd.DataFrame(
        {"inctyp": "absolute", "derinc": 0.01, "derinclb": 0.0, "forcen": "always_2"},
        pd.Index(table["pargp"].unique(), name="pargpnme"),
    ).assign(derincmul=2.0, dermthd="parabolic")
    groups.loc[own, "derinc"] = _INCREMENT * np.asarray(ranges)
    return table, groups
