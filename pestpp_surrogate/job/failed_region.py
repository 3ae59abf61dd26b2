"""Says when the posterior is cut off by a region in which the model fails."""

import numpy as np

from ..arrays import Floats
from ..case.case import Case
from ..errors import some
from ..inverse.failures import map_failures
from ..inverse.history import History
from ..inverse.problem import Problem

_WIDENING, _LEAST_SHARE = 3.0, 0.1
"""The posterior touches the region if this share of it would fail, were it so much wider."""


def failed_region_notes(
    case: Case, problem: Problem, history: History, values: Floats
) -> list[str]:
    """`values` are those of the posterior: (realizations, parameters)."""
    if (failures := map_failures(problem.geometry, history)) is None:
        return []
    centre = values.mean(axis=0)
    if failures.would_fail(centre + _WIDENING * (values - centre)).mean() < _LEAST_SHARE:
        return []
    space, where = case.prior.space, ""
    if (columns := failures.features.columns) is not None:
        sides = np.where(failures.slopes(centre[None])[0, columns] < 0, "high", "low")
        names = space.parameters.names[space.columns[columns]]
        where = f" ({some([f'{side} {name}' for side, name in zip(sides, names, strict=True)], 4)})"
    return [
        f"The posterior reaches a region where the model fails{where}, and is cut off there. If "
        "such values are physically sound, mend the model: the truth may lie among them."
    ]
