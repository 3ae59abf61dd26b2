"""The scale on which the model's error is alike at high and low simulated values."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints

_WIDTHS = (1.0, 3.0)
"""Those tried beside a linear scale, as multiples of the median size of the values."""
_CLASSES, _POOLED = 5, 20
"""The size is taken in so many classes of the simulated value, each shrunk towards the whole as if
by this many readings."""


@dataclass(frozen=True)
class ErrorScale:
    """t(y) = asinh(y / width) / size, for each output."""

    width: Floats
    """Infinite for t(y) = y / size."""
    size: Floats

    def forward(self, values: Floats) -> Floats:
        is_bent = np.isfinite(self.width)
        return np.where(is_bent, np.arcsinh(values / self.width), values) / self.size

    def backward(self, values: Floats) -> Floats:
        is_bent, plain = np.isfinite(self.width), values * self.size
        bent = np.sinh(plain.clip(-50, 50)) * np.where(is_bent, self.width, 0.0)
        return np.where(is_bent, bent, plain)

    def slope(self, values: Floats) -> Floats:
        """Of `forward`."""
        return np.where(np.isfinite(self.width), 1 / np.hypot(values, self.width), 1.0) / self.size

    def take(self, columns: Ints) -> "ErrorScale":
        return ErrorScale(self.width[columns], self.size[columns])


def error_scale(
    families: Ints, simulated: Floats, columns: Ints, measured: Floats, noise_sd: Floats
) -> ErrorScale:
    """For all outputs, from the `measured` values and the noise of these `columns`."""
    width, size = np.full(len(simulated), np.inf), np.ones(len(simulated))
    for family in np.unique(families[columns]):
        rows, outputs = families[columns] == family, families == family
        own = simulated[columns[rows]]
        width[outputs] = found = _best_width(own, measured[rows])
        plain = ErrorScale(np.full(1, found), np.ones(1))
        squares = (plain.forward(measured[rows]) - plain.forward(own)) ** 2
        squares += (noise_sd[rows] * plain.slope(own)) ** 2 / 10
        classes = np.array_split(np.argsort(own), min(_CLASSES, len(own)))
        pooled = [
            (squares[some].sum() + _POOLED * squares.mean()) / (len(some) + _POOLED)
            for some in classes
        ]
        middles = [np.median(own[some]) for some in classes]
        size[outputs] = np.sqrt(np.interp(simulated[outputs], middles, pooled))
    return ErrorScale(width, size)


def _best_width(simulated: Floats, measured: Floats) -> float:
    """By the likelihood of Box and Cox (1964)."""
    typical = float(np.median(np.abs(simulated))) or float(np.abs(measured).max()) or 1.0
    costs = {np.inf: np.log(np.mean((measured - simulated) ** 2) + 1e-300) / 2}
    for width in typical * np.array(_WIDTHS):
        squares = (np.arcsinh(measured / width) - np.arcsinh(simulated / width)) ** 2
        stretch = np.log(np.hypot(measured, width)).mean()
        costs[width] = np.log(squares.mean() + 1e-300) / 2 + stretch
    return min(costs, key=costs.__getitem__)
