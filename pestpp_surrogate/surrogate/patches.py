"""Splits the outputs into patches that respond to the same parameters, each with its own KL terms.

Outputs that a first fit gets wrong in the same runs, like the heads of one well, belong together.
"""

import numpy as np
from scipy.cluster import hierarchy

from ..arrays import Floats, Ints, column_sd
from ..prior.expansion import Block, Expansion, principal_axes, terms_within
from .features import FEW_PARAMETERS

_MOST_DATA_PATCHES, _MOST_DATA_TERMS = 16, 256
"""Of the weighted outputs. More patches gave no less held-out error; the terms bound the work."""
_MOST_FORECAST_PATCHES, _MOST_FORECAST_TERMS = 8, 96
"""Of the others, which are only predicted."""
_MOST_ENTRIES = 50_000_000
"""Of the features of all data patches together: a few hundred MB."""
_MOST_LINKED = 1000
"""Outputs that the clustering sees, since it is quadratic."""
_NEGLIGIBLE_SD = 0.1
"""In units of the noise: a term that varies less than this cannot inform the parameters."""


def patched_basis(outputs: Floats, errors: Floats, noise_sd: Floats, features: int) -> Expansion:
    """One block per patch. `noise_sd` is NaN for unweighted outputs, whose patches are apart."""
    affordable = max(_MOST_ENTRIES // (features * len(outputs)), 1)
    affordable = affordable if features > FEW_PARAMETERS else 1
    mean, spread = outputs.mean(axis=0), column_sd(outputs)
    weighted = np.isfinite(noise_sd)
    varying = spread > 1e-12 * np.abs(mean)
    scale = np.where(weighted, noise_sd, np.where(varying, spread, 1.0))

    def blocks(columns: Ints, patches: int) -> list[Block]:
        return [
            Block.from_anomalies(patch, (outputs[:, patch] - mean[patch]) / scale[patch])
            for patch in _cluster(columns, errors, patches)
        ]

    patches = min(_MOST_DATA_PATCHES, affordable)
    while True:
        data = blocks(np.flatnonzero(weighted & varying), patches)
        floor = max(_sd_of_rank(data, _MOST_DATA_TERMS), _NEGLIGIBLE_SD)
        # Patches repeat terms that they share. Where that crowds out a signal, use fewer.
        if floor < 1 or patches == 1:
            break
        patches //= 2
    kept = [block.first(max(int(np.sum(block.sd > floor)), 1)) for block in data]
    forecasts = blocks(np.flatnonzero(~weighted & varying), min(_MOST_FORECAST_PATCHES, affordable))
    floor = _sd_of_rank(forecasts, _MOST_FORECAST_TERMS)
    for block in forecasts:
        kept.append(
            block.first(int(np.clip(np.sum(block.sd > floor), 1, terms_within(block.sd, 1e-6))))
        )
    return Expansion(mean, scale, kept)


def _sd_of_rank(blocks: list[Block], rank: int) -> float:
    sizes = sorted((float(sd) for block in blocks for sd in block.sd), reverse=True)
    return sizes[rank] if rank < len(sizes) else 0.0


def _cluster(columns: Ints, errors: Floats, patches: int) -> list[Ints]:
    if len(columns) < 2:
        return [columns] if len(columns) else []
    points = errors[:, columns].T
    points /= np.linalg.norm(points, axis=1, keepdims=True).clip(1e-300)
    axes = principal_axes(points)[1][:64]
    points = points @ axes.T
    # Linkage is quadratic, so it sees a sample; the rest join the nearest centre.
    sample = points[:: -(-len(points) // _MOST_LINKED)]
    if sample.size == 0:
        return [columns]
    labels = hierarchy.fcluster(hierarchy.linkage(sample, "ward"), patches, "maxclust")
    centres = np.array([sample[labels == label].mean(axis=0) for label in np.unique(labels)])
    nearest = np.argmin((centres**2).sum(axis=1) - 2 * points @ centres.T, axis=1)
    return [columns[nearest == label] for label in np.unique(nearest)]
