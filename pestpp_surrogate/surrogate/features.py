"""Turns parameter values into the inputs of a surrogate: localized, smoothed KL terms.

    features = stretch * modes (localization * u),    u = (values - centre) / prior sd

`modes` are the KL modes of a parameter group, and `localization` has one factor per parameter. The
square of `stretch` is a weighted sum of bands, each a power of the modes' sd: the higher the power,
the smoother the response that a band stands for. A linear fit to these features is the Bayesian
estimate of a sensitivity that is smooth, and large where the localization is.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.spatial.distance

from ..arrays import Floats, Ints, in_parts, precision_for
from ..prior.expansion import Expansion, principal_axes
from ..prior.latent import LatentPrior

_POWERS = (0.0, 0.35, 0.7)
"""Of the bands. Zero treats parameters one by one; one would be as smooth as the prior itself,
which the response to a well is not."""
FEW_PARAMETERS = 12
"""Each of so few gets a weight of its own, and all outputs respond to all of them."""
_MOST_GROUPS = 100
"""Each has a weight to tune; further groups share these."""
_ALL_MODES, _MOST_MODES = 800, 300
"""A group keeps all its modes up to the first number, and beyond it only the second. Finer modes
than there are runs cannot be learned, and the lowest band then stands for them."""
_LANDMARKS = 800
"""The modes of a larger field are interpolated from this many parameters (Nystrom's method)."""
_MOST_ONE_BY_ONE = 5000
"""Parameters in smooth groups that also enter one by one; each is a feature of every patch."""
_MOST_IN_DOUBLE = 2000
"""Parameters. With more, the runs are too few for a surrogate that is exact to four digits, so
single precision halves the time and the memory at no loss."""


@dataclass(frozen=True)
class Part:
    """Parameters of one group that share their modes. With no modes, each is a feature itself."""

    group: int
    columns: Ints
    modes: Floats | None
    bands: Floats
    """(bands, features): the square of the stretch in each band."""

    @cached_property
    def place(self) -> Ints | slice:
        """The columns; as a slice if they follow each other, which spares a copy."""
        is_run = bool((np.diff(self.columns) == 1).all())
        return slice(self.columns[0], self.columns[-1] + 1) if is_run else self.columns


@dataclass(frozen=True)
class Geometry:
    """What the prior says about which parameters belong together."""

    parts: list[Part]
    groups: Ints
    sd: Floats
    is_single: bool
    """Whether features are in single precision."""

    @property
    def precision(self) -> type[np.floating[Any]]:
        return np.float32 if self.is_single else np.float64

    @property
    def width(self) -> int:
        return sum(part.bands.shape[1] for part in self.parts)

    @cached_property
    def band_groups(self) -> Ints:
        return np.concatenate([np.full(len(part.bands), part.group) for part in self.parts])

    def standardized(self, values: Floats, centre: Floats | float) -> Floats:
        standard = np.empty(values.shape, self.precision)
        for part in in_parts(len(values)):
            standard[part] = (values[part] - centre) / self.sd
        return standard

    def even_weights(self) -> Floats:
        """For each band, so that every group has the same share."""
        weights = 1 / np.bincount(self.band_groups)[self.band_groups]
        return weights / weights.sum()

    def band_grams(self, standard: Floats) -> Floats:
        """The inner products of the rows in each band."""
        grams = []
        for part in self.parts:
            terms = _terms(part, standard, None)
            grams += [terms * band.astype(terms.dtype) @ terms.T for band in part.bands]
        return np.array(grams, float)


@dataclass(frozen=True)
class Features:
    geometry: Geometry
    weights: Floats
    """Of each band."""
    localization: Floats | None = None

    @cached_property
    def _stretches(self) -> list[Floats]:
        ends = np.cumsum([len(part.bands) for part in self.geometry.parts])
        return [
            np.sqrt(weights @ part.bands).astype(self.geometry.precision)
            for part, weights in zip(
                self.geometry.parts, np.split(self.weights, ends), strict=False
            )
        ]

    def __call__(self, standard: Floats) -> Floats:
        found = np.empty((len(standard), self.geometry.width), standard.dtype)
        for part, span, stretch in zip(
            self.geometry.parts, self.spans, self._stretches, strict=True
        ):
            np.multiply(_terms(part, standard, self.localization), stretch, out=found[:, span])
        return found

    def pull_back(self, slopes: Floats) -> Floats:
        """Slopes by feature, one function per row, as slopes by standardized parameter."""
        by_parameter = np.zeros((len(slopes), len(self.geometry.sd)), self.geometry.precision)
        for part, span, stretch in zip(
            self.geometry.parts, self.spans, self._stretches, strict=True
        ):
            for some in in_parts(len(slopes), 64):
                rows = slopes[some, span] * stretch
                if part.modes is not None:
                    rows = rows.astype(part.modes.dtype) @ part.modes
                by_parameter[some, part.place] += rows
        if self.localization is not None:
            by_parameter *= self.localization
        return by_parameter

    @cached_property
    def spans(self) -> list[slice]:
        """Where each part's features stand."""
        ends = np.cumsum([0] + [part.bands.shape[1] for part in self.geometry.parts])
        return [slice(ends[at], ends[at + 1]) for at in range(len(ends) - 1)]


def geometry_of(prior: LatentPrior) -> Geometry:
    groups = np.unique(prior.groups % _MOST_GROUPS, return_inverse=True)[1]
    groups = np.arange(len(groups)) if len(groups) <= FEW_PARAMETERS else groups
    sd, alone = np.where(prior.sd > 0, prior.sd, np.inf), prior.sd > 0
    smooth = [(columns, *_field_modes(points)) for columns, points in prior.fields]
    if isinstance(prior.covariance, Expansion):
        for block in prior.covariance.blocks:
            for group in np.unique(groups[block.columns]) if block.modes is not None else []:
                inside = np.flatnonzero(groups[block.columns] == group)
                if len(inside) > 1:
                    loadings = block.modes[:, inside] * block.sd[:, None]  # type: ignore[index]
                    loadings /= np.linalg.norm(loadings, axis=0).clip(1e-300)
                    smooth.append((block.columns[inside], *principal_axes(loadings)))
    parts, room, is_single = [], _MOST_ONE_BY_ONE, len(groups) > _MOST_IN_DOUBLE
    for columns, size, modes in smooth:
        powers, count = np.array(_POWERS), len(size)
        alone[columns] = False
        if count > _ALL_MODES or (count < len(columns) and prior.fields):
            count = min(count, _MOST_MODES)
            if len(columns) <= room:
                powers, alone[columns], room = powers[1:], True, room - len(columns)
        # Each band has unit variance under the prior.
        bands = size[:count] ** (2 * powers[:, None])
        bands /= bands @ size[:count, None] ** 2
        order = np.argsort(columns)
        kept = modes[:count].astype(np.float32 if is_single else float, copy=False).take(order, 1)
        parts.append(Part(int(groups[columns[0]]), columns[order], kept, bands))
    for group in np.unique(groups[alone]):
        columns = np.flatnonzero(alone & (groups == group))
        parts.append(Part(int(group), columns, None, np.full((1, len(columns)), 1 / len(columns))))
    return Geometry(parts, groups, sd, is_single)


def _field_modes(points: Floats) -> tuple[Floats, Floats]:
    """The sd and the modes of an exponential covariance among the points."""
    is_whole = len(points) <= _LANDMARKS
    landmarks = points[np.random.default_rng(0).permutation(len(points))[:_LANDMARKS]]
    landmarks = points if is_whole else landmarks
    variance, vectors = np.linalg.eigh(np.exp(-scipy.spatial.distance.cdist(landmarks, landmarks)))
    sd, vectors = np.sqrt(variance[::-1].clip(1e-6)), vectors[:, ::-1]
    if is_whole:
        return sd, vectors.T
    loadings = np.empty((_MOST_MODES, len(points)), precision_for(len(points)))
    for part in in_parts(len(points), 5000):
        covariance = np.exp(-scipy.spatial.distance.cdist(landmarks, points[part]))
        loadings[:, part] = (vectors[:, :_MOST_MODES] / sd[:_MOST_MODES]).T @ covariance
    return principal_axes(loadings)


def _terms(part: Part, standard: Floats, localization: Floats | None) -> Floats:
    if part.modes is None:
        rows = standard[:, part.place]
        return rows if localization is None else rows * localization[part.place]
    terms = np.zeros((len(standard), len(part.modes)), part.modes.dtype)
    # In parts, since every thread would hold a copy of the runs.
    for some in in_parts(len(part.columns), 5000):
        columns = part.columns[some]
        place = slice(columns[0], columns[-1] + 1) if isinstance(part.place, slice) else columns
        rows = (
            standard[:, place] if localization is None else standard[:, place] * localization[place]
        )
        terms += rows.astype(terms.dtype, copy=False) @ part.modes[:, some].T
    return terms
