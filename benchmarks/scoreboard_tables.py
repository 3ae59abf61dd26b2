"""Sets two results of the scoreboard against each other, job by job."""

import numpy as np
import pandas as pd
from harness import markdown
from scoreboard_jobs import KINDS

JOB = ["kind", "budget", "truth"]
_RATIOS = ("crps", "forecast crps", "phi", "phi, 90%", "seconds")
"""Compared by their logarithms, since their size differs from problem to problem."""
_SHOWN = (
    *("crps", "coverage", "forecast crps", "forecast coverage"),
    *("phi", "phi, 90%", "runs", "real", "seconds"),
)
_POOR = {"coverage": 0.85, "forecast coverage": 0.7, "phi": 10.0}
_GOOD = {"coverage": 0.9, "forecast coverage": 0.85, "phi": 3.0}
"""A job is poor if one score is worse than the first limits, and good if none is worse than the
second. Phi counts only where the model can fit the data."""


def mean_and_standard_error(differences: pd.Series) -> tuple[float, float]:
    """The jobs of one truth at several budgets are not independent, so the standard error is
    cluster-robust (Liang and Zeger, 1986). `differences` is indexed by `JOB`."""
    known = differences.dropna()
    sums = (known - known.mean()).groupby(level=["kind", "truth"]).sum()
    if len(sums) < 2:
        return known.mean(), np.nan
    return known.mean(), np.sqrt(np.sum(sums**2) * len(sums) / (len(sums) - 1)) / len(known)


def differences(tested: pd.DataFrame, baseline: pd.DataFrame) -> str:
    """A star marks a difference of more than two standard errors."""
    paired = _scaled(tested) - _scaled(baseline)

    def cell(values: pd.Series) -> str:
        mean, error = mean_and_standard_error(values)
        star = " *" * bool(abs(mean) > 2 * error)
        if np.isnan(mean):
            return ""
        if values.name in _RATIOS:
            return f"{np.expm1(mean):+.1%} ± {error:.1%}{star}"
        digits = 3 if "coverage" in str(values.name) else 1
        return f"{mean:+.{digits}f} ± {error:.{digits}f}{star}"

    rows = [
        {"jobs": name, **{column: cell(part[column]) for column in _SHOWN}}
        for name, part in _rows(paired).items()
    ]
    return markdown(pd.DataFrame(rows))


def levels(results: pd.DataFrame) -> str:
    """Geometric means of the scores that are compared as ratios, and means of the rest."""
    table = pd.DataFrame({name: part.mean() for name, part in _rows(_scaled(results)).items()}).T
    table[list(_RATIOS)] = np.exp(table[list(_RATIOS)])
    return markdown(table.reset_index(names="jobs"))


def verdicts(results: pd.DataFrame) -> str:
    table = results.reindex(columns=[*_POOR, "can fit", "failing checks", "stopped", "would fail"])
    ended = table[table["stopped"].isna()]

    def any_worse_than(limits: dict[str, float]) -> pd.Series:
        return (
            (ended["coverage"] < limits["coverage"])
            | (ended["forecast coverage"] < limits["forecast coverage"])
            | ((ended["phi"] > limits["phi"]) & ended["can fit"])
        )

    warned = ended["failing checks"].fillna("") != ""
    poor, good = warned[any_worse_than(_POOR)], warned[~any_worse_than(_GOOD)]
    return (
        f"{(~poor).sum()} of {len(poor)} poor jobs have a clean verdict, and {good.sum()} of "
        f"{len(good)} good jobs are warned. {len(table) - len(ended)} stopped with an error, and "
        f"{(ended['would fail'] > 0).sum()} deliver a realization at which the model fails."
    )


def _scaled(results: pd.DataFrame) -> pd.DataFrame:
    table = results.reindex(columns=list(_SHOWN)).astype(float)
    table[list(_RATIOS)] = np.log(table[list(_RATIOS)])
    return table


def _rows(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """By group, by budget, and all. Handicapped jobs are there for the verdict, and stand apart."""
    groups = table.index.get_level_values("kind").map(lambda kind: KINDS[kind].group)
    fair = table[groups != "handicapped"]
    return {
        **{group: table[groups == group] for group in groups.unique()},
        **{f"{budget} runs": part for budget, part in fair.groupby(level="budget")},
        "all": fair,
    }
