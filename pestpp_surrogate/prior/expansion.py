"""Karhunen-Loeve expansions of parameters and outputs (Wang and Tartakovsky, eqs. 6 to 8).

    values = mean + scale * sum_i modes_i * sd_i * latent_i,    latent ~ N(0, I)

`modes` are the eigenfunctions and `sd` the roots of the eigenvalues. Columns that are independent
of each other stay in separate blocks, so no column-by-column matrix is ever formed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, in_parts

_RANK_TOLERANCE = 1e-12
"""Eigenvalues below this share of the largest are rounding error in a Gram matrix."""


@dataclass(frozen=True)
class Block:
    """Correlated columns, or, when `modes` is None, columns that are each their own mode."""

    columns: Ints
    sd: Floats
    """(terms,)."""
    modes: Floats | None = None
    """(terms, columns)."""

    @classmethod
    def from_anomalies(cls, columns: Ints, anomalies: Floats) -> "Block":
        """The expansion of centred samples, one per row."""
        sd, modes = principal_axes(anomalies)
        return cls(columns, sd / np.sqrt(max(len(anomalies) - 1, 1)), modes)

    @classmethod
    def from_covariance(cls, columns: Ints, covariance: Floats) -> "Block":
        variance, vectors = _leading_eigenpairs(covariance)
        return cls(columns, np.sqrt(variance), _with_fixed_signs(vectors.T.copy()))

    def first(self, terms: int) -> "Block":
        assert self.modes is not None
        return replace(self, sd=self.sd[:terms], modes=self.modes[:terms])


@dataclass(frozen=True)
class Expansion:
    """Maps latent vectors (the paper's xi or eta), (rows, terms), to values, (rows, columns)."""

    mean: Floats
    scale: Floats
    blocks: list[Block]

    @classmethod
    def from_samples(cls, samples: Floats, groups: Ints) -> "Expansion":
        """The full-rank expansion of an ensemble, with every group given equal variance."""
        mean = samples.mean(axis=0)
        anomalies = samples - mean
        sd = np.sqrt(np.einsum("ij,ij->j", anomalies, anomalies) / max(len(samples) - 1, 1))
        constant = sd <= _RANK_TOLERANCE * np.abs(mean)
        anomalies[:, constant] = 0.0
        scale = balanced_scale(np.where(constant, 1.0, sd), groups)
        anomalies /= scale
        block = Block.from_anomalies(np.arange(len(mean)), anomalies)
        assert block.modes is not None
        block.modes[:, constant] = 0.0  # Rounding must not give a constant any spread.
        return cls(mean, scale, [block])

    @property
    def terms(self) -> int:
        return sum(len(block.sd) for block in self.blocks)

    @property
    def sd(self) -> Floats:
        return np.concatenate([np.zeros(0), *(block.sd for block in self.blocks)])

    def spans(self) -> Iterator[tuple[slice, Block]]:
        """Each block with its place in the latent vector."""
        start = 0
        for block in self.blocks:
            yield slice(start, start + len(block.sd)), block
            start += len(block.sd)

    def anomalies(self, latent: Floats) -> Floats:
        values = np.zeros((len(latent), len(self.mean)))
        for span, block in self.spans():
            weighted = latent[:, span] * block.sd
            values[:, block.columns] = weighted if block.modes is None else weighted @ block.modes
        values *= self.scale
        return values

    def expand(self, latent: Floats) -> Floats:
        values = self.anomalies(latent)
        values += self.mean
        return values

    def project(self, values: Floats) -> Floats:
        """The latent vectors whose expansions lie nearest to `values`."""
        latent = np.empty((len(values), self.terms))
        for span, block in self.spans():
            scaled = values[:, block.columns] - self.mean[block.columns]
            scaled /= self.scale[block.columns]
            latent[:, span] = (scaled if block.modes is None else scaled @ block.modes.T) / block.sd
        return latent

    def pull_back(self, slopes: Floats) -> Floats:
        """Slopes by value, one function per row, as slopes by term: the adjoint of `anomalies`."""
        by_term = np.empty((len(slopes), self.terms))
        for span, block in self.spans():
            scaled = slopes[:, block.columns] * self.scale[block.columns]
            by_term[:, span] = (
                scaled if block.modes is None else scaled @ block.modes.T
            ) * block.sd
        return by_term

    def loadings(self, columns: Ints) -> Floats:
        """The change of the given columns per unit of each term: (columns, terms)."""
        loadings = np.zeros((len(columns), self.terms))
        for span, block in self.spans():
            place = np.full(len(self.mean), -1)
            place[block.columns] = np.arange(len(block.columns))
            rows = np.flatnonzero(place[columns] >= 0)
            inside = place[columns[rows]]
            if block.modes is None:
                loadings[rows, span.start + inside] = block.sd[inside]
            else:
                loadings[rows, span] = block.modes[:, inside].T * block.sd
        return loadings * self.scale[columns, None]

    def column_sd(self) -> Floats:
        sd = np.zeros(len(self.mean))
        for block in self.blocks:
            if block.modes is None:
                sd[block.columns] = block.sd
            else:
                variance = np.einsum("t,tc,tc->c", block.sd**2, block.modes, block.modes)
                sd[block.columns] = np.sqrt(variance)
        return sd * self.scale


def balanced_scale(sd: Floats, groups: Ints) -> Floats:
    """A scale free of units under which 50 multipliers weigh as much as 100,000 cells."""
    return sd * np.sqrt(np.bincount(groups)[groups])


def terms_within(sd: Floats, tolerance: float) -> int:
    """The fewest leading terms that leave out at most `tolerance` of the variance (eq. 7)."""
    left_out = np.cumsum(sd[::-1] ** 2)[::-1]
    return int(np.sum(left_out > tolerance * left_out[:1]))


def principal_axes(rows: Floats) -> tuple[Floats, Floats]:
    """Non-zero singular values, (rank,), and right singular vectors, (rank, columns), by way of
    the smaller Gram matrix."""
    if rows.shape[0] >= rows.shape[1]:
        squares, vectors = _leading_eigenpairs(rows.T @ rows)
        return np.sqrt(squares), _with_fixed_signs(vectors.T.copy())
    # In parts, so that rows in single precision are multiplied in double.
    parts, gram = in_parts(rows.shape[1], 10_000), np.zeros((len(rows), len(rows)))
    for part in parts:
        columns = rows[:, part].astype(float, copy=False)
        gram += columns @ columns.T
    squares, vectors = _leading_eigenpairs(gram)
    axes = np.empty((len(squares), rows.shape[1]), rows.dtype)
    for part in parts:
        axes[:, part] = (vectors / np.sqrt(squares)).T @ rows[:, part]
    return np.sqrt(squares), _with_fixed_signs(axes)


def _leading_eigenpairs(symmetric: Floats) -> tuple[Floats, Floats]:
    values, vectors = np.linalg.eigh(symmetric)
    kept = np.flatnonzero(values > _RANK_TOLERANCE * values.max(initial=0.0))[::-1]
    return values[kept], vectors[:, kept]


def _with_fixed_signs(modes: Floats) -> Floats:
    """LAPACK builds differ in the signs they return; a seed should not."""
    for mode in modes:
        mode *= np.sign(mode[np.abs(mode).argmax()])
    return modes
