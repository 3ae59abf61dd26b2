"""The kernel regression as format 1 had it. It must never change."""

import numpy as np

from ...arrays import Floats
from ..tree import Tree


def covariance(kernel: Tree, inner: Floats, left: Floats, right: Floats) -> Floats:
    """From inner products, and the squared lengths of their left and right vectors."""
    squares = (left[:, None] + right - 2 * inner).clip(0)
    return inner + kernel["amplitude"] / np.sqrt(1 + squares / kernel["length"] ** 2) + 10.0


def inverse_of(kernel: Tree, gram: Floats, signals: Floats | None) -> Floats:
    """K^-1. Runs whose `signals`, in units of the noise, are outliers get a larger nugget."""
    matrix = covariance(kernel, gram, gram.diagonal(), gram.diagonal())
    matrix += max(kernel["nugget"], 1e-13 * matrix.trace()) * np.eye(len(matrix))
    inverse = np.linalg.inv(matrix)
    if signals is None:
        return inverse
    precision = inverse.diagonal()
    errors = np.linalg.norm(inverse @ signals, axis=1) / precision
    standardized = errors * np.sqrt(precision)
    excess = standardized / max(5 * np.median(standardized), 1e-300)
    extra = np.where((excess > 1) & (errors > 5), 4 * (excess**2 - 1) / precision, 0.0)
    return np.linalg.inv(matrix + np.diag(extra))
