"""The trust checks that end every job, each with its value, threshold, verdict and remedy."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats, Mask
from ..job.pool import Prior
from ..surrogate.expansion import principal_axes

PASS, FAIL, UNKNOWN = "pass", "FAIL", "unknown"
_MORE_RUNS = "Repeat the command with a larger --budget; it continues."
_NEEDS_RUNS = "No realization was run in the model. Add --verify 20."


@dataclass(frozen=True)
class Check:
    name: str
    meaning: str
    value: float
    threshold: str
    verdict: str
    remedy: str


def as_table(checks: list[Check]) -> pd.DataFrame:
    return pd.DataFrame(map(asdict, checks), columns=list(Check.__dataclass_fields__)).set_index(
        "name"
    )


def _check(
    name: str, meaning: str, value: float, threshold: str, remedy: str, unknown: str = ""
) -> Check:
    sign, limit = threshold.split()
    if np.isnan(value):
        return Check(name, meaning, float(value), threshold, UNKNOWN, unknown)
    passed = value <= float(limit) if sign == "<=" else value >= float(limit)
    return Check(name, meaning, float(value), threshold, PASS if passed else FAIL, remedy)


def real_fit(phi: Floats, expected: float) -> Check:
    return _check(
        "real fit",
        "median real phi, over the phi that noise alone gives",
        float(np.median(phi)) / expected if len(phi) else np.nan,
        "<= 2",
        f"{_MORE_RUNS} If it stays high, the weights ask more than the model can give.",
        _NEEDS_RUNS,
    )


def surrogate_error(errors: Floats) -> Check:
    return _check(
        "surrogate error",
        "rms error on held-out runs, in units of the noise",
        float(np.sqrt(np.mean(errors**2))),
        "<= 1",
        f"The surrogate, not the data, limits the posterior. {_MORE_RUNS}",
    )


def error_bars(errors: Floats, sd: Floats) -> Check:
    # An error of a hundredth of the noise matters to no one, whatever bar was claimed for it.
    return _check(
        "error bars",
        "share of held-out values inside the surrogate's 95% bars",
        float(np.mean(np.abs(errors) <= np.maximum(1.96 * sd, 0.01))),
        ">= 0.85",
        "The spread is likely too narrow. Use --method auto, with a larger --budget.",
    )


def predicted_phi(real: Floats, predicted: Floats) -> Check:
    return _check(
        "predicted phi",
        "median real phi, over the median that the surrogate foresaw",
        float(np.median(real) + 1) / float(np.median(predicted) + 1) if len(real) else np.nan,
        "<= 2",
        f"Judge the fit by the .obs file, not the .predicted one. {_MORE_RUNS}",
        _NEEDS_RUNS,
    )


def training_range(outside: float) -> Check:
    return _check(
        "training range",
        "share of realizations outside the range of the training runs",
        outside,
        "<= 0.1",
        "The surrogate extrapolates. Check the prior against the data, and raise --budget.",
    )


def convergence(converged: Mask) -> Check:
    return _check(
        "convergence",
        "share of minimizations that did not converge",
        1 - float(converged.mean()),
        "<= 0.1",
        "The loss is rough or very stiff. Lower extreme weights, or set model_error_variance.",
    )


def conflict(count: int) -> Check:
    return _check(
        "prior-data conflict",
        "weighted observations more than 2 sd beyond every prior run",
        count,
        "<= 0",
        "See the .0.pdc.csv file. Widen the prior, mend the model, or set ies_drop_conflicts.",
    )


def prior_size(missed: float) -> Check:
    return _check(
        "prior size",
        "share of a prior realization that the others cannot express",
        missed,
        "<= 0.25",
        "Draw more prior realizations: they cost no model runs. Or give parcov instead.",
    )


def still_moving(move: float) -> Check:
    return _check(
        "still moving",
        "how far the last round's runs move realizations, in posterior sd",
        move,
        "<= 0.15",
        f"More runs would help. {_MORE_RUNS}",
        "Only --method auto has rounds to compare.",
    )


def share_missed(prior: Prior) -> float:
    """Leave-one-out, and so zero for a covariance or for more realizations than parameters."""
    block = prior.space.expansion.blocks[0]
    if (
        len(block.sd) < prior.supplied - 1
        or len(block.sd) >= len(block.columns)
        or not prior.supplied
    ):
        return 0.0
    # Row i lies 1 / sqrt(pinv(Gram)[i, i]) from the span of the others; that diagonal averages so.
    inverse_diagonal = np.sum(block.sd**-2.0) / (prior.supplied * (prior.supplied - 1))
    return float(min(1 / inverse_diagonal / np.sum(block.sd**2), 1.0))


def share_outside(latent: Floats, trained: Floats, outputs: Floats, sd: Floats) -> float:
    """Beyond the training runs by more than one of their sd, along any of the leading KL terms or
    the directions that the outputs follow most."""
    spread = outputs.std(axis=0)
    scaled = (outputs - outputs.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
    followed = trained.T @ (scaled @ principal_axes(scaled)[1][:5].T)
    leading = np.argsort(-sd, kind="stable")[:10]
    new, old = (np.c_[rows[:, leading], rows @ followed] for rows in (latent, trained))
    margin = old.std(axis=0)
    return float(
        np.mean(((new < old.min(axis=0) - margin) | (new > old.max(axis=0) + margin)).any(axis=1))
    )
