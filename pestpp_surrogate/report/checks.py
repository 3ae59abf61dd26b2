"""The trust checks that end every job, and the one verdict that they add up to."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
import scipy.stats

from ..inverse.evidence import Evidence

PASS, FAIL, UNKNOWN = "pass", "FAIL", "unknown"
_MORE_RUNS = "Repeat the command with a larger --budget; it continues."
_STILL_FAR = 2.0
"""Times the phi that is sought. A realization's own draw of the noise can double its misfit."""
_NEEDS_RUNS = "No realization was run in the model. Add --verify 20."


@dataclass(frozen=True)
class Check:
    name: str
    meaning: str
    value: float
    threshold: str
    verdict: str
    remedy: str


@dataclass(frozen=True)
class RealFit:
    """Median phi with the user's weights, without outliers; NaN if no realization was run."""

    real: float
    expected: float
    """What the noise, and any stated or learned error of the model, would give."""
    of_noise: float
    """What the noise alone would give."""
    best_earlier: float
    """The least median of any iteration, the prior included."""
    last_real: float
    last_predicted: float
    """Of the last iteration's runs, and what the surrogate foresaw for them."""
    observations: int
    gross_conflicts: int
    worse_than_start: float
    """The share of the runs whose phi is clearly above that of `base`."""
    before_last: float
    """The median of the iteration before the last."""
    sought: float
    """What a fit to the likelihood would give. Heavy weights make it less than `expected`."""
    lost: int
    """Measurements that were left out of the fit, since the model gave no value for them."""


@dataclass(frozen=True)
class Circumstances:
    """The settings in use, which decide what would help."""

    iterates: bool = True
    is_randomized: bool = True
    learns_error: bool = True
    may_complete: bool = True
    missed: float = 0.0
    """The share of a prior realization that the prior in use cannot express."""
    is_model_wrong: bool = False
    is_noiseless: bool = False
    has_learned: bool = False
    """Whether the last iteration's surrogate left nothing for another to correct."""

    @property
    def more_runs(self) -> str:
        """The remedy for a surrogate that falls short."""
        if not self.iterates:
            return "Use --method auto, which corrects from real runs."
        return _MORE_RUNS


def as_table(checks: list[Check]) -> pd.DataFrame:
    table = pd.DataFrame(map(asdict, checks), columns=list(Check.__dataclass_fields__))
    return table.set_index("name")


def trust_checks(
    evidence: Evidence, fit: RealFit, left_out: tuple[float, float], using: Circumstances
) -> list[Check]:
    """In the order in which their failures are best mended: causes come before their symptoms.
    `left_out` is the back-test's coverage, and its effective number of sites."""
    more = using.more_runs
    if using.is_model_wrong and evidence.error_in_noise**2 < fit.expected / fit.of_noise - 1:
        more = (
            "More runs would not help, since the model errs by more than the surrogate does. Look "
            "for what the model lacks, in the residuals on the result page."
        )
    # A misfit is the surrogate's doing only as far as the surrogate did not foresee it.
    surprise = (fit.last_real + fit.expected / 10) / (fit.last_predicted + fit.expected / 10)
    misfit = more
    if not (surprise > 1.5 or using.learns_error or not using.iterates):
        misfit = (
            "The model cannot meet the weights, and forcing it bends the parameters. Leave out "
            "weights_as_stated."
        )
    elif evidence.error_in_noise**2 < 0.1 and surprise <= 1.5:
        misfit = (
            "More runs would not help: the model cannot meet the weights, so the spread is too "
            "narrow. State a larger standard_deviation, or set model_error_variance."
        )
    by_chance = scipy.stats.chi2.isf(0.005, fit.observations) / fit.observations
    # Each realization fits its own draw of the model's error, and so misses by that twice over.
    leeway = 2 - fit.of_noise / fit.expected
    coverage = 0.95 - 2.5 * np.sqrt(0.95 * 0.05 / left_out[1])
    return [
        _check(
            "realizations",
            "realizations that were fitted, each to its own noisy data",
            (evidence.realizations - evidence.never_moved) * using.is_randomized,
            f">= {max(15, int(0.7 * evidence.realizations))}",
            f"Too few to give a spread. Raise --reals. {more}"
            if using.is_randomized
            else "The spread of --method de is far too narrow. Use --method auto.",
        ),
        _check(
            "left out",
            "share of the realizations that were run, and dropped for their fit",
            evidence.left_out,
            "<= 0.15",
            "Those that remain were chosen for their fit, so the spread may be too narrow, or a "
            f"second solution lost. Loosen ies_bad_phi, if it is set. {more}",
        ),
        prior_size(using.missed, using.may_complete),
        _check(
            "lost data",
            "measurements that were not fitted, since the model gave no value for them",
            fit.lost,
            "<= 0",
            "The notes name them. If the model should reach them, widen the prior or mend the "
            "model; if not, give them weight 0.",
        ),
        _check(
            "real fit",
            "median real phi, over the phi that noise and model error give",
            fit.real / fit.expected,
            f"<= {round(max(3.0, by_chance + 0.5) * leeway, 1):g}",
            misfit,
            _NEEDS_RUNS,
        ),
        _check(
            "fit kept",
            "median real phi, over the best median of an earlier iteration",
            (fit.real + fit.of_noise) / (fit.best_earlier + fit.of_noise),
            "<= 2",
            "An earlier iteration fitted far better. Compare with a job that has "
            "--weights-as-stated, on measurements that you hold back.",
            _NEEDS_RUNS,
        ),
        _check(
            "starting values",
            "share of the real runs that fit worse than the starting values do",
            fit.worse_than_start,
            "<= 0.5",
            f"See the table of fit. Your starting values may be calibrated already. {more}",
            "The starting values were not run, or no realization was.",
        ),
        _check(
            "phi falling",
            "factor by which phi fell in the last iteration, if it can still fall",
            1.0
            if using.has_learned or fit.real <= _STILL_FAR * fit.sought
            else fit.before_last / fit.real,
            "<= 2",
            f"The fit is still improving fast. {using.more_runs}",
            "There is no earlier iteration to compare with.",
        ),
        _check(
            "data impact",
            "share of the prior's variance at the data that they remove",
            evidence.learned,
            ">= 0.2",
            "The data taught almost nothing, so this is nearly your prior. Check the noise and the "
            "weights, and whether the parameters act on what was measured.",
            "All data are inequalities.",
        ),
        _check(
            "prior width",
            "factor on the prior's sd that the data call for",
            evidence.prior_width,
            "<= 1.5",
            "The data lie far out in the prior. Widen it, or add the parameters that it lacks.",
        ),
        _check(
            "prior-data conflict",
            "trusted observations more than 2 sd beyond every prior run",
            fit.gross_conflicts,
            "<= 0",
            "See the .0.pdc.csv file. Widen the prior, mend the model, or set ies_drop_conflicts.",
        ),
        _check(
            "collapse",
            "share of the variance that is lost beyond what the data account for",
            evidence.collapse,
            "<= 0.3",
            "The fit was bought with spread: there are too few runs for these data. "
            + using.more_runs,
            "All data are inequalities.",
        ),
        _check(
            "left-out data",
            "share of the data inside the 95% band from the other sites",
            left_out[0],
            f">= {min(coverage, 0.88):.2f}",
            "The spread is too narrow for the data themselves. "
            + (
                "Widen the prior, or state larger noise."
                if using.learns_error
                else (
                    "Let the model's error be learned: use --method auto, without "
                    "weights_as_stated."
                )
            ),
            "All data are inequalities.",
        ),
        _check(
            "surrogate error",
            "its rms error on runs that it has not seen, over the outputs' prior sd",
            evidence.surrogate_error,
            "<= 0.3",
            f"The surrogate, not the data, limits the posterior. {more}",
        ),
        _check(
            "still moving",
            "shift of the posterior mean that the latest runs bring, in posterior sd",
            evidence.shift,
            "<= 0.5",
            f"The answer has not settled. {using.more_runs}",
            "Only --method auto has iterations to compare.",
        ),
        _check(
            "predicted phi",
            "median real phi, over the median that the surrogate foresaw",
            surprise,
            "<= 3",
            f"Judge the fit by the .obs file, not the .predicted one. {more}",
            _NEEDS_RUNS if np.isnan(fit.real) else "The last iteration needed no new run.",
        ),
        _check(
            "error bars",
            "share of held-out values inside the surrogate's 95% bars",
            evidence.error_bars,
            ">= 0.8",
            f"The surrogate is surer than it should be. {more}",
        ),
        _check(
            "training range",
            "share of realizations outside the range of the training runs",
            evidence.outside,
            "<= 0.1",
            f"The surrogate extrapolates. {more}",
        ),
        _check(
            "convergence",
            "share of realizations whose fit on the surrogate did not converge",
            evidence.unconverged,
            "<= 0.25",
            "The model's response is rough, or some weights are extreme. Lower those, or set "
            "model_error_variance.",
        ),
    ]


def asks_for_more_runs(checks: list[Check]) -> list[str]:
    return [check.name for check in checks if check.verdict == FAIL and _MORE_RUNS in check.remedy]


def prior_size(missed: float, may_complete: bool) -> Check:
    draw_more = "Draw more prior realizations: they cost no model runs. Or give parcov instead."
    return _check(
        "prior size",
        "share of the prior's variance that its few realizations miss",
        missed,
        "<= 0.05",
        draw_more
        if may_complete
        else f"Let --method auto complete the prior (complete_prior). {draw_more}",
    )


def verdict(checks: list[Check], using: Circumstances) -> str:
    """One sentence, and the remedy of the first check that fails."""
    failed = [check for check in checks if check.verdict == FAIL]
    if failed:
        others = f" ({len(failed) - 1} more fail too)" * (len(failed) > 1)
        return (
            f"Do not rely on this posterior yet: the check '{failed[0].name}' fails{others}. "
            f"{failed[0].remedy}"
        )
    if any(check.verdict == UNKNOWN and check.remedy == _NEEDS_RUNS for check in checks):
        return f"No check fails, but the fit is unproven. {_NEEDS_RUNS}"
    if using.is_noiseless:
        return (
            "The realizations fit the data, but their spread is too narrow, since they all fit the "
            "same values with no noise. Set ies_no_noise(false) before you rely on it."
        )
    if using.is_model_wrong:
        return (
            "No check fails, but the data show an error in the model. The parameters and the "
            "forecasts' file allow for it; real runs alone do not, and may be too narrow. Mend the "
            "model if you can."
        )
    return (
        "No check fails: the realizations fit the data, and no test finds their spread too narrow."
    )


def _check(
    name: str, meaning: str, value: float, threshold: str, remedy: str, unknown: str = ""
) -> Check:
    sign, limit = threshold.split()
    if np.isnan(value):
        return Check(name, meaning, float(value), threshold, UNKNOWN, unknown)
    passed = value <= float(limit) if sign == "<=" else value >= float(limit)
    return Check(name, meaning, float(value), threshold, PASS if passed else FAIL, remedy)
