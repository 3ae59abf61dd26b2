"""How many runs pestpp-ies has spent, or would spend, on a case."""

from itertools import chain, repeat

from ..errors import InputError
from .control import ControlFile
from .options import Options
from .result_sets import runs_by_iteration

_SMALLEST_SUBSET = 4
"""The fewest realizations on which pestpp-ies tests lambdas, when its subset is a percentage."""


def default_budget(control: ControlFile, realizations: int) -> tuple[int, str]:
    """The number, and where it comes from, for a control file with noptmax > 0."""
    options = control.options
    phi_file = f"{control.path.stem}.phi.actual.csv"
    source = (
        f"what pestpp-ies may spend: {realizations} realizations, "
        f"noptmax {options.count('noptmax')}"
    )
    try:
        spent = runs_by_iteration(control.path.with_suffix(""))
    except InputError:
        # What an earlier job left behind must not stop this one.
        spent = {}
        source += f"; {phi_file} cannot be read, and is passed over"
    # A phi file with iteration 0 alone is left by a trial run, not by a history match.
    if max(spent, default=0) > 0:
        return spent[max(spent)], f"what pestpp-ies spent, from {phi_file}"
    return _most_runs(options, realizations), source


def _most_runs(options: Options, realizations: int) -> int:
    """Each reinflation runs the whole ensemble. The last interval and the last size repeat; an
    interval of 0 ends the reinflations, and a size of 0 keeps the one before."""
    intervals, sizes = (
        chain(values := [abs(int(item)) for item in options.items(key)] or [0], repeat(values[-1]))
        for key in ("ies_n_iter_reinflate", "ies_reinflate_num_reals")
    )
    size, left = min(next(sizes), realizations) or realizations, options.count("noptmax")
    runs = 0 if options.text("ies_restart_obs_en") else size
    while 0 < (interval := next(intervals)) <= left:
        runs, left = runs + interval * _iteration_runs(options, size), left - interval
        size = min(next(sizes), realizations) or size
        runs += size
    return runs + left * _iteration_runs(options, size)


def _iteration_runs(options: Options, size: int) -> int:
    """A subset is run for every lambda and scale factor, then the others once."""
    lambdas = 1 if options.flag("ies_use_mda") else len(options.items("ies_lambda_mults"))
    trials = lambdas * len(options.items("lambda_scale_fac"))
    subset = options.count("ies_subset_size")
    if subset <= 0:
        subset = max(_SMALLEST_SUBSET, size * -subset // 100)
    subset = size if trials == 1 else min(subset, size)
    return trials * subset + size - subset
