"""Randomized maximum likelihood (eq. 24; Oliver and others, 1996) by Levenberg-Marquardt.
Realization i finds the move m with the least

    L_i(m) = |r_i(m)|^2 / 2  +  |m - pull_i|^2 / 2  +  damping_i m' D m / 2.

r_i are its residuals on the surrogate, `pull_i` is the move to its prior draw, and the last term,
if there is one, is the misfit that the surrogate's own error is expected to add.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..arrays import Floats, Ints, Mask
from ..cores import in_parallel
from .likelihood import Terms

Model = Callable[[Ints, Floats], tuple[Floats, Floats]]
"""From realizations, by position, and their moves to the x of `Terms` and d x / d move."""
OwnSlopes = Callable[[int, Floats], Floats]
"""For a model whose slopes are dear, and so start as those of the whole ensemble: from one
realization and its move to what its own add to them, in the leading elements of x."""

_JACOBIAN_ENTRIES = 1_500_000
"""Of one batch of realizations, so that it stays near the processor's cache."""
_TOLERANCE = 0.02
"""A realization has converged once a full step changes its loss by less than this, or than 1%.
The loss itself varies by chance by at least 0.7."""
_MOST_SOLVES = 4
"""For one step. The set of broken inequalities has nearly always settled by then."""
_LEAST_GAIN_RATIO = 0.5
"""The fall of the loss over the one that was foreseen, below which dear slopes are renewed."""
_MOST_STEPS = 30
"""Gauss-Newton needs under ten on a smooth loss; the rest are for refused steps."""
_LAST_STEPS = 10
"""One that uses all its steps has converged too, if these gained less than the loss's sd."""


@dataclass(frozen=True)
class Minima:
    moves: Floats
    """(realizations, directions)."""
    x: Floats
    """(realizations, columns of the terms' matrix)."""
    loss: Floats
    converged: Mask


@dataclass(frozen=True)
class Loss:
    model: Model
    terms: Terms
    pull: Floats
    """(realizations, directions)."""
    step_error: Floats | None = None
    """D: (directions, directions)."""
    damping: Floats | None = None
    own_slopes: OwnSlopes | None = None

    def penalty(self, row: int) -> Floats | None:
        if self.step_error is None or self.damping is None:
            return None
        return self.damping[row] * self.step_error


def minimize(loss: Loss, first: Floats | None = None, origin: Floats | None = None) -> Minima:
    """From the `first` moves, or none. A long step can end in a false minimum, far from any run,
    and a short one on a plateau. So a realization also tries a start where the others ended, if it
    goes much further or fits much worse than they do, or if its loss is about as low there already.
    `origin` is where each one's move is measured from."""
    every = np.arange(len(loss.pull))
    first = np.zeros(loss.pull.shape) if first is None else first
    found = _in_batches(loss, every, first, _MOST_STEPS)
    lengths = np.sum(found.moves**2, axis=1)
    # The margins keep the chi-square scatter of a few terms from counting as outliers.
    is_outlier = lengths > 2 * np.median(lengths) + 10
    if origin is None:
        restarts = np.median(found.moves, axis=0) + np.zeros(loss.pull.shape)
    else:
        is_typical = found.loss <= 5 * np.quantile(found.loss, 0.1) + 20
        restarts = np.median((origin + found.moves)[is_typical], axis=0) - origin
        is_outlier |= ~is_typical | (_in_batches(loss, every, restarts, 0).loss < found.loss + 5)
    if len(outliers := np.flatnonzero(is_outlier)):
        again = _in_batches(loss, outliers, restarts, _MOST_STEPS)
        better = again.loss < found.loss[outliers]
        for whole, part in zip(vars(found).values(), vars(again).values(), strict=True):
            whole[outliers[better]] = part[better]
    return found


def _in_batches(loss: Loss, rows: Ints, first: Floats, most_steps: int) -> Minima:
    size = max(_JACOBIAN_ENTRIES // max(loss.terms.matrix.shape[1] * first.shape[1], 1), 1)
    batches = np.array_split(rows, min(max(-(-len(rows) // size), 2), len(rows)))
    found = in_parallel(lambda batch: _descend(loss, batch, first[batch], most_steps), batches)
    return Minima(*map(np.concatenate, zip(*(vars(part).values() for part in found), strict=True)))


def _descend(loss: Loss, rows: Ints, moves: Floats, most_steps: int) -> Minima:
    def total(at: Ints, moves: Floats, x: Floats) -> Floats:
        residuals = loss.terms.residuals(rows[at], x)
        found = np.sum(residuals**2, axis=1) + np.sum((moves - loss.pull[rows[at]]) ** 2, axis=1)
        if loss.step_error is not None and loss.damping is not None:
            found += loss.damping[rows[at]] * np.sum(moves @ loss.step_error * moves, axis=1)
        return found / 2

    def evaluate(at: Ints, moves: Floats) -> tuple[Floats, Floats, Floats]:
        x, jacobian = loss.model(rows[at], moves)
        return x, jacobian, total(at, moves, x)

    active = np.arange(len(rows))
    state = evaluate(active, moves)
    x, jacobian, current = state
    marquardt, converged = np.zeros(len(rows)), np.zeros(len(rows), bool)
    own: list[Floats | float] = [0.0] * len(rows)
    is_exact = np.full(len(rows), loss.own_slopes is None)
    earlier = current.copy()
    for count in range(most_steps):
        earlier = current.copy() if count == most_steps - _LAST_STEPS else earlier
        slopes = [jacobian[i] + own[i] for i in active.tolist()]
        steps = np.array(
            [
                _step(loss, rows[i], moves[i], x[i], own_slopes, marquardt[i])
                for i, own_slopes in zip(active.tolist(), slopes, strict=True)
            ]
        )
        tried = moves[active] + steps
        trial = evaluate(active, tried)
        fall, was_exact = current[active] - trial[2], is_exact[active]
        enough = np.maximum(_TOLERANCE, 0.01 * current[active]) / (1 + marquardt[active])
        is_stale = np.zeros(len(active), bool)
        if loss.own_slopes:
            foreseen = current[active] - total(active, tried, x[active] + np.matvec(slopes, steps))
            is_stale = (fall < _LEAST_GAIN_RATIO * foreseen) & (foreseen > enough) & ~was_exact
            is_exact[active] &= fall < 0
        better, converged[active] = fall >= 0, (np.abs(fall) < enough) & ~is_stale
        moves[active[better]] = tried[better]
        for whole, part in zip(state, trial, strict=True):
            whole[active[better]] = part[better]
        raised = np.where(is_stale, marquardt[active], 8 * marquardt[active] + 1)
        marquardt[active] = np.where(better, marquardt[active] / 4, raised)
        for i in active[is_stale].tolist():
            assert loss.own_slopes is not None
            added, is_exact[i] = loss.own_slopes(rows[i], moves[i]), True
            own[i] = np.pad(added, ((0, x.shape[1] - len(added)), (0, 0)))
        if not len(active := np.flatnonzero(~converged)):
            break
    # At a kink no step is ever small enough for the tolerance, yet the loss has stopped falling.
    return Minima(moves, x, current, converged | (earlier - current < np.sqrt(current)))


def _step(
    loss: Loss, row: int, move: Floats, x: Floats, jacobian: Floats, marquardt: float
) -> Floats:
    """s = -(A'A + (1 + lambda) I + P)^-1 (A'r + m - pull + P m), with A = d r / d m and P =
    damping D, and lambda is that of Marquardt.

    r holds the equalities, and the inequalities that are broken after the step. Those are found by
    solving again, since a step that ignored a stiff one would be refused.
    """
    terms = loss.terms
    values, slopes = terms.matrix @ x, terms.matrix @ jacobian
    lower, upper, equal = terms.lower[row], terms.upper[row], terms.is_equality
    hessian = slopes[equal].T @ slopes[equal]
    gradient = (values - lower)[equal] @ slopes[equal] + move - loss.pull[row]
    if (penalty := loss.penalty(row)) is not None:
        hessian += penalty
        gradient += penalty @ move
    step, broken = 0 * move, ~equal & ((values < lower) | (values > upper))
    limits = values.clip(lower, upper)
    for _ in range(_MOST_SOLVES):
        matrix = hessian + slopes[broken].T @ slopes[broken] if broken.any() else hessian.copy()
        # The last term keeps the identity from being lost in the rounding of a very stiff problem.
        matrix[np.diag_indices_from(matrix)] += 1 + marquardt + 1e-14 * matrix.trace()
        root = scipy.linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
        step = -scipy.linalg.cho_solve(root, gradient + (values - limits)[broken] @ slopes[broken])
        after = values + slopes @ step
        now = ~equal & ((after < lower) | (after > upper))
        if np.array_equal(now, broken):
            break
        broken, limits = now, after.clip(lower, upper)
    return step
