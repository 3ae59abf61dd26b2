"""Recovers the directions that a small prior ensemble lacks.

N realizations span N - 1 directions, and a posterior that is confined to them collapses. Sparse
regressions take the standardized parameters u to innovations e, one kind of structure at a time:
fields (field.py), then correlations between fields and between single parameters (links.py). With
S the ensemble's covariance of e, and F its few factors that stand out from chance,

    cov(e) = (1 - w) (I + F) + w S.

The share w of the plain ensemble is chosen on realizations that took no part in the fit.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, in_parts, precision_for
from .embedding import embeddings
from .expansion import principal_axes
from .field import Field, fit_field
from .links import link_fields, link_pairs
from .moments import pooled_moments
from .regression import Regression

FEWEST_REALIZATIONS = 12
"""Below this, too few can be held out to judge a completion."""
_FEWEST_IN_FIELD = 12
"""Smaller sets of parameters are left to the search for single links."""
_LEAST_GAIN = 0.02
"""In log density per parameter. A field with less has a correlation under 0.2 between
neighbours."""
_SHARES = (0.0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 0.99, 1.0)
"""The values of w that are tried; 1 refuses the completion."""
_TEST_SETS, _TEST_SIZE = 6, 100
"""Held-out density is taken on random sets of parameters. That judges the broad structure, which
data respond to; the density of all parameters at once would judge only the finest."""
_FACTOR_MARGIN = 1.3
"""Over the largest eigenvalue of pure chance, since innovations are not exactly normal."""


@dataclass(frozen=True)
class Completed:
    """A covariance of full rank, with the methods of an `Expansion`: one term per parameter."""

    mean: Floats
    scale: Floats
    """The sd that standardizes each parameter; zero for a constant one."""
    layers: list[Regression]
    axes: Floats
    """Orthonormal rows in the space of the innovations: (axes, parameters)."""
    axis_sd: Floats
    other_sd: float
    """Of the innovations along the axes, and in every other direction."""

    @property
    def terms(self) -> int:
        return len(self.mean)

    def anomalies(self, latent: Floats) -> Floats:
        values = np.empty(latent.shape)
        for part in in_parts(len(latent)):
            rows = self._stretched(latent[part], 1)
            for layer in reversed(self.layers):
                rows = layer.variables(rows)
            values[part] = rows * self.scale
        return values

    def expand(self, latent: Floats) -> Floats:
        values = self.anomalies(latent)
        values += self.mean
        return values

    def project(self, values: Floats) -> Floats:
        latent = np.empty(values.shape)
        for part in in_parts(len(values)):
            rows = (values[part] - self.mean) / np.where(self.scale > 0, self.scale, np.inf)
            for layer in self.layers:
                rows = layer.innovations(rows)
            latent[part] = self._stretched(rows, -1)
        return latent

    def pull_back(self, slopes: Floats) -> Floats:
        by_term = np.empty(slopes.shape, precision_for(self.terms))
        for part in in_parts(len(slopes)):
            rows: Floats = slopes[part] * self.scale
            for layer in self.layers:
                rows = layer.pull_back(rows)
            by_term[part] = self._stretched(rows, 1)
        return by_term

    def loadings(self, columns: Ints) -> Floats:
        units = np.zeros((len(columns), self.terms))
        units[np.arange(len(columns)), columns] = 1.0
        return self.pull_back(units)

    def column_sd(self) -> Floats:
        return self.scale

    def _stretched(self, rows: Floats, power: int) -> Floats:
        other = self.other_sd**power
        if not len(self.axes):
            return other * rows
        along = rows.astype(self.axes.dtype) @ self.axes.T * (self.axis_sd**power - other)
        return other * rows + along.astype(self.axes.dtype) @ self.axes


@dataclass(frozen=True)
class FieldFound:
    columns: Ints
    coordinates: Floats
    """In ranges."""
    from_names: bool
    """False if the coordinates were found from the ensemble."""


@dataclass(frozen=True)
class Completion:
    covariance: Completed | None
    """None if held-out realizations gave it no support."""
    fields: list[FieldFound]
    ensemble_share: float
    coverage: float
    """The share of held-out values inside the 95% intervals that other parameters give them."""


def complete(samples: Floats, groups: Ints, coordinates: Floats, is_fixed: Ints) -> Completion:
    """`samples` is (realizations, parameters), and `coordinates` (parameters, dimensions), with NaN
    where one is unknown. The columns in `is_fixed` stay independent of all others."""
    mean, sd = pooled_moments(samples, groups)
    free = np.setdiff1d(np.flatnonzero(sd > 0), is_fixed)
    scores = np.empty(samples.shape, precision_for(samples.shape[1]))
    np.subtract(samples, samples.mean(axis=0), out=scores)
    scores /= np.where(sd > 0, sd, np.inf)
    scores[:, is_fixed] = 0.0
    held_out = np.arange(len(scores)) % 5 == 4

    trial = _fit(_centred(scores[~held_out]), groups, coordinates, free, 0.0)[0]
    share, coverage = _judge(trial, scores, held_out, free)
    del trial
    if share == 1:
        return Completion(None, [], share, coverage)
    covariance, fields = _fit(_centred(scores), groups, coordinates, free, share)
    return Completion(replace(covariance, mean=mean, scale=sd), fields, share, coverage)


def _centred(scores: Floats) -> Floats:
    """So that mean squares over the rows are unbiased variances."""
    scores -= scores.mean(axis=0)
    scores *= np.sqrt(len(scores) / (len(scores) - 1))
    return scores


def _fit(
    scores: Floats, groups: Ints, coordinates: Floats, free: Ints, share: float
) -> tuple[Completed, list[FieldFound]]:
    count = scores.shape[1]
    fields, parts = [], []
    for group in np.flatnonzero(np.bincount(groups[free]) >= _FEWEST_IN_FIELD):
        columns = free[groups[free] == group]
        if best := _best_field(scores[:, columns], coordinates[columns]):
            inside, field, from_names = best
            fields.append(FieldFound(columns[inside], field.coordinates, from_names))
            parts.append((columns[inside], field.regression))
    layers = [Regression.joined(count, parts)]
    innovations = _through(layers[0], scores.copy())
    in_fields = [field.columns for field in fields]
    layers.append(link_fields(innovations, in_fields))
    _through(layers[1], innovations)
    layers.append(
        link_pairs(innovations, np.setdiff1d(free, np.concatenate([free[:0], *in_fields])))
    )
    _through(layers[2], innovations)

    size, axes = principal_axes(innovations)
    variance = size**2 / len(scores)
    # Chance alone gives eigenvalues up to (1 + sqrt(ratio))^2 (Marchenko and Pastur, 1967).
    ratio = len(free) / (len(scores) - 1)
    is_factor = variance > _FACTOR_MARGIN * (1 + np.sqrt(ratio)) ** 2
    other = 1 - min(np.sum(variance[is_factor] - ratio) / len(free), 0.999)
    blended = (1 - share) * np.where(is_factor, variance - ratio, other) + share * variance
    kept = is_factor | (share > 0)
    completed = Completed(
        np.zeros(count),
        np.ones(count),
        layers,
        axes[kept].astype(np.float32 if axes.size > 10**7 else float),
        np.sqrt(blended[kept]),
        float(np.sqrt((1 - share) * other)),
    )
    return completed, fields


def _through(layer: Regression, rows: Floats) -> Floats:
    """In place."""
    for part in in_parts(len(rows)):
        rows[part] = layer.innovations(rows[part])
    return rows


def _best_field(scores: Floats, coordinates: Floats) -> tuple[Ints, Field, bool] | None:
    """By the stated coordinates if they explain the group, else by the best that can be found."""
    count, trials = scores.shape[1], []
    known = np.isfinite(coordinates).all(axis=0)
    stated = coordinates[:, known][:, np.ptp(coordinates[:, known], axis=0) > 0]
    if stated.size:
        # Sorted by position, so that fields on one grid line up however they are listed.
        order = np.lexsort(stated.T)
        field = fit_field(scores[:, order], stated[order])
        # Coordinates that plainly serve, with little help from the ensemble, spare the search.
        if field.gain > 5 * _LEAST_GAIN and field.blend <= 0.3:
            return order, field, True
        trials.append((order, field, True))
    inside, found = embeddings(scores, _FEWEST_IN_FIELD)
    trials += [(inside, fit_field(scores[:, inside], points), False) for points in found]
    gains = [field.gain * len(columns) / count for columns, field, _ in trials]
    return trials[int(np.argmax(gains))] if max(gains, default=0) > _LEAST_GAIN else None


def _judge(
    trial: Completed, scores: Floats, held_out: np.ndarray, free: Ints
) -> tuple[float, float]:
    """The share of the plain ensemble that gives held-out realizations the highest density, and
    the coverage that goes with it."""
    rng = np.random.default_rng(0)
    density, coverage = np.zeros((2, len(_SHARES)))
    for _ in range(_TEST_SETS):
        columns = rng.permutation(free)[:_TEST_SIZE]
        trained, tested = scores[~held_out][:, columns], scores[held_out][:, columns]
        tested = (tested - trained.mean(axis=0)) / np.sqrt(1 + 1 / len(trained))
        loadings, plain = trial.loadings(columns).astype(float), np.atleast_2d(np.cov(trained.T))
        modelled = loadings @ loadings.T
        for at, share in enumerate(_SHARES):
            covariance = (1 - share) * modelled + share * plain + 1e-8 * np.eye(len(columns))
            root = np.linalg.cholesky(covariance)
            standardized = np.linalg.solve(root, tested.T)
            density[at] -= np.sum(standardized**2) / 2 + len(tested) * np.log(root.diagonal()).sum()
            coverage[at] += np.mean(np.abs(standardized) < 1.96) / _TEST_SETS
    best = int(density.argmax())
    return _SHARES[best], float(coverage[best])
