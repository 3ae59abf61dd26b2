"""How many runs pestpp-ies has spent, or would spend, on a case."""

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
    """Each iteration runs a subset for every lambda and scale factor, then the others once."""
    lambdas = 1 if options.flag("ies_use_mda") else len(options.items("ies_lambda_mults"))
    trials = lambdas * len(options.items("lambda_scale_fac"))
    subset = options.count("ies_subset_size")
    if subset <= 0:
        subset = max(_SMALLEST_SUBSET, realizations * -subset // 100)
    subset = realizations if trials == 1 else min(subset, realizations)
    prior_runs = 0 if options.text("ies_restart_obs_en") else realizations
    iteration_runs = options.count("noptmax") * (trials * subset + realizations - subset)
    return prior_runs + iteration_runs + _reinflations(options) * realizations


def _reinflations(options: Options) -> int:
    """Each runs the whole ensemble. The last interval repeats, and 0 ends them."""
    intervals = [abs(int(item)) for item in options.items("ies_n_iter_reinflate")] or [0]
    count, left = 0, options.count("noptmax")
    for interval in intervals:
        if not 0 < interval <= left:
            return count
        count, left = count + 1, left - interval
    return count + left // intervals[-1]
