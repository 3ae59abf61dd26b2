"""Two ways to solve with I + S S', for sparse S of (observations, patterns). Both use the Woodbury
identity, and give the same result."""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from ...arrays import Floats, Ints, Mask

_MANY_PATTERNS, _LONGEST_DENSE = 1000, 600
"""With more patterns, dense blocks are several times faster, unless a record is longer than
this."""


class SparseSolver:
    """Factors I + S'S, which suits long records."""

    def __init__(self, patterns: scipy.sparse.csr_array) -> None:
        self._patterns = patterns
        precision = (patterns.T @ patterns + scipy.sparse.eye_array(patterns.shape[1])).tocsc()
        self._factor = scipy.sparse.linalg.splu(
            precision, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        self.log_determinant = float(np.log(np.abs(self._factor.U.diagonal())).sum())

    def amplitudes(self, residuals: Floats) -> Floats:
        return self._factor.solve(self._patterns.T @ residuals)

    def solve(self, residuals: Floats) -> Floats:
        return residuals - self._patterns @ self.amplitudes(residuals)


class BlockSolver:
    """Inverts a dense block for each site, and then adds the patterns that sites share."""

    def __init__(self, patterns: scipy.sparse.csr_array, is_shared: Mask, blocks: Ints) -> None:
        self._patterns, own = patterns, patterns[:, ~is_shared]
        self._shared = patterns[
            :, is_shared & (np.bincount(patterns.indices, minlength=len(is_shared)) > 0)
        ]
        order, sizes = np.argsort(blocks, kind="stable"), np.bincount(blocks)
        product = (own @ own.T).tocsr()
        self._blocks, self.log_determinant = [], 0.0
        for size in np.unique(sizes):
            rows = order[sizes[blocks[order]] == size].reshape(-1, size)
            entries = product[rows.ravel()][:, rows.ravel()].tocoo()
            dense = np.tile(np.eye(size), (len(rows), 1, 1))
            dense[entries.row // size, entries.row % size, entries.col % size] += entries.data
            self._blocks.append((rows, np.linalg.inv(dense)))
            self.log_determinant += float(np.linalg.slogdet(dense)[1].sum())
        precision = self._shared.T @ self._by_block(self._shared.toarray())
        precision[np.diag_indices_from(precision)] += 1 + 1e-14 * precision.trace()
        self._factor = scipy.linalg.cho_factor(precision, check_finite=False)
        self.log_determinant += 2 * float(np.log(self._factor[0].diagonal()).sum())

    def amplitudes(self, residuals: Floats) -> Floats:
        return self._patterns.T @ self.solve(residuals)

    def solve(self, residuals: Floats) -> Floats:
        solved = self._by_block(residuals)
        if not self._shared.shape[1]:
            return solved
        shared = scipy.linalg.cho_solve(self._factor, self._shared.T @ solved, check_finite=False)
        return solved - self._by_block(self._shared @ shared)

    def _by_block(self, columns: Floats) -> Floats:
        solved = np.empty(columns.shape)
        for rows, inverses in self._blocks:
            solved[rows] = inverses @ columns[rows]
        return solved


def solver_for(patterns: scipy.sparse.csr_array, is_shared: Mask) -> SparseSolver | BlockSolver:
    """`is_shared` marks the patterns that reach more than one site."""
    if patterns.shape[1] > _MANY_PATTERNS:
        own = patterns[:, ~is_shared]
        links = scipy.sparse.block_array([[None, own], [own.T, None]])
        labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
        blocks = np.unique(labels[: own.shape[0]], return_inverse=True)[1]
        if np.bincount(blocks).max() <= _LONGEST_DENSE:
            return BlockSolver(patterns, is_shared, blocks)
    return SparseSolver(patterns)
