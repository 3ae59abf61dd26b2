"""How many runs pestpp-ies has spent, or would spend, on a case."""

from .control import ControlFile
from .folder import runs_by_iteration


def default_budget(control: ControlFile, realizations: int) -> tuple[int, str]:
    """The number, and where it comes from, for a control file with noptmax > 0."""
    options = control.options
    spent = runs_by_iteration(control.path.with_suffix(""))
    # A phi file with iteration 0 alone is left by a trial run, not by a history match.
    if max(spent, default=0) > 0:
        return spent[max(spent)], f"what pestpp-ies spent, from {control.path.stem}.phi.actual.csv"
    lambdas = 1 if options.flag("ies_use_mda") else len(options.items("ies_lambda_mults"))
    trials = lambdas * len(options.items("lambda_scale_fac"))
    subset = options.count("ies_subset_size")
    subset = subset if subset > 0 else max(4, realizations * -subset // 100)
    subset = realizations if trials == 1 else min(subset, realizations)
    iterations = options.count("noptmax")
    runs = iterations * (trials * subset + realizations - subset)
    if not options.text("ies_restart_obs_en"):
        runs += realizations
    return runs, f"what pestpp-ies may spend: {realizations} realizations, noptmax {iterations}"
