"""Adds the model's error to real runs, at the outputs that have no data.

On a scale t that follows the simulated value (scale.py),

    t(measured) - t(simulated) = error + noise.

The error is a sum of the shapes in shapes.py, whose sizes are fitted to the residuals of the runs'
mean. Each row gets a draw of it, conditioned on that run's own residuals. So it is corrected as
far as the residuals reach in time and space, and widened beyond. Where such corrections fail to
predict data that are left out, each row takes only a random part of them.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.stats

from ..arrays import Floats, Ints, in_parts
from ..inverse.error.cross_validation import cross_validate, folds_of
from ..inverse.error.residual_distribution import ErrorCovariance
from ..inverse.error.shapes import LEVEL, SWING, Shapes, shapes_of
from ..inverse.error.sizes import ShapeSizes, fit_sizes
from ..inverse.layout import Layout
from ..inverse.linearization import Residuals
from .related_data import RelatedData
from .scale import ErrorScale, error_scale

_MOST_FACTOR = 4.0


@dataclass(frozen=True)
class Measured:
    """The data that the error is learned from."""

    columns: Ints
    values: Floats
    noise_sd: Floats
    noise: ErrorCovariance
    """In units of that sd, with the variance of any outliers."""
    priority: Floats | float = 1.0


@dataclass(frozen=True)
class ForecastError:
    """Covariances are on the error's scale."""

    measured: Measured
    scale: ErrorScale
    learned: ErrorCovariance
    """Of all outputs."""
    noise: ErrorCovariance
    shrinkage: Floats
    """For each output, the share of a correction that held in the back-test."""
    simulated: Floats
    """The mean of the runs."""
    freedom: Floats
    """For an output at a site with no data, the degrees of freedom with which the other sites tell
    the size of its error; otherwise infinite."""

    @property
    def sd(self) -> Floats:
        """Before any correction, in the model's units."""
        return np.sqrt(self.learned.variance) / self.scale.slope(self.simulated)

    def added_to(self, runs: Floats, columns: Ints, rng: np.random.Generator) -> Floats:
        """These `columns` of the runs of all outputs, each run with a draw of its own."""
        data, learned, scale = self.measured.columns, self.learned, self.scale.take(columns)
        known, patterns = learned.take(data) + self.noise, learned.patterns[columns]

        is_datum = np.isin(columns, data)
        rows_of_data = np.searchsorted(data, columns[is_datum])

        def shown_by(misses: Floats) -> Floats:
            shown = patterns @ known.amplitudes(misses)[: patterns.shape[1]]
            # At a datum, the residual shows the independent part of the error too.
            shown[is_datum] += (learned.white[data, None] * known.solve(misses))[rows_of_data]
            return shown

        correction = shown_by(_misses(self.measured, self.scale, self.simulated[None]).T)
        rows = np.empty((len(runs), len(columns)))
        for part in in_parts(len(runs), 50):
            own = np.where(np.isnan(runs[part]), self.simulated, runs[part])
            drawn = learned.draw(len(own), rng)
            misses = _misses(self.measured, self.scale, own).T
            errors = drawn[columns] + shown_by(
                misses - drawn[data] - self.noise.draw(len(own), rng)
            )
            errors = (errors - correction) * self._student(columns, rng.random(len(own)))
            errors += correction * (
                1 - np.outer(1 - self.shrinkage[columns], rng.uniform(0, 2, len(own)))
            )
            rows[part] = scale.backward(scale.forward(runs[part][:, columns]) + errors.T)
        return rows

    def _student(self, columns: Ints, chances: Floats) -> Floats:
        """The factors that turn a normal error into Student's, up to a limit."""
        freedom, kind = np.unique(self.freedom[columns].clip(max=1e6), return_inverse=True)
        squares = scipy.stats.chi2.ppf(chances, freedom[:, None]) / freedom[:, None]
        return 1 / np.sqrt(squares.clip(1 / _MOST_FACTOR**2))[kind]


def learn_forecast_error(
    runs: Floats, measured: Measured, related: RelatedData, share: float
) -> ForecastError:
    """From the posterior's `runs` of all outputs. Only this `share` of the variance is kept."""
    data, layout, kept = measured.columns, related.layout, related.has_error
    mean = np.nansum(runs, axis=0) / np.sum(~np.isnan(runs), axis=0).clip(1)
    sound = measured.noise.variance < 2
    scale = error_scale(layout, mean, data[sound], measured.values[sound], measured.noise_sd[sound])
    slope = scale.slope(mean)[data]
    noise = measured.noise * (measured.noise_sd * slope) ** 2

    # The runs' own scatter is no error of the model.
    misses = _misses(measured, scale, np.where(np.isnan(runs), mean, runs))
    scatter = (misses - misses.mean(axis=0)).T / np.sqrt(len(runs))
    none = scatter[:, :0]
    residuals = Residuals(misses.mean(axis=0), scatter, none, np.zeros(len(data)), none)
    # Other kinds get no error, and may be most of the outputs.
    at, own = np.searchsorted(np.flatnonzero(kept), data), layout.take(np.flatnonzero(kept))
    simulated = (scale.forward(mean) * scale.size)[kept]
    shapes = shapes_of(own, simulated, np.isin(np.arange(len(simulated)), at), scale.size[kept])
    shapes = _by_priority(shapes, at, measured.priority)
    some = layout.take(data).sample(measured.priority)
    sizes = fit_sizes(residuals.take(some), shapes.at(at[some]), noise.take(some), layout)
    learned = (_of_all_outputs(sizes, shapes, at) * share).among(kept, 0.0)
    count, is_measured = layout.families.max() + 1, np.isin(layout.series, layout.series[data])
    elsewhere, at_a_site = _shrinkage(
        layout.take(data), learned.take(data) + noise, residuals.values / slope, slope, count
    )[:, layout.families]
    latest = np.full(count, -np.inf)
    np.fmax.at(latest, layout.families[data], layout.times[data])
    # Within the time of the record, a measured site is no harder to correct than a new one.
    is_later = layout.times > latest[layout.families]
    at_a_site = np.where(is_later, at_a_site, np.maximum(at_a_site, elsewhere))
    return ForecastError(
        measured,
        scale,
        learned,
        noise,
        shrinkage=np.where(is_measured, at_a_site, elsewhere),
        simulated=mean,
        freedom=np.where(is_measured, np.inf, _sites(layout, data) + 1.0),
    )


def _misses(measured: Measured, scale: ErrorScale, runs: Floats) -> Floats:
    own = scale.take(measured.columns)
    return own.forward(measured.values) - own.forward(runs[:, measured.columns])


def _by_priority(shapes: Shapes, data: Ints, priority: Floats | float) -> Shapes:
    """A site with p times the usual weight takes 1 / p of the error that sites share. The
    parameters have taken up the rest there, so its own residuals say more than its neighbours'."""
    series = shapes.layout.series
    of_sites = pd.Series(priority, series[data]).groupby(level=0).median().clip(lower=1.0)
    factor = 1 / of_sites.reindex(series, fill_value=1.0).to_numpy()
    patterns = shapes.patterns.tocoo(copy=True)
    patterns.data *= np.where(shapes.site[patterns.col] < 0, factor[patterns.row], 1.0)
    return replace(shapes, patterns=patterns.tocsr())


def _sites(layout: Layout, data: Ints) -> Ints:
    """For each output, how many sites of its family have data; at least one."""
    first = data[np.unique(layout.series[data], return_index=True)[1]]
    return np.bincount(layout.families[first], None, layout.families.max() + 1).clip(1)[
        layout.families
    ]


def _of_all_outputs(sizes: ShapeSizes, shapes: Shapes, data: Ints) -> ErrorCovariance:
    """Q of all the outputs of `shapes`, from the sizes that their `data` show."""
    families, series = shapes.layout.families, shapes.layout.series
    # A fit to one site takes up its level and its swing unseen, so they count as the whole error.
    alone = np.unique(families[data][_sites(shapes.layout, data)[data] == 1])
    totals = np.log(
        np.bincount(families[data], sizes.covariance(shapes).variance[data])[alone]
        / np.bincount(families[data])[alone]
    )
    usual = np.log(np.mean(np.exp(sizes.sites[series[data]])))
    is_measured = np.isin(np.arange(len(sizes.sites)), series[data])
    learned = ShapeSizes(sizes.shapes, np.where(is_measured, sizes.sites, usual)).covariance(shapes)
    is_new = np.isin(shapes.shape, [LEVEL, SWING]) & np.isin(shapes.family, alone)
    is_new &= ~is_measured[shapes.site]
    sd = np.exp(totals[np.searchsorted(alone, shapes.family[is_new])] / 2)
    unseen = shapes.patterns[:, is_new] @ scipy.sparse.diags_array(sd)
    return learned + ErrorCovariance(np.zeros(len(series)), unseen)


def _shrinkage(
    layout: Layout, known: ErrorCovariance, misses: Floats, slope: Floats, families: int
) -> Floats:
    """For each family, the slope of left-out `misses` on the corrections that the rest give, in the
    model's units. The first row is for sites with no data, from whole sites that are left out.
    The second is for measured sites, from the ends of their records."""
    folds, none = folds_of(layout), np.zeros((len(misses), 0))
    unfitted = Residuals(misses * slope, none, none, 0 * misses, none)
    products, squares = np.zeros((2, 2, families))
    # The parts of a single record tell of that site too.
    parts = folds.sites if np.ptp(layout.series) == 0 or not folds.ends.any() else []
    for row, some in ((0, folds.sites), (1, parts), (1, [folds.ends])):
        (plain,), (corrected,) = cross_validate([(unfitted, known)], known, some)
        correction = np.nan_to_num(plain - corrected) / slope
        products[row] += np.bincount(layout.families, correction * misses, families)
        squares[row] += np.bincount(layout.families, correction**2, families)
    return (products / squares.clip(1e-300)).clip(0, 1)
