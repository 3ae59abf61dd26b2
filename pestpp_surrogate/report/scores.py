"""The paper's scores of an ensemble against the truth (section 4)."""

import numpy as np

from ..arrays import Floats, Mask


def covered(samples: Floats, truth: Floats) -> Mask:
    """Whether each true value is within 1.96 sd of the ensemble mean."""
    return np.abs(np.nanmean(samples, axis=0) - truth) <= 1.96 * np.nanstd(samples, axis=0, ddof=1)


def scores(samples: Floats, truth: Floats) -> dict[str, float]:
    """`l2` is relative to the norm of the truth, and `LPP` is the Gaussian sum of eq. 17. Columns
    that do not vary or have no truth are left out; with none left, so are the scores. NaN is
    skipped."""
    known = np.isfinite(samples).sum(axis=0) > 1
    if not known.any():
        return {}
    samples, truth = samples[:, known], truth[known]
    sd = np.nanstd(samples, axis=0, ddof=1)
    error = np.nanmean(samples, axis=0) - truth
    kept = np.isfinite(error) & (sd > 1e-12 * np.abs(truth))
    if not kept.any():
        return {}
    error, sd = error[kept], sd[kept]
    log_probability = -(error**2 / (2 * sd**2) + np.log(2 * np.pi * sd**2) / 2)
    return {
        "rmse": float(np.sqrt(np.mean(error**2))),
        "l2": float(np.linalg.norm(error) / max(float(np.linalg.norm(truth[kept])), 1e-300)),
        "l-infinity": float(np.abs(error).max()),
        "LPP": float(log_probability.sum()),
        "LPP per value": float(log_probability.mean()),
        "coverage": float(covered(samples, truth)[kept].mean()),
    }


def crps(samples: Floats, truth: Floats) -> float:
    """The mean continuous ranked probability score, E|x - truth| - E|x - x'| / 2, in the form that
    does not favour a large ensemble (Ferro, 2014). It rewards accuracy and honest spread
    together. NaN is skipped; each column needs two values."""
    counts = np.sum(~np.isnan(samples), axis=0)
    ranks = 2 * np.arange(1, len(samples) + 1)[:, None] - counts - 1
    half_spread = np.nansum(ranks * np.sort(samples, axis=0), axis=0) / (counts * (counts - 1))
    return float(np.mean(np.nanmean(np.abs(samples - truth), axis=0) - half_spread))
