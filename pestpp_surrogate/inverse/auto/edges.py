"""Keeps a minimization out of the region where the model fails, when the data pull into it.

The region's edge is replaced by tangent planes (Kelley's cutting planes), each a stiff inequality
on the latent vector: normal . z >= level. As with a bound (limits.py), each realization has a level
of its own, so that none pile up there.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints
from ..failures import FailureMap
from ..likelihood import Terms
from ..limits import Limited, chances
from ..minimize import Loss
from ..problem import Problem

_STIFFNESS = 1e4
"""Per prior sd. It must outweigh the sharpest data."""
_MARGIN = 1e-3
"""In prior sd, so that rounding leaves no realization beyond the edge."""
_BISECTIONS = 20


@dataclass(frozen=True)
class Edge:
    normal: Floats
    """Of unit length, and pointing to safety: (terms,)."""
    levels: dict[int, float]
    """By realization."""


def edge_for(
    problem: Problem, failures: FailureMap, ended: Floats, realizations: Ints, latent: Floats
) -> Edge | None:
    """None if no row of `latent`, (realizations, terms), would fail. `ended` holds the values of
    the runs that ended well: (runs, parameters)."""
    prior, values = problem.prior, problem.prior.values(latent)
    failing, safe = values[failures.would_fail(values)], ended[~failures.would_fail(ended)]
    if not (len(failing) and len(safe)):
        return None
    touching = _on_the_edge(failures, failing[[failures.log_odds(failing).argmin()]], safe)
    slopes = failures.slopes(touching) * prior.slopes(prior.scores(touching), 0.01)
    normal = prior.covariance.pull_back(slopes)[0] * ~prior.frozen
    if not normal.any():
        return None
    normal /= np.linalg.norm(normal)
    level, along = prior.latent(touching)[0] @ normal, latent @ normal
    proven = max((prior.latent(safe) @ normal).min(), level)
    # The real edge may lie anywhere beyond the last good run, and not all should bet on one place.
    bet, chance = chances(problem, realizations, 2).T
    free = Limited(np.zeros(1, int), along.mean(keepdims=True), along.std(keepdims=True) + 1e-9)
    levels = free.inside(level + bet * (proven - level), -1, chance) + _MARGIN
    return Edge(normal, dict(zip(realizations.tolist(), levels.tolist(), strict=True)))


def _on_the_edge(failures: FailureMap, unsafe: Floats, runs: Floats) -> Floats:
    """Between a row that would fail and the nearest of the safe `runs`."""
    distances = np.linalg.norm(failures.features(runs) - failures.features(unsafe), axis=1)
    safe = runs[[distances.argmin()]]
    for _ in range(_BISECTIONS):
        middle = (safe + unsafe) / 2
        safe, unsafe = (safe, middle) if failures.would_fail(middle)[0] else (middle, unsafe)
    return safe


def normals_of(edges: tuple[Edge, ...], terms: int) -> Floats:
    """(edges, terms)."""
    return np.array([edge.normal for edge in edges]).reshape(len(edges), terms)


def within(
    edges: tuple[Edge, ...], loss: Loss, realizations: Ints, start: Floats, axes: Floats
) -> Loss:
    """The loss of moves from `start`, (realizations, terms), along `axes`, (directions, terms),
    with a further element of x for each edge."""
    if not edges:
        return loss
    normals = normals_of(edges, axes.shape[1])
    at, slopes = start @ normals.T, normals @ axes.T

    def model(rows: Ints, moves: Floats) -> tuple[Floats, Floats]:
        x, jacobian = loss.model(rows, moves)
        own = np.broadcast_to(slopes, (len(rows), *slopes.shape))
        return np.c_[x, at[rows] + moves @ slopes.T], np.concatenate([jacobian, own], axis=1)

    lower = _STIFFNESS * np.array([[edge.levels[n] for edge in edges] for n in realizations])
    terms = Terms(_STIFFNESS * np.eye(len(edges)), lower, lower + np.inf)
    return replace(loss, model=model, terms=loss.terms.joined(terms))
