"""Reads the kriging factors of pilot points, as pyEMU and pypestutils write them. Their own readers
give only the interpolated values."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Floats
from ..text import decode, read_bytes

_CODE_BYTES = 20


@dataclass(frozen=True)
class KrigingFactors:
    weights: csr_array
    """(cells, pilot points)."""
    is_log: bool | None
    """None if the file does not say."""


def read_factors(path: Path) -> KrigingFactors:
    data = read_bytes(path)
    if data[:3] != b"2dk":
        lines = decode(data).split("\n")
        points, cells = int(lines[3]), math.prod(map(int, lines[2].split()))
        values = np.array(" ".join(lines[4 + points :]).split(), float)
        return KrigingFactors(_weights(values, values, 2, (cells, points)), bool(values[1]))
    if b"\n" in data[:_CODE_BYTES]:
        values = whole = np.array(decode(data).split()[1:], float)
    else:
        whole, values = (np.frombuffer(data, kind, offset=_CODE_BYTES) for kind in ("<i4", "<f4"))
    return KrigingFactors(_weights(whole[2:], values[2:], 1, (int(whole[1]), int(whole[0]))), None)


def _weights(whole: np.ndarray, values: Floats, count_at: int, shape: tuple[int, int]) -> csr_array:
    """Each record holds its cell, its count, the mean, and pairs of a point and a weight."""
    starts, at = [], 0
    while at < len(whole):
        starts.append(at)
        at += count_at + 2 + 2 * int(whole[at + count_at])
    first = np.array(starts, int)
    counts = whole[first + count_at].astype(int)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    pairs = np.repeat(first + count_at + 2, counts) + 2 * within
    places = np.repeat(whole[first], counts).astype(int) - 1, whole[pairs].astype(int) - 1
    return csr_array((values[pairs + 1].astype(float), places), shape)
