"""Divides the budget of `auto` between prior runs, exploring runs and the final realizations.

New draws teach the surrogate most, so they decide how good the statistics are. Passes over the
final realizations teach it little, but each cuts their excess misfit several times.
"""

import numpy as np

from ..plan import EXPLORE, FINAL, PRIOR, Plan, Resources, Step

_FEWEST, USUAL, MOST = 20, 50, 300
"""Realizations. With 20, an exact 95% interval from their sd holds 93%; with 50, 94%."""
USUAL_PASSES = 2
"""Planned at the start: a first step, and one correction."""
_MOST_EXPLORATIONS = 5
"""Each costs a training and a wave of runs; beyond five, larger ones do as well."""
FEWEST_EXPLORING = 10
"""Runs in an exploring iteration. Fewer say too little about the surrogate's error."""
_FEWEST_WAVES = 5
"""With fewer iterations a nonlinear model is not reached, however many runs each has."""


def plan_budget(resources: Resources, first: bool) -> Plan:
    """`first` is false when a larger budget continues a plan, which then needs no prior runs."""
    total, usual = resources.total, resources.usual
    # A surrogate of few parameters is good after about this many runs.
    enough = 2 * resources.terms + 20
    unit = min(resources.batch or 1, max(total // _FEWEST_WAVES, 1))
    count = resources.realizations or _realizations(resources, enough, unit)
    prior = 0
    if first:
        # A sixth, and `_FEWEST` to train on, unless that is more than needed or than a quarter. A
        # tiny budget may give two thirds, up to 12 runs.
        share = min(max(total // 6, _FEWEST), enough, max(total // 4, min(total * 2 // 3, 12)))
        # Where it is affordable, iteration 0 is the very ensemble that pestpp-ies would run.
        wanted = usual if 10 <= usual <= total / 4 else max(share, min(total, 6))
        wanted = unit * max(round(wanted / unit), 1)
        prior = int(np.clip(wanted - resources.known, 0, resources.available))
    left = resources.available - prior
    passes, final = (
        min(left // count, int(np.clip(total // (3 * count // 2), 1, USUAL_PASSES))),
        count,
    )
    if passes == 0 or total - count < min(count, enough):
        passes, final = 1, min(count, max(left // 4, min(left, 10)))

    exploring = left - passes * final
    waves = np.arange(-(-exploring // unit))
    iterations = int(
        np.clip(exploring // max(FEWEST_EXPLORING, total // 12), 1, _MOST_EXPLORATIONS)
    )
    sizes = [unit * len(part) for part in np.array_split(waves, iterations) if len(part)]
    steps = [Step(PRIOR, prior)] * first + [Step(EXPLORE, size) for size in reversed(sizes)]
    extras = max(max(USUAL, usual * (usual <= total / 4)) - count, 0)
    if resources.realizations or (count >= _FEWEST and total - count >= enough):
        extras = 0
    return Plan(count, steps + [Step(FINAL, final)] * passes, extras).within(resources.available)


def _realizations(resources: Resources, enough: int, unit: int) -> int:
    """A sixth of the budget, down to an eighth of a large one, so that there is room for six waves;
    more if the surrogate needs few runs."""
    total, usual = resources.total, resources.usual
    # Beyond 100 realizations, runs sharpen the surrogate more than they do the statistics.
    planned = max(min(total // 6, 100), min(total // 8, MOST), min(_FEWEST, total // 4))
    planned = max(
        planned, min(total - enough - 10, max(USUAL, usual)), usual * (usual <= total / 6)
    )
    if resources.available < planned or planned < _FEWEST // 2:
        return int(np.clip(usual, USUAL, MOST))
    return unit * max(round(planned / unit), -(-min(_FEWEST, planned) // unit))
