"""Two parameters with a standard normal prior, whose awkward posterior is known from a grid."""

from collections.abc import Callable

import numpy as np
from quick_problems import Twin, observed

from pestpp_surrogate.arrays import Floats

_Model = Callable[[Floats, Floats], list[Floats]]
"""From the two parameters to the outputs, with NaN where the model fails."""


def _twin(seed: int, model: _Model, truth: list[float], sd: float, highest: float = 12.0) -> Twin:
    rng = np.random.default_rng([seed, 7])

    def simulate(values: Floats) -> Floats:
        if np.isnan(outputs := np.array(model(*values))).any():
            raise ArithmeticError("the solver did not converge")
        return outputs

    true = simulate(np.array(truth))
    table = observed([f"y_n{n}" for n in range(len(true))], true, np.full(len(true), sd), rng)
    grid = np.mgrid[-4:4:600j, -4:4:600j].reshape(2, -1).T
    misfit = np.sum((np.transpose(model(*grid.T)) - table["obsval"].to_numpy()) ** 2, axis=1)
    density = np.nan_to_num(np.exp(-(misfit / sd**2 + np.sum(grid**2, axis=1)) / 2))
    density *= (grid <= highest).all(axis=1)
    reference = rng.choice(grid, 300, p=density / density.sum())
    return Twin(
        ["p_a", "p_b"], None, np.array(truth), table, simulate, highest=highest, reference=reference
    )


def two_solutions(seed: int) -> Twin:
    return _twin(seed, lambda a, b: [(a - 0.1) ** 2, b + a / 10], [1.1, 0.3], 0.1)


def ridge(seed: int) -> Twin:
    return _twin(seed, lambda a, b: [b - a**2 / 2, (b - a**2 / 2) * 2], [0.5, 0.2], 0.1)


def threshold(seed: int) -> Twin:
    """A drain that starts to flow."""
    return _twin(seed, lambda a, b: [3 * np.maximum(a + b, 0), a - b], [0.3, -0.25], 0.2)


def at_a_bound(seed: int) -> Twin:
    return _twin(seed, lambda a, b: [a + b / 3, np.tanh(b)], [0.75, -0.3], 0.25, highest=0.8)


def failing(seed: int) -> Twin:
    return _twin(seed, lambda a, b: [np.where(a < 0.6, a + b, np.nan), b**3], [0.3, 0.4], 0.3)


def never_arrives(seed: int) -> Twin:
    """A travel time, which most of the prior gives as a flag."""
    return _twin(
        seed, lambda a, b: [a, np.where(b < 0.6, 9999.0, 2 / b.clip(0.6))], [0.5, 1.1], 0.2
    )


KINDS = {
    kind.__name__: kind
    for kind in (two_solutions, ridge, threshold, at_a_bound, failing, never_arrives)
}
