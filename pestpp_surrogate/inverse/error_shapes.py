"""The covariance Q of a model's error: a sum of plain shapes, each with a variance to be learned.

    Q_ij = a_i a_j sum_c v_c K_c(i, j),    for observations i and j of one family

a is a factor for each family times one for each site. With T and X Matern-3/2 correlations in time
and in space, and s the simulated series less its mean, the shapes K are these. T is centred
on each series, so that only the two levels speak of a constant error.

    independent        [i = j]             a site's own course      [same site] T
    a site's level     [same site]         a course that all share  T
    a region's level   X                   a region's course        X T
    a site's swing     [same site] s_i s_j a swing that all share   s_i s_j
"""

from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.spatial.distance

from ..arrays import Floats, Ints
from ..surrogate.kernel.function import inverse_and_log_determinant
from .problem import Layout

_SHAPES = 8
_LEVELS = [1, 4]
"""The shapes that are constant in time. Parameters can nearly always explain those, so the data say
little of their variance, and a prior of 1 / (1 + v) leaves them to the parameters where it can."""
_SITE_SD, _FAMILY_SD = 0.7, 3.0
"""Of the prior of ln a. Sites differ by a factor of two or so; families have their own units.
A site with one or two observations has no factor: it would only follow their noise."""
_SUSPECT = 3.0
"""A score test under this many sd cannot become proof, which spares sound models the search."""


@dataclass(frozen=True)
class ErrorShapes:
    """The unknowns are the ln v_c, the ln of both correlation lengths, then the ln a."""

    families: Ints
    series: Ints
    same_family: Floats
    same_site: Floats
    lags: Floats
    distances: Floats
    """As shares of the family's extent; infinite where unknown."""
    swings: Floats

    @classmethod
    def of(cls, layout: Layout, simulated: Floats) -> "ErrorShapes":
        families, series = (
            np.unique(v, return_inverse=True)[1] for v in (layout.families, layout.series)
        )
        same_family, same_site = families[:, None] == families, series[:, None] == series

        def separations(points: Floats, alike: np.ndarray) -> Floats:
            found = np.where(same_family, scipy.spatial.distance.cdist(points, points), np.nan)
            extent = np.zeros(families.max() + 1)
            np.maximum.at(extent, families, np.nan_to_num(found).max(axis=1))
            found /= extent[families, None].clip(1e-300)
            return np.where(np.isnan(found), np.where(alike, 0.0, 1e6), found)

        swing = simulated - (np.bincount(series, simulated) / np.bincount(series))[series]
        swing /= np.sqrt(np.bincount(families, swing**2) / np.bincount(families)).clip(1e-9)[
            families
        ]
        lags = separations(layout.times[:, None], np.eye(len(series), dtype=bool))
        distances = separations(layout.places, same_site)
        swings = np.outer(swing, swing) * same_family
        return cls(families, series, 1.0 * same_family, 1.0 * same_site, lags, distances, swings)

    def covariance(self, unknowns: Floats) -> Floats:
        factors = self._factors(unknowns)
        mixed = np.tensordot(np.exp(unknowns[:_SHAPES]), self._shapes(unknowns)[0], 1)
        return mixed * np.outer(factors, factors)

    def are_suspect(self, residual: Floats, covariance: Floats) -> bool:
        """Rao's score test of each shape alone."""
        precision = inverse_and_log_determinant(covariance)[0]
        solved = precision @ residual
        for shape in self._shapes(self._start(0.0))[0]:
            product = precision @ shape
            excess = solved @ shape @ solved - product.trace()
            if excess > _SUSPECT * np.sqrt(2 * np.vdot(product, product.T)) + 1e-9:
                return True
        return False

    def fit(self, residual: Floats, rest: Floats, start: Floats | None) -> tuple[Floats, float]:
        """The unknowns with the highest posterior density, and minus its log."""
        families = self.families.max() + 1
        site_sd = np.where(np.bincount(self.series) > 2, _SITE_SD, 1e-2)
        prior_sd = np.r_[np.full(families, _FAMILY_SD), site_sd]

        def cost(unknowns: Floats) -> tuple[float, Floats]:
            variances, factors = np.exp(unknowns[:_SHAPES]), self._factors(unknowns)
            shapes, by_lag, by_distance = self._shapes(unknowns)
            scales = np.outer(factors, factors)
            covariance = np.tensordot(variances, shapes, 1) * scales
            precision, log_determinant = inverse_and_log_determinant(rest + covariance)
            solved, departure = precision @ residual, unknowns[_SHAPES + 2 :] / prior_sd
            value = (residual @ solved + log_determinant + departure @ departure) / 2

            # The slope by each entry of Q, then by the chain rule.
            by_entry = (precision - np.outer(solved, solved)) / 2
            by_factor = 2 * np.sum(by_entry * covariance, axis=1)
            by_entry *= scales
            in_time, in_space = shapes[3], shapes[4]
            by_lag = self._centred(by_lag)
            with_time = variances[2] * self.same_site + variances[3] + variances[5] * in_space
            slope = np.r_[
                variances * np.tensordot(shapes, by_entry, 2),
                np.vdot(by_entry * with_time, by_lag),
                np.vdot(by_entry * (variances[4] + variances[5] * in_time), by_distance),
                np.r_[np.bincount(self.families, by_factor), np.bincount(self.series, by_factor)]
                + departure / prior_sd,
            ]
            slope[_LEVELS] += variances[_LEVELS] / (1 + variances[_LEVELS])
            return float(value + np.log1p(variances[_LEVELS]).sum()), slope

        if start is None:
            start = min(
                (self._start(size) for size in (-2.0, 1.0, 4.0, 8.0, 12.0)),
                key=lambda x: cost(x)[0],
            )
        bounds = [(-12.0, 30.0)] * _SHAPES + [(-4.0, 1.0)] * 2 + [(-12.0, 12.0)] * len(prior_sd)
        options = {"maxfun": 40, "ftol": 1e-4}
        best = scipy.optimize.minimize(
            cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return best.x, float(best.fun)

    def _start(self, log_variance: float) -> Floats:
        factors = np.zeros(self.families.max() + self.series.max() + 2)
        return np.r_[np.full(_SHAPES, log_variance), np.log([0.2, 0.3]), factors]

    def _centred(self, matrix: Floats) -> Floats:
        """Without the mean of each series, on both sides."""
        members = self.series == np.arange(self.series.max() + 1)[:, None]
        means = members / members.sum(axis=1, keepdims=True)
        matrix = matrix - (means @ matrix)[self.series]
        return matrix - (matrix @ means.T)[:, self.series]

    def _factors(self, unknowns: Floats) -> Floats:
        logs = unknowns[_SHAPES + 2 :]
        return np.exp(logs[self.families] + logs[self.families.max() + 1 + self.series])

    def _shapes(self, unknowns: Floats) -> tuple[Floats, Floats, Floats]:
        """The K_c, and the slopes of T and of X by the ln of their lengths."""
        in_time, by_lag = _matern(self.lags / np.exp(unknowns[_SHAPES]))
        in_time = self._centred(in_time)
        in_space, by_distance = _matern(self.distances / np.exp(unknowns[_SHAPES + 1]))
        shapes = [
            np.eye(len(self.series)),
            self.same_site,
            self.same_site * in_time,
            in_time,
            in_space,
            in_space * in_time,
            self.same_site * self.swings,
            self.swings,
        ]
        return np.array(shapes), by_lag, by_distance


def _matern(distance: Floats) -> tuple[Floats, Floats]:
    scaled = np.minimum(np.sqrt(3) * distance, 60.0)
    decay = np.exp(-scaled)
    return (1 + scaled) * decay, scaled * scaled * decay
