"""Randomized minimization (eq. 24): each member minimizes its own loss, all in one batch.

L_i(xi) = data terms of NN(xi; theta_i)  +  parameter terms of xi  +  |xi - beta_i|^2 / 2
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..arrays import Floats, Ints, Mask
from ..surrogate.emulator import Directions, Emulator, Linearization
from ..surrogate.expansion import principal_axes
from ..surrogate.newton import newton_step
from .likelihood import Terms

_MOST_FREE_TERMS = 1500
_JACOBIAN_ENTRIES = 2_500_000
_TOLERANCE = 0.02
"""A member has converged once a full step promises less than this fall in its loss (or 1%)."""


@dataclass(frozen=True)
class Minima:
    latent: Floats
    converged: Mask


def free_directions(emulator: Emulator, frozen: Mask, direct: Terms) -> Directions:
    """All latent terms, or, where there are very many, those that the loss can respond to.
    In every other direction a member keeps its prior value."""
    if len(frozen) <= _MOST_FREE_TERMS:
        return Directions(np.eye(len(frozen))[~frozen] if frozen.any() else None)
    rows = np.vstack([emulator.sensitive_directions(), direct.matrix])
    rows *= ~frozen
    rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
    size, axes = principal_axes(rows)
    return Directions(axes[size > 1e-4 * size[0]])


def minimize(
    emulator: Emulator,
    members: Ints,
    anchors: Floats,
    data: Terms,
    direct: Terms,
    directions: Directions,
    *,
    start: Floats | None = None,
    steps: int = 30,
) -> Minima:
    """`members` says which of the emulator's members serves each row; `direct` is a loss on xi.

    Members with a `start` are near their minimum already. The prior then pulls them only in the
    directions that the data inform: elsewhere a move would cost fit and gain nothing.
    """
    origin = anchors if start is None else start
    batch_of = emulator.localize(origin, members, directions)
    pull = directions.coordinates(anchors - origin)
    direct = direct.shifted(origin)
    linear = directions.coordinates(direct.matrix)
    matrix = scipy.linalg.block_diag(data.matrix, np.eye(len(linear)))
    terms = Terms(matrix, np.c_[data.lower, direct.lower], np.c_[data.upper, direct.upper])
    size = max(_JACOBIAN_ENTRIES // (matrix.shape[1] * max(pull.shape[1], matrix.shape[1])), 1)

    def solve(rows: Ints, guess: Floats) -> list[Floats]:
        found = [
            _descend(batch_of(part), linear, terms.take(part), pull[part], guess, steps)
            for part in np.array_split(rows, -(-len(rows) // size))
        ]
        return [np.concatenate(parts) for parts in zip(*found, strict=True)]

    moves, loss, converged = solve(np.arange(len(origin)), np.zeros(pull.shape[1]))
    # A long first step can end in a false minimum, far from any run. Try where the others went.
    lengths = np.sum(moves**2, axis=1)
    astray = np.flatnonzero(lengths > 2 * np.median(lengths) + 10)
    if start is None and len(astray):
        again, new_loss, settled = solve(astray, np.median(moves, axis=0))
        better = new_loss < loss[astray]
        moves[astray[better]], converged[astray[better]] = again[better], settled[better]
    return Minima(origin + directions.displacement(moves), converged.astype(bool))


def _descend(
    linearize: Linearization, linear: Floats, terms: Terms, pull: Floats, guess: Floats, steps: int
) -> tuple[Floats, Floats, Mask]:
    """Levenberg-Marquardt, with a damping for each member: the moves, losses and convergence."""

    def evaluate(move: Floats) -> tuple[Floats, Floats]:
        eta, jacobian = linearize(move)
        return terms.residuals(np.c_[eta.numpy(), move @ linear.T]), np.asarray(jacobian)

    def loss(residuals: Floats, move: Floats) -> Floats:
        return (np.sum(residuals**2, axis=1) + np.sum((move - pull) ** 2, axis=1)) / 2

    move, damping = np.tile(guess, (len(pull), 1)), np.zeros(len(pull))
    residuals, jacobian = evaluate(move)
    if pull.any():
        idle = np.zeros((len(pull), terms.matrix.shape[1]))
        hessian = terms.hessian(residuals)
        pull = pull - newton_step(jacobian, linear, hessian, idle, pull, damping).numpy()
    current = loss(residuals, move)
    converged = np.zeros(len(pull), bool)
    for _ in range(steps):
        slope, hessian = residuals @ terms.matrix, terms.hessian(residuals)
        step = newton_step(jacobian, linear, hessian, slope, pull - move, damping).numpy()
        trial_residuals, trial_jacobian = evaluate(move + step)
        trial = loss(trial_residuals, move + step)
        better = (trial <= current) & ~converged
        converged |= np.abs(current - trial) < np.maximum(_TOLERANCE, 0.01 * current) / (
            1 + damping
        )
        move[better] += step[better]
        residuals[better], current[better] = trial_residuals[better], trial[better]
        if not better.all():
            trial_jacobian = np.where(better[:, None, None], trial_jacobian, jacobian)
        jacobian = trial_jacobian
        damping = np.where(better, damping / 4, 8 * damping + 1)
        if converged.all():
            break
    return move, current, converged
