"""The latent directions in which realizations move, and the surrogate along them."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints, evenly, in_parts
from ...prior.expansion import principal_axes
from ...surrogate.blend import Blend, Linearize
from ...surrogate.guide.terms import GuideTerms
from ...surrogate.kind import Probe
from ..likelihood import Terms
from ..minimize import OwnSlopes
from ..problem import Draws, OwnBounds, Problem

_MOST_DIRECTIONS = 160
"""A prior with no more terms is searched whole. Data seldom inform even this many."""
_MOST_GUIDED_DIRECTIONS = 400
"""Where a guide gives the slopes of more directions than runs could."""
_LEAST_INFORMATION = 0.03
"""In noise sd per prior sd: along a weaker direction the data remove 0.1% of the variance."""
_OWN_INFORMATION, _MOST_OWN_SUMS = 2.0, 160
"""In the same units: along a weaker direction, a step on inexact slopes still converges."""
_MOST_SMOOTHER_RUNS, _MOST_SMOOTHER_DIRECTIONS = 150, 40
"""They matter where runs are few. Weaker terms of the data are left to the surrogate's slopes."""
_SLOPE_WIDTH = 0.6
"""In scores. Many parameters that cross a steep part of their marginal together act as its
mean slope."""


def informed_axes(
    problem: Problem, surrogate: Blend, start: Floats, data: Terms, others: list[Floats]
) -> Floats:
    """Orthonormal rows that span the slopes of the data terms, at two sets of recent runs so that
    the curvature counts too, and the rows of `others`. In every other direction the loss is at its
    least at the prior draw."""
    prior, runs = problem.prior, surrogate.runs
    if prior.terms <= _MOST_DIRECTIONS:
        return np.eye(prior.terms)[~prior.frozen]
    slope = _mean_slope(problem, prior.covariance.expand(start[:50]))
    recent = evenly(np.flatnonzero(runs.recent), 24)
    sets, most = (1, _MOST_GUIDED_DIRECTIONS) if surrogate.guide else (2, _MOST_DIRECTIONS)
    rows = np.empty((sets, len(data.matrix), prior.terms), surrogate.geometry.precision)
    for at, found in enumerate(rows):
        slopes = surrogate.slopes(runs.values[recent[at::sets]])
        slopes *= slope
        slopes = prior.covariance.pull_back(slopes)
        np.matmul(data.matrix.astype(slopes.dtype), slopes, out=found)
    del slopes, found
    rows[..., prior.frozen] = 0.0
    size, axes = principal_axes(rows.reshape(-1, prior.terms))
    axes = axes[: int(np.clip(np.sum(size > _LEAST_INFORMATION), 1, most))].copy()
    del rows
    for other in (rows for rows in others if len(rows)):
        other = other.astype(axes.dtype)
        other[:, prior.frozen] = 0.0
        other /= np.linalg.norm(other, axis=1, keepdims=True).clip(1e-30)
        other -= other @ axes.T @ axes
        size, found = principal_axes(other)
        axes = np.vstack([axes, found[: min(np.sum(size > 1e-3), _MOST_DIRECTIONS)]])
    return axes


def smoother_directions(problem: Problem, surrogate: Blend, data: Terms) -> Floats:
    """The directions in which an ensemble smoother would step: Z' (Z Z')^-1 Y, for the latent
    vectors Z and the leading data terms Y of the latest runs. They lie in the span of those runs,
    where the response of a linear model is known exactly."""
    rows = slice(-_MOST_SMOOTHER_RUNS, None)
    latent, signals = (
        problem.prior.latent(surrogate.runs.values[rows]),
        surrogate.eta[rows] @ data.matrix.T,
    )
    latent, signals = latent - latent.mean(axis=0), signals - signals.mean(axis=0)
    size, axes = principal_axes(signals)
    leading = signals @ axes[size > np.sqrt(len(signals))][:_MOST_SMOOTHER_DIRECTIONS].T
    latent = latent.astype(float, copy=False)
    # Corrected runs are nearly dependent, and the SVD in `lstsq` may then fail to converge.
    return leading.T @ np.linalg.pinv(latent @ latent.T, 1e-8, hermitian=True) @ latent


@dataclass(frozen=True)
class Subspace:
    """Realization i is at z = start_i + m axes, after its move m."""

    problem: Problem
    scores: Floats
    changes: Floats
    """The scores at the start, (realizations, parameters), and their change, (axes, parameters)."""
    bounds: OwnBounds | None
    along: list[Probe]
    served: Linearize
    """The surrogate of each realization, from its parameter values."""
    by_parameter: bool
    """Whether its slopes are by parameter, so that each normal-score transform can have its own."""
    guide: GuideTerms | None
    guide_slopes: Floats | float
    """Along the axes, at the recent runs: (terms, axes). All realizations start with these."""

    @classmethod
    def of(
        cls,
        problem: Problem,
        surrogate: Blend,
        draws: Draws,
        start: Floats,
        axes: Floats,
        *,
        anchored: bool,
    ) -> "Subspace":
        prior = problem.prior
        small = surrogate.geometry.precision
        scores, changes = (
            np.empty((len(rows), len(prior.groups)), small) for rows in (start, axes)
        )
        for part in in_parts(max(len(start), len(axes)), 64):
            scores[part] = prior.covariance.expand(start[part])
            changes[part] = prior.covariance.anomalies(axes[part])
        of_values = changes * _mean_slope(problem, scores[:50]) if prior.marginals else changes
        along, guide = surrogate.along(of_values), surrogate.guide
        by_parameter = bool(prior.marginals) and len(prior.groups) <= _MOST_DIRECTIONS
        directions = surrogate.along(np.eye(len(prior.groups))) if by_parameter else along
        served = surrogate.serve(draws.realizations, anchored, directions)
        return cls(
            problem,
            scores,
            changes,
            draws.bounds,
            along=along,
            served=served,
            by_parameter=by_parameter,
            guide=guide,
            guide_slopes=guide.usual_slopes @ of_values.T if guide else 0.0,
        )

    def eta_at(self, values: list[Floats]) -> Floats:
        """Of each realization's surrogate, at its row of parameter values."""
        every = np.arange(len(values))
        parts = in_parts(len(values), 16)
        return np.vstack([self.served(every[part], np.array(values[part]))[0] for part in parts])

    def model(self, rows: Ints, moves: Floats) -> tuple[Floats, Floats]:
        """Eta and the direct parameters, and their slopes along the axes."""
        prior, changes, direct = self.problem.prior, self.changes, self.problem.direct
        scores = self.scores[rows] + moves.astype(changes.dtype) @ changes
        slope = prior.slopes(scores, 0.01) if self.by_parameter or len(direct) else scores[:, :0]
        values = prior.from_scores(scores)
        held = values[:, direct]
        if not self.problem.holds_bounds:
            values = self.problem.held(values, self.bounds and self.bounds.take(rows))
        eta, jacobian = self.served(rows, values)
        if self.by_parameter:
            jacobian = jacobian * slope[:, None] @ changes.T
        jacobian += self.guide_slopes
        if len(direct):
            jacobian = np.concatenate(
                [jacobian, slope[:, direct, None] * changes.T[direct]], axis=1
            )
        return np.c_[eta, held], jacobian

    def own_slopes(self, data: Terms) -> OwnSlopes | None:
        """A realization gets its own slopes of the guide only for the sums of the data terms that
        are most sensitive. The ensemble's slopes serve for the rest."""
        if (guide := self.guide) is None:
            return None
        prior, changes = self.problem.prior, self.changes
        size, sums = principal_axes((data.matrix @ self.guide_slopes).T)
        sums = sums[: int(np.clip(np.sum(size > _OWN_INFORMATION), 1, _MOST_OWN_SUMS))]
        to_eta, sums = np.linalg.lstsq(data.matrix, sums.T)[0], sums @ data.matrix
        usual = sums @ self.guide_slopes

        def added(row: int, move: Floats) -> Floats:
            scores = self.scores[[row]] + move.astype(changes.dtype) @ changes
            slope = prior.slopes(scores, _SLOPE_WIDTH).astype(np.float32)
            found = guide.slopes(prior.bounded(prior.from_scores(scores))[0], sums)
            return to_eta @ (found * slope @ changes.T - usual)

        return added


def _mean_slope(problem: Problem, scores: Floats) -> Floats | float:
    prior = problem.prior
    return prior.slopes(scores, _SLOPE_WIDTH).mean(axis=0) if prior.marginals else 1.0
