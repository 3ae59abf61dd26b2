"""The prior as the inversion sees it: a map from independent standard normals to parameter values.

    scores = mean + A z,    z ~ N(0, I)          (an expansion, or a completed ensemble)
    values = Q(scores), held within the bounds    (Q is the identity for a Gaussian prior)

Values are transformed as the control file says: log10 for a log parameter.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.special

from ..arrays import Floats, Ints, Mask, in_parts, precision_for
from .completion import FEWEST_REALIZATIONS, Completed, Completion, complete
from .expansion import Block, Expansion, balanced_scale
from .marginals import Marginal, fit_marginals

MOST_COMPLETED = 300_000
"""Parameters. Completion takes about a millisecond and 10 kB for each."""


@dataclass(frozen=True)
class LatentPrior:
    covariance: Expansion | Completed
    groups: Ints
    lower: Floats
    upper: Floats
    fixed: Floats
    """The last columns may be fixed parameters that differ between realizations. They are never
    adjusted, and take only the combinations in these rows, if there are any."""
    marginals: list[Marginal] = field(default_factory=list)
    fields: list[tuple[Ints, Floats]] = field(default_factory=list)
    """Sets of columns that have places, with their coordinates in ranges."""

    @property
    def terms(self) -> int:
        return self.covariance.terms

    @property
    def adjustable(self) -> int:
        """How many of the columns, from the first."""
        return len(self.groups) - self.fixed.shape[1]

    @cached_property
    def frozen(self) -> Mask:
        """The terms of the fixed parameters."""
        probe = np.random.default_rng(0).random((1, len(self.groups)))
        probe[:, : self.adjustable] = 0.0
        return self.covariance.pull_back(probe)[0] != 0

    @cached_property
    def sd(self) -> Floats:
        """Of each column's values."""
        sd = self.covariance.column_sd().copy()
        for marginal in self.marginals:
            sd[marginal.columns] *= marginal.sd
        return sd

    def values(self, latent: Floats) -> Floats:
        """From (rows, terms) to (rows, parameters)."""
        return self.bounded(self.unbounded(latent))

    def unbounded(self, latent: Floats) -> Floats:
        return self.from_scores(self.covariance.expand(latent))

    def latent(self, values: Floats) -> Floats:
        """The latent vectors whose values lie nearest: (rows, parameters) to (rows, terms)."""
        latent = np.empty((len(values), self.terms), precision_for(self.terms))
        for part in in_parts(len(values)):
            latent[part] = self.covariance.project(self.scores(values[part]))
        return latent

    def scores(self, values: Floats) -> Floats:
        scores = values.astype(float)
        for marginal in self.marginals:
            scores[:, marginal.columns] = marginal.scores(scores[:, marginal.columns])
        return scores

    @cached_property
    def centre(self) -> Floats:
        """The mean latent vector of draws that are held within the bounds: (terms,). It is not zero
        for a parameter that starts near one."""
        mean, sd = self.covariance.mean, self.sd.clip(1e-300)
        if self.marginals or not isinstance(self.covariance, Expansion):
            return np.zeros(self.terms)
        rooms = np.array([mean - self.lower, self.upper - mean]).clip(-40 * sd, 40 * sd) / sd
        beyond = np.exp(-(rooms**2) / 2) / np.sqrt(2 * np.pi) - rooms * scipy.special.ndtr(-rooms)
        return self.covariance.project((mean + sd * (beyond[0] - beyond[1]))[None])[0]

    def from_scores(self, scores: Floats) -> Floats:
        """In place."""
        for marginal in self.marginals:
            scores[:, marginal.columns] = marginal.values(scores[:, marginal.columns])
        return scores

    def bounded(self, values: Floats) -> Floats:
        """In place: within the bounds, and with the nearest supplied row of the fixed columns."""
        np.clip(values, self.lower, self.upper, out=values)
        if self.fixed.size:
            spread = self.fixed.std(axis=0).clip(1e-300)
            for row in values[:, self.adjustable :]:
                row[:] = self.fixed[np.sum(((self.fixed - row) / spread) ** 2, axis=1).argmin()]
        return values

    def slopes(self, scores: Floats, width: float) -> Floats:
        """d value / d score, averaged over `width` to either side, without the bounds."""
        slopes = np.ones(scores.shape)
        for marginal in self.marginals:
            slopes[:, marginal.columns] = marginal.slopes(scores[:, marginal.columns], width)
        return slopes

    def linearized(self) -> tuple[Floats, Floats]:
        """The mean of the values, and their sd over that of the scores."""
        mean, slope = self.covariance.mean.copy(), np.ones(len(self.groups))
        for marginal in self.marginals:
            mean[marginal.columns] = marginal.mean + marginal.sd * mean[marginal.columns]
            slope[marginal.columns] = marginal.sd
        return mean, slope

    def draw(self, rng: np.random.Generator) -> Floats:
        """One latent vector, as a row."""
        latent = rng.standard_normal((1, self.terms))
        if self.fixed.size:
            values = self.covariance.mean[None].copy()
            values[0, self.adjustable :] = rng.choice(self.fixed)
            latent[:, self.frozen] = self.covariance.project(values)[:, self.frozen]
        return latent

    def drawn_values(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws of the prior, (count, parameters)."""
        return self.values(np.vstack([self.draw(rng) for _ in range(count)]))


def from_gaussian(
    mean: Floats,
    sd: Floats,
    correlated: list[tuple[Ints, Floats]],
    groups: Ints,
    bounds: tuple[Floats, Floats],
    *,
    fixed: int = 0,
    coordinates: Floats | None = None,
) -> LatentPrior:
    """`correlated` holds sets of columns with their correlation matrix. The last `fixed` columns
    are drawn, but never adjusted."""
    scale = balanced_scale(np.where(sd > 0, sd, 1.0), groups)
    relative = sd / scale
    blocks, alone = [], sd > 0
    for columns, correlation in correlated:
        covariance = correlation * np.outer(relative[columns], relative[columns])
        for side in (columns < len(sd) - fixed, columns >= len(sd) - fixed):
            if side.any():
                blocks.append(Block.from_covariance(columns[side], covariance[np.ix_(side, side)]))
        alone[columns] = False
    if alone.any():
        blocks.append(Block(np.flatnonzero(alone), relative[alone]))
    fields = [] if coordinates is None else _placed(alone, groups, coordinates)
    return LatentPrior(
        Expansion(mean, scale, blocks), groups, *bounds, np.zeros((0, fixed)), [], fields
    )


def from_ensemble(
    samples: Floats,
    groups: Ints,
    bounds: tuple[Floats, Floats],
    *,
    fixed: int = 0,
    coordinates: Floats | None = None,
    completed: bool = False,
    transformed: bool = False,
) -> tuple[LatentPrior, Completion | None]:
    """`samples`, (realizations, parameters), is overwritten; its last `fixed` columns are fixed
    parameters. `coordinates` is (parameters, dimensions)."""
    count = len(groups) - fixed
    combinations = np.unique(samples[:, count:], axis=0) if fixed else np.zeros((0, 0))
    coordinates = np.zeros((len(groups), 0)) if coordinates is None else coordinates
    marginals = []
    if transformed:
        marginals = fit_marginals(samples[:, :count], groups[:count], *bounds)
        for marginal in marginals:
            samples[:, marginal.columns] = marginal.scores(samples[:, marginal.columns])
    completion, fields = None, []
    if completed and len(samples) >= FEWEST_REALIZATIONS and count <= MOST_COMPLETED:
        completion = complete(samples, groups, coordinates, np.arange(count, len(groups)))
    covariance: Expansion | Completed
    if completion is None or completion.covariance is None:
        covariance = _expansion(samples, groups, count)
    else:
        covariance, alone = completion.covariance, np.arange(len(groups)) < count
        fields = [(found.columns, found.coordinates) for found in completion.fields]
        for columns, _ in fields:
            alone[columns] = False
        fields += _placed(alone, groups, coordinates)
    return LatentPrior(covariance, groups, *bounds, combinations, marginals, fields), completion


def share_missed(samples: Floats) -> float:
    """The share of a realization's variance that the other realizations cannot express."""
    if not 2 < len(samples) <= samples.shape[1] + 1:
        return 0.0
    gram = np.zeros((len(samples),) * 2)
    for part in in_parts(samples.shape[1], 10_000):
        anomalies = samples[:, part] - samples[:, part].mean(axis=0)
        anomalies /= np.linalg.norm(anomalies, axis=0).clip(
            1e-12 * np.abs(samples[0, part]) + 1e-300
        )
        gram += anomalies @ anomalies.T
    # Row i lies 1 / sqrt(pinv(Gram)[i, i]) from the span of the others. The mean's direction is
    # left out of the Gram matrix; any other that is empty makes the distance vanish.
    squares = np.linalg.eigvalsh(gram)[1:].clip(1e-12 * gram.trace() + 1e-300)
    return float(min((len(gram) - 1) ** 2 / np.sum(1 / squares) / max(squares.sum(), 1e-300), 1.0))


def _expansion(samples: Floats, groups: Ints, adjustable: int) -> Expansion:
    free = Expansion.from_samples(samples[:, :adjustable], groups[:adjustable])
    if adjustable == len(groups):
        return free
    held = Expansion.from_samples(samples[:, adjustable:], np.zeros(len(groups) - adjustable, int))
    block = Block(np.arange(adjustable, len(groups)), held.blocks[0].sd, held.blocks[0].modes)
    return Expansion(
        np.r_[free.mean, held.mean], np.r_[free.scale, held.scale], [*free.blocks, block]
    )


def _placed(independent: Mask, groups: Ints, coordinates: Floats) -> list[tuple[Ints, Floats]]:
    """Independent parameters have no range of their own, but a model's response to them is smooth
    in space. They get a range of the sd of their coordinates, for the surrogate's sake alone."""
    fields: list[tuple[Ints, Floats]] = []
    for group in np.flatnonzero(np.bincount(groups[independent]) >= 30):
        columns = np.flatnonzero(independent & (groups == group))
        points = coordinates[columns]
        points = points[:, np.isfinite(points).all(axis=0)]
        points = points[:, np.ptp(points, axis=0) > 0]
        if points.size:
            fields.append((columns, points / points.std(axis=0)))
    return fields
