"""Chooses the kernel, and the weight of each band of the features, by marginal likelihood."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.special

from ...arrays import Floats
from ...prior.expansion import principal_axes
from .function import Kernel

_LOG_BOUNDS = [(-12.0, 3.0), (-3.0, 3.0), (-17.0, 0.0)]
"""Of amplitude, length and nugget. Without the linear path, predictions far from the runs would
return to the runs' mean, which fits the data; the cap on the amplitude keeps it in play."""
_MOST_TERMS = 20
"""Leading terms of the outputs that are tuned for. Later ones are too small to matter."""
_WEIGHT_SD = 3.0
"""Of the log weights: groups may matter 400 times more or less than usual."""
_USUAL, _USUAL_SD = np.log([1.0, 2.0, 1e-6]), np.array([3.0, 1.0, 5.0])
"""A weak prior on the same logs. Few runs of many parameters cannot tell a linear response from
noise, and a simulator has no noise."""


@dataclass(frozen=True)
class Tuning:
    kernel: Kernel
    weights: Floats
    """Of each band. They add up to one."""


def tune(grams: Floats, outputs: Floats, start: Tuning, usual: Floats, steps: int) -> Tuning:
    """With n runs, t terms Y of the outputs and the kernel matrix K, minimizes

        ln det K  +  n / t * ln det(Y' K^-1 Y),

    which is the marginal likelihood whatever the covariance among the terms (Conti and O'Hagan,
    2010). The log weights have a normal prior about `usual`, and the kernel a weak one.
    """
    count = len(outputs)
    centred = outputs - outputs.mean(axis=0)
    size, axes = principal_axes(centred)
    terms = min(_MOST_TERMS, max(count // 5, 1), int(np.sum(size > 1e-4 * size.max(initial=0.0))))
    if terms == 0:
        return start
    targets = centred @ axes[:terms].T / size[:terms]
    flat = grams.reshape(len(grams), -1)

    def unpack(unknowns: Floats) -> Tuning:
        return Tuning(
            Kernel(*map(float, np.exp(unknowns[:3]))), scipy.special.softmax(unknowns[3:])
        )

    def cost(unknowns: Floats) -> tuple[float, Floats]:
        trial = unpack(unknowns)
        kernel, weights = trial.kernel, trial.weights
        gram = (weights @ flat).reshape(count, count)
        inverse, log_determinant = kernel.inverse_and_log_determinant(gram)
        solved = inverse @ targets
        scatter = targets.T @ solved
        departure = unknowns[3:] - np.log(usual)
        departure -= departure.mean()
        value = log_determinant + count / terms * np.linalg.slogdet(scatter)[1]
        unusual = (unknowns[:3] - _USUAL) / _USUAL_SD
        value += (departure @ departure / _WEIGHT_SD**2 + unusual @ unusual) / terms

        # The slope by each entry of K, then by the chain rule.
        by_entry = inverse - count / terms * solved @ np.linalg.solve(scatter, solved.T)
        radial = kernel.radial(gram, gram.diagonal(), gram.diagonal())
        cubed = by_entry * radial * radial * radial * kernel.amplitude
        by_amplitude = kernel.amplitude * np.vdot(by_entry, radial)
        by_gram = by_entry + (cubed - np.diag(cubed.sum(axis=1))) / kernel.length**2
        by_weight = flat @ by_gram.ravel()
        slope = np.r_[
            by_amplitude,
            by_amplitude - cubed.sum(),
            kernel.nugget * by_entry.trace(),
            weights * (by_weight - weights @ by_weight) + 2 * departure / (_WEIGHT_SD**2 * terms),
        ]
        slope[:3] += 2 * unusual / (_USUAL_SD * terms)
        return value / count, slope / count

    # A start at a bound, where the slope vanishes, could never leave it.
    kernel = start.kernel
    first = np.log([max(kernel.amplitude, 1e-2), kernel.length, max(kernel.nugget, 1e-5)])
    best = scipy.optimize.minimize(
        cost,
        np.r_[first, np.log(start.weights.clip(1e-12))],
        jac=True,
        method="L-BFGS-B",
        bounds=_LOG_BOUNDS + [(-30.0, 30.0)] * len(usual),
        options={"maxfun": steps, "ftol": 1e-5},
    )
    return unpack(best.x)
