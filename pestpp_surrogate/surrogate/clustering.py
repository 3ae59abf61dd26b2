"""Groups the outputs that vary alike from run to run, by the method of Ward (1963)."""

import numpy as np
from scipy.cluster import hierarchy

from ..arrays import Floats, Ints
from ..prior.expansion import principal_axes

_MOST_LINKED = 1000
"""Outputs that the clustering sees, since it is quadratic."""


def cluster(columns: Ints, errors: Floats, patches: int) -> list[Ints]:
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
