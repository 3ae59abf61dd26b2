"""The scale on which the model's error is alike at high and low simulated values."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..inverse.layout import Layout

_WIDTHS = (1.0, 3.0)
"""Those tried beside a linear scale, as multiples of the median distance from the origin."""
_LEAST_GAIN = 3.0
"""In log likelihood, that a bent scale must bring. A few data would fit one by chance."""
_CLASSES, _POOLED = 5, 20
"""The size is taken in so many classes of the simulated value, and at each site, each shrunk
towards the whole as if by this many readings."""


@dataclass(frozen=True)
class ErrorScale:
    """t(y) = asinh((y - origin) / width) / size, for each output."""

    width: Floats
    """Infinite for t(y) = (y - origin) / size."""
    size: Floats
    origin: Floats
    """An end of the data's range, so that the datum has no effect."""

    def forward(self, values: Floats) -> Floats:
        is_bent, values = np.isfinite(self.width), values - self.origin
        return np.where(is_bent, np.arcsinh(values / self.width), values) / self.size

    def backward(self, values: Floats) -> Floats:
        is_bent, plain = np.isfinite(self.width), values * self.size
        bent = np.sinh(plain.clip(-50, 50)) * np.where(is_bent, self.width, 0.0)
        return np.where(is_bent, bent, plain) + self.origin

    def slope(self, values: Floats) -> Floats:
        """Of `forward`."""
        return (
            np.where(np.isfinite(self.width), 1 / np.hypot(values - self.origin, self.width), 1.0)
            / self.size
        )

    def take(self, columns: Ints) -> "ErrorScale":
        return ErrorScale(self.width[columns], self.size[columns], self.origin[columns])


def error_scale(
    layout: Layout, simulated: Floats, columns: Ints, measured: Floats, noise_sd: Floats
) -> ErrorScale:
    """For all outputs, from the `measured` values and the noise of these `columns`."""
    width, size = np.full(len(simulated), np.inf), np.ones(len(simulated))
    origin, families = np.zeros(len(simulated)), layout.families
    for family in np.unique(families[columns]):
        rows, outputs = families[columns] == family, families == family
        own = simulated[columns[rows]]
        plain = _best_scale(own, measured[rows])
        width[outputs], origin[outputs] = plain.width, plain.origin
        squares = (plain.forward(measured[rows]) - plain.forward(own)) ** 2
        squares += (noise_sd[rows] * plain.slope(own)) ** 2 / 10
        classes = np.array_split(np.argsort(own), min(_CLASSES, len(own)))
        pooled = [
            (squares[some].sum() + _POOLED * squares.mean()) / (len(some) + _POOLED)
            for some in classes
        ]
        middles = [np.median(own[some]) for some in classes]
        size[outputs] = np.sqrt(np.interp(simulated[outputs], middles, pooled))
    of_data = ErrorScale(width, size, origin).take(columns)
    misses = of_data.forward(measured) - of_data.forward(simulated[columns])
    noise = noise_sd * of_data.slope(simulated[columns])
    factors = _site_factors(layout.take(columns), misses, noise).reindex(
        layout.series, fill_value=1.0
    )
    return ErrorScale(width, size * factors.to_numpy(), origin)


def _site_factors(layout: Layout, misses: Floats, noise_sd: Floats) -> pd.Series:
    """By series: how much its misses vary in time, beside those of its kind. A well that the model
    follows closely takes little of the errors that its neighbours share."""
    sites = pd.DataFrame({"family": layout.families, "miss": misses, "noise": noise_sd**2}).groupby(
        layout.series
    )
    freedom, family = sites.size() - 1, sites["family"].first()
    logs = np.log(np.fmax(sites["miss"].var(), sites["noise"].mean()))
    usual = (logs * freedom).groupby(family).transform("sum") / freedom.groupby(family).transform(
        "sum"
    ).clip(lower=1)
    return np.exp((logs - usual) * freedom / (freedom + _POOLED) / 2)


def _best_scale(simulated: Floats, measured: Floats) -> ErrorScale:
    """By the likelihood of Box and Cox (1964). Its arrays have one entry."""
    both, one = np.r_[simulated, measured], np.ones(1)
    tried = [ErrorScale(np.inf * one, one, both.min() * one)]
    for origin in (both.min(), both.max()):
        typical = float(np.median(np.abs(simulated - origin))) or float(np.ptp(both)) or 1.0
        tried += [ErrorScale(typical * width * one, one, origin * one) for width in _WIDTHS]

    def cost(scale: ErrorScale) -> float:
        squares = (scale.forward(measured) - scale.forward(simulated)) ** 2
        mean = np.log(squares.mean() + 1e-300) / 2 - np.log(scale.slope(measured)).mean()
        return float(len(squares) * mean + _LEAST_GAIN * np.isfinite(scale.width[0]))

    return min(tried, key=cost)
