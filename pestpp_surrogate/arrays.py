"""The array types that every layer passes around, and small helpers for them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
ROUNDING_SLACK = 1e-3
"""Added to the diagonal of a correlation matrix before it is called indefinite. A smooth one that
was written as text, with four or five digits, misses by less."""
_MANY = 50_000
"""Parameters. Beyond them, each copy of an ensemble takes hundreds of MB."""


def precision_for(parameters: int) -> type[np.floating[Any]]:
    """Of the arrays that have a column for each parameter."""
    return np.float32 if parameters > _MANY else np.float64


def in_parts(count: int, size: int = 32) -> list[slice]:
    """Slices that bound the temporary copies, which matter at a million parameters."""
    return [slice(first, first + size) for first in range(0, count, size)]


def evenly(rows: Ints, most: int) -> Ints:
    """At most `most` of the rows, spread from first to last."""
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def root_of(correlation: Floats) -> Floats:
    """A Cholesky factor, with the least jitter that a singular matrix needs, or one that was
    rounded to as few as three digits."""
    for jitter in (0.0, 1e-9, 1e-6):
        try:
            return np.linalg.cholesky(correlation + jitter * np.eye(len(correlation)))
        except np.linalg.LinAlgError:
            continue
    return np.linalg.cholesky(correlation + ROUNDING_SLACK * np.eye(len(correlation)))


def column_sd(rows: Floats, ddof: int = 0) -> Floats:
    """Without NumPy's copy of the whole."""
    parts = in_parts(max(rows.shape[1], 1), 10_000)
    return np.concatenate([rows[:, part].std(axis=0, ddof=ddof, dtype=float) for part in parts])
