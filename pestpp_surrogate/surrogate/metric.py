"""Measures how alike two parameter sets are, as far as some outputs are concerned.

Within each parameter group, deviations from the prior mean are multiplied by a `focus` (one factor
per parameter), then smoothed by stretching the group's own KL terms by sd ** (power - 1). The
inner product of the results, summed over weighted groups, is `z M z'` for latent vectors z, z'.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from .expansion import Block, Expansion, principal_axes, terms_within

_MOST_GROUPS = 200
_LARGE = 5_000_000
_NEGLIGIBLE_SHARE = 1e-5


@dataclass(frozen=True)
class _Part:
    """The parameters that share a group and a block of the prior."""

    group: int
    span: slice
    columns: Ints
    sd: Floats
    modes: Floats | None
    loading: np.ndarray | None
    """From the block's terms to the part's: a matrix, None if they are the same, or, for
    independent parameters, their places in the block."""


@dataclass(frozen=True)
class Metric:
    """M, as a matrix or a diagonal for each block of the prior."""

    pieces: list[tuple[slice, Floats]]

    def apply(self, latent: Floats) -> Floats:
        product = np.zeros_like(latent)
        for span, piece in self.pieces:
            product[:, span] = (
                latent[:, span] @ piece if piece.ndim == 2 else latent[:, span] * piece
            )
        return product

    def dense(self, size: int) -> Floats:
        matrix = np.zeros((size, size))
        for span, piece in self.pieces:
            matrix[span, span] = piece if piece.ndim == 2 else np.diag(piece)
        return matrix

    def diagonal(self) -> Floats:
        return np.concatenate([p.diagonal() if p.ndim == 2 else p for _, p in self.pieces])


def _split(span: slice, block: Block, group: int, inside: Ints) -> _Part:
    columns = block.columns[inside]
    if block.modes is None:
        return _Part(group, span, columns, block.sd[inside], None, inside)
    if len(inside) == len(block.columns):
        return _Part(group, span, columns, block.sd, block.modes, None)
    rows = block.modes[:, inside]
    rows *= block.sd[:, None]
    sd, modes = principal_axes(rows)
    loading = rows @ modes.T / sd
    # The modes only shape a metric, so single precision does for a large copy of them.
    return _Part(
        group,
        span,
        columns,
        sd,
        modes.astype(np.float32) if modes.size > _LARGE else modes,
        loading,
    )


class Geometry:
    """The prior split by parameter group; builds metrics on its latent space."""

    def __init__(self, prior: Expansion, groups: Ints) -> None:
        self.prior = prior
        self.groups = np.unique(groups % _MOST_GROUPS, return_inverse=True)[1]
        self.group_count = int(self.groups.max()) + 1
        self._parts = [
            _split(span, block, int(group), np.flatnonzero(self.groups[block.columns] == group))
            for span, block in prior.spans()
            for group in np.unique(self.groups[block.columns])
        ]

    def group_grams(self, latent: Floats, power: float) -> Floats:
        """The unfocused inner products, one matrix per group, each with unit prior variance."""
        grams = np.zeros((self.group_count, len(latent), len(latent)))
        for part, stretch in self._stretches(power, np.ones(self.group_count)):
            features = self._terms(part, latent) * stretch
            grams[part.group] += features @ features.T
        return grams

    def metric(self, power: float, weights: Floats, focus: Floats | None = None) -> Metric:
        pieces: dict[int, tuple[slice, Floats]] = {}
        for part, stretch in self._stretches(power, weights):
            size = part.span.stop - part.span.start
            factor = np.ones(len(part.columns)) if focus is None else focus[part.columns]
            if part.modes is None:
                piece = np.zeros(size)
                piece[part.loading] = (part.sd * factor * stretch) ** 2
            else:
                kept = terms_within(part.sd * stretch, _NEGLIGIBLE_SHARE)
                mixing = part.modes @ (part.modes[:kept] * factor.astype(np.float32)).T
                root = part.sd[:, None] * mixing * stretch[:kept]
                root = root if part.loading is None else part.loading @ root
                piece = root @ root.T
            if part.span.start in pieces:
                piece += pieces[part.span.start][1]
            pieces[part.span.start] = part.span, piece
        return Metric(list(pieces.values()))

    def sensitivity(
        self, directions: Floats, power: float, weights: Floats, focus: Floats
    ) -> tuple[Floats, Floats]:
        """For the linear functions `z -> z M d`, one per row d of `directions`: the sum of their
        squared slopes by parameter, and of their squared lengths by group."""
        slopes, signal = np.zeros(len(self.groups)), np.zeros(self.group_count)
        for part, stretch in self._stretches(power, weights):
            factor, terms = focus[part.columns], self._terms(part, directions)
            if part.modes is None:
                features = terms * factor * stretch
                slope = features * stretch * factor
            else:
                kind = part.modes.dtype
                features = (terms.astype(kind) @ part.modes * factor) @ part.modes.T * stretch
                slope = (features * stretch).astype(kind) @ part.modes * factor
            slopes[part.columns] = np.sum(slope.astype(float) ** 2, axis=0)
            signal[part.group] += (features**2).sum()
        return slopes, signal

    def _stretches(self, power: float, weights: Floats) -> list[tuple[_Part, Floats]]:
        variance = np.zeros(self.group_count)
        for part in self._parts:
            variance[part.group] += np.sum(part.sd ** (2 * power))
        gain = np.sqrt(weights / np.where(variance > 0, variance, 1.0))
        return [(part, part.sd ** (power - 1) * gain[part.group]) for part in self._parts]

    @staticmethod
    def _terms(part: _Part, latent: Floats) -> Floats:
        terms = latent[:, part.span]
        if part.loading is not None:
            terms = terms[:, part.loading] if part.modes is None else terms @ part.loading
        return terms * part.sd
