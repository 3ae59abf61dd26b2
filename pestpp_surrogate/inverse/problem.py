"""The inverse problem as arrays, and the randomized loss of each realization (eq. 24)."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Ints, Mask, in_parts, root_of
from ..prior.latent import LatentPrior
from ..surrogate.features import Geometry, geometry_of
from ..surrogate.guide.terms import Guidance
from ..surrogate.transforms import KnownOutputs
from .layout import Layout
from .likelihood import Likelihood, Terms

_MOST_BOUNDED = 64
"""Parameters whose bounds act within the minimization. Among more, one that is held hardly
matters."""
_BOUND_STIFFNESS = 3000.0
"""Per prior sd. It must outweigh the sharpest data, or they would pull a realization past its
bound."""
_FEWEST_CENTRED = 10
"""Centring fewer draws would narrow their spread by more than it helps their mean."""


@dataclass(frozen=True)
class Measurements:
    """Direct measurements of parameters (the paper's y term), in transformed units."""

    columns: Ints = field(default_factory=lambda: np.zeros(0, int))
    values: Floats = field(default_factory=lambda: np.zeros(0))
    sd: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Data:
    """What is known of the model's outputs; the arrays cover all of them."""

    observed: Floats
    sd: Floats
    """Of the error that the likelihood allows; NaN for an output with no weight."""
    layout: Layout
    lower: Floats
    upper: Floats
    """The range with no residual. NaN stands for the observed value plus noise."""
    correlated: list[tuple[Ints, Floats]]
    """Outputs with correlated noise, and their correlation matrix."""
    model_error_variance: Floats
    """As the user states it."""
    log: Mask
    root: Mask
    free: Mask
    """The outputs that the user transforms by `log` or `sqrt`, and those left to us."""
    priority: Floats | float = 1.0
    """The user's weight over that of a usual datum, where it is above it. See `ErrorSizes`."""
    overweight: Floats | float = 1.0
    """The part of that factor which is in `sd` already, since no noise is stated."""

    @classmethod
    def plain(cls, observed: Floats, sd: Floats, layout: Layout | None = None) -> "Data":
        count = len(observed)
        unset, none = np.full(count, np.nan), np.zeros(count, bool)
        layout = layout or Layout.unknown(np.zeros(count, int))
        return cls(
            observed,
            sd,
            layout,
            lower=unset,
            upper=unset,
            correlated=[],
            model_error_variance=np.zeros(count),
            log=none,
            root=none,
            free=~none,
        )

    @cached_property
    def weighted(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.sd))

    @cached_property
    def error_sd(self) -> Floats:
        """With the stated model error."""
        return np.sqrt(self.sd**2 + self.model_error_variance)

    @cached_property
    def is_equality(self) -> Mask:
        """Of the weighted outputs."""
        return (np.isnan(self.lower) & np.isnan(self.upper))[self.weighted]

    def without(self, outputs: Mask) -> "Data":
        """As if these had no weight."""
        return replace(self, sd=np.where(outputs, np.nan, self.sd))

    def take(self, columns: Ints) -> "Data":
        place = np.full(len(self.sd), -1)
        place[columns] = np.arange(len(columns))
        correlated = [
            (place[own][kept], correlation[np.ix_(kept, kept)])
            for own, correlation in self.correlated
            if (kept := place[own] >= 0).any()
        ]
        arrays = {
            part.name: values[columns]
            for part in fields(self)
            if isinstance(values := getattr(self, part.name), np.ndarray)
        }
        return replace(self, **arrays, layout=self.layout.take(columns), correlated=correlated)

    def outputs(self, columns: Ints) -> KnownOutputs:
        known = (self.observed, self.error_sd, self.layout.families, self.log, self.root, self.free)
        return KnownOutputs(*known, allowed_misfit=np.ones(len(self.sd))).take(columns)

    @cached_property
    def noise_roots(self) -> list[tuple[Ints, Floats]]:
        """Equalities with correlated noise, by their position among the weighted outputs, and the
        Cholesky factor of their correlation."""
        position, equal = np.full(len(self.sd), -1), np.flatnonzero(self.is_equality)
        position[self.weighted[equal]] = equal
        blocks = []
        for columns, correlation in self.correlated:
            kept = position[columns] >= 0
            if kept.sum() > 1:
                blocks.append((position[columns[kept]], root_of(correlation[np.ix_(kept, kept)])))
        return blocks

    def likelihood(self, targets: Floats, normal: Floats) -> Likelihood:
        """Of the weighted outputs, for rows of noisy values of all outputs."""
        weighted = self.weighted
        lower, upper = (
            np.where(np.isnan(limit[weighted]), targets[:, weighted], limit[weighted])
            for limit in (self.lower, self.upper)
        )
        likelihood = Likelihood(1 / self.sd[weighted], lower, upper, self.noise_roots)
        variance = self.model_error_variance[weighted]
        return likelihood.with_independent_error(variance, normal) if variance.any() else likelihood

    @cached_property
    def plain_likelihood(self) -> Likelihood:
        """Of the observed values themselves, with no draw of the noise."""
        return self.likelihood(self.observed[None], np.zeros((1, len(self.weighted))))


@dataclass(frozen=True)
class OwnBounds:
    """Of some parameters, with a row for each realization."""

    columns: Ints
    lower: Floats
    upper: Floats

    def take(self, rows: np.ndarray) -> "OwnBounds":
        return OwnBounds(self.columns, self.lower[rows], self.upper[rows])

    def hold(self, values: Floats) -> Floats:
        """In place."""
        values[:, self.columns] = values[:, self.columns].clip(self.lower, self.upper)
        return values


@dataclass(frozen=True)
class Draws:
    """Realizations to be conditioned, each with its own draws of the prior and the noise."""

    realizations: Ints
    anchors: Floats
    """The latent prior draws, the paper's beta: (realizations, terms)."""
    likelihood: Likelihood
    measured: Floats
    """The direct measurements plus alpha_y."""
    is_random: Mask
    """False for `base`, whose loss is not perturbed: its minimum is the MAP estimate."""
    bounds: OwnBounds | None = None

    def __len__(self) -> int:
        return len(self.realizations)

    def with_misfit_weight(self, factor: float) -> "Draws":
        """With this factor on the misfit."""
        weights = self.likelihood.weights * np.sqrt(factor)
        return replace(self, likelihood=replace(self.likelihood, weights=weights))

    def take(self, rows: np.ndarray) -> "Draws":
        if np.array_equal(rows, np.arange(len(self))) and rows.dtype != bool:
            return self
        return Draws(
            self.realizations[rows],
            self.anchors[rows],
            self.likelihood.take(rows),
            self.measured[rows],
            self.is_random[rows],
            self.bounds and self.bounds.take(rows),
        )


@dataclass(frozen=True)
class Problem:
    """Realizations are numbered from zero without end, and each always gets the same draws."""

    prior: LatentPrior
    data: Data
    prior_values: Callable[[Ints], Floats]
    """The prior draws of these realizations: (realizations, parameters)."""
    noisy_data: Callable[[Ints], Floats]
    """Observed values plus noise: (realizations, outputs)."""
    seed: int
    base: int = -1
    measurements: Measurements = Measurements()
    supplied: int | None = None
    """How many realizations there are, if the model runs under no other names."""
    is_noisy: bool = True
    """Whether the noise that is drawn is that of the likelihood, and not none or more."""
    is_centred: bool = True
    """Whether the realizations' prior draws are shifted to the mean that they should have."""
    guidance: Guidance | None = None
    occam_shift: Floats | None = None
    """Of the scores of every prior draw: (parameters,). See auto/occam.py."""

    @classmethod
    def plain(
        cls, prior: LatentPrior, data: Data, seed: int, supplied: Floats | None = None
    ) -> "Problem":
        """With independent noise, and realizations that are drawn once the `supplied` run out."""
        given = np.zeros((0, 0)) if supplied is None else supplied

        def prior_values(numbers: Ints) -> Floats:
            rows = [
                given[n]
                if n < len(given)
                else prior.values(prior.draw(np.random.default_rng([seed, 1, n])))[0]
                for n in numbers
            ]
            return np.array(rows)

        def noisy_data(numbers: Ints) -> Floats:
            return data.observed + np.nan_to_num(data.sd) * _normal(seed, 2, numbers, len(data.sd))

        return cls(prior, data, prior_values, noisy_data, seed)

    @cached_property
    def geometry(self) -> Geometry:
        return geometry_of(self.prior)

    def drawn(self, **how: Any) -> "Problem":
        """With another `is_centred` or `occam_shift`, but the same geometry, which takes long to
        work out."""
        problem = replace(self, **how)
        vars(problem)["geometry"] = self.geometry
        return problem

    def in_order_of_use(self, start: int, count: int) -> Ints:
        """Realizations, with `base` moved to the front so that it is never left out."""
        return in_order_of_use(self.base, start, count)

    def first_realizations(self, count: int, without: Collection[int]) -> Ints:
        numbers = self.in_order_of_use(0, min(count + len(without), self.supplied or 10**9))
        return numbers[~np.isin(numbers, list(without))][:count]

    def normal(self, purpose: int, draws: Draws, size: int) -> Floats:
        """Standard normal draws, (realizations, size), that are the same in every round."""
        return _normal(self.seed, purpose, draws.realizations, size) * draws.is_random[:, None]

    def draws(self, realizations: Ints, randomized: bool = True, extras: int = 0) -> Draws:
        """The last `extras` are centred apart, so that adding them changes no other draw."""
        data, found, frozen = self.data, self.measurements, self.prior.frozen
        is_random = (realizations != self.base) & randomized
        anchors = np.concatenate(
            [
                self.prior.latent(self.prior_values(part))
                for part in np.array_split(realizations, -(-len(realizations) // 32))
            ]
        )
        # Centred anchors keep their spread, and add no sampling error to the mean.
        for part in (slice(len(anchors) - extras), slice(len(anchors) - extras, None)):
            if (count := is_random[part].sum()) >= _FEWEST_CENTRED and self.is_centred:
                anchors[part] -= (
                    anchors[part].sum(axis=0, where=is_random[part, None]) / count
                    - self.prior.centre
                ) * (~frozen)
        anchors[~is_random] *= frozen
        if self.occam_shift is not None:
            covariance = self.prior.covariance
            anchors += covariance.project(covariance.mean + self.occam_shift[None])
        targets = np.where(is_random[:, None], self.noisy_data(realizations), data.observed)
        count = len(data.weighted)
        normal = _normal(self.seed, 3, realizations, count + len(found.sd)) * is_random[:, None]
        likelihood = data.likelihood(targets, normal[:, :count])
        measured = found.values + normal[:, count:] * found.sd
        return Draws(realizations, anchors, likelihood, measured, is_random)

    @property
    def holds_bounds(self) -> bool:
        """Whether the bounds act within the minimization, so that other parameters can make up for
        one that is held."""
        return len(self.prior.groups) <= _MOST_BOUNDED

    @cached_property
    def direct(self) -> Ints:
        """The parameters that the loss acts on directly: the measured, then the bounded."""
        varying = np.flatnonzero(self.prior.sd[: self.prior.adjustable] > 0)
        return np.r_[self.measurements.columns, varying if self.holds_bounds else varying[:0]]

    def direct_terms(self, draws: Draws) -> tuple[Ints, Terms]:
        """Those parameters and their terms: the measurements, and stiff springs at the bounds."""
        prior, found = self.prior, self.measurements
        bounded = self.direct[len(found.columns) :]
        weights = np.r_[1 / found.sd, _BOUND_STIFFNESS / prior.sd[bounded]]
        lower, upper = (
            np.c_[draws.measured, self._held(draws, far)[:, bounded]] * weights
            for far in (-np.inf, np.inf)
        )
        return self.direct, Terms(np.diag(weights), lower, upper)

    def _held(self, draws: Draws, far: float) -> Floats:
        """Where each realization's parameters stop, on their way to `far`."""
        if not self.holds_bounds:
            return np.zeros((len(draws), 0))
        values = np.tile(self.prior.upper if far > 0 else self.prior.lower, (len(draws), 1))
        return draws.bounds.hold(values) if draws.bounds else values

    def held(self, values: Floats, bounds: OwnBounds | None) -> Floats:
        """In place: within the stated bounds, and those of each realization."""
        return self.prior.bounded(bounds.hold(values) if bounds else values)

    def squared_distance(self, draws: Draws, latent: Floats) -> Floats:
        """Of each row from that realization's prior draw."""
        squares = np.empty(len(latent))
        for part in in_parts(len(latent)):
            away = latent[part] - draws.anchors[part]
            away[:, self.prior.frozen] = 0.0
            squares[part] = np.einsum("ij,ij->i", away, away, dtype=float)
        return squares

    def misfit(self, draws: Draws, values: Floats, outputs: Floats) -> Floats:
        """Each realization's real misfit to its own noisy data and measurements. `outputs` holds
        the weighted ones."""
        found = self.measurements
        direct = (values[:, found.columns] - draws.measured) / found.sd
        return draws.likelihood.misfit(outputs) + np.sum(direct**2, axis=1)


def in_order_of_use(base: int, start: int, count: int) -> Ints:
    turn = np.arange(start, start + count)
    return np.where(turn > base, turn, np.where(turn == 0, base, turn - 1))


def _normal(seed: int, purpose: int, realizations: Ints, size: int) -> Floats:
    rows = [np.random.default_rng([seed, purpose, n]).standard_normal(size) for n in realizations]
    return np.array(rows).reshape(len(realizations), size)
