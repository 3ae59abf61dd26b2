"""The randomized loss as formats 1 to 3 had it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from ...arrays import Floats, Ints, Mask
from .inputs import Ended, Place, StatedProblem


@dataclass(frozen=True)
class Misfit:
    weights: Floats
    lower: Floats
    upper: Floats
    """(realizations, observations)."""
    correlated: list[tuple[Ints, Floats]]
    white: Floats | float = 1.0
    patterns: scipy.sparse.csr_array | None = None
    """In units of the noise, the errors' covariance is diag(white) + patterns patterns'."""
    absent: Ints = field(default_factory=lambda: np.zeros(0, int))

    @classmethod
    def of(cls, problem: StatedProblem, targets: Floats, normal: Floats) -> "Misfit":
        """`normal` draws the model error that the user has stated."""
        variance, weights, correlated = (
            problem.model_error_variance,
            1 / problem.sd,
            problem.correlated,
        )
        if variance.any():
            weights, correlated = 1 / np.sqrt(problem.sd**2 + variance), []
            for columns, root in problem.correlated:
                kept = (weights * problem.sd)[columns]
                correlation = np.outer(kept, kept) * (root @ root.T) + np.diag(1 - kept**2)
                correlated.append((columns, np.linalg.cholesky(correlation)))
        lower, upper = (
            np.where(np.isnan(at), targets, at) for at in (problem.lower, problem.upper)
        )
        return cls(weights, lower, upper, correlated).shifted(normal * np.sqrt(variance))

    @classmethod
    def plain(cls, problem: StatedProblem) -> "Misfit":
        return cls.of(problem, problem.observed[None], np.zeros((1, len(problem.sd))))

    def shifted(self, offsets: Floats) -> "Misfit":
        return replace(self, lower=self.lower + offsets, upper=self.upper + offsets)

    def emphasized(self, problem: StatedProblem, most: float) -> "Misfit":
        return replace(self, weights=self.weights * problem.emphasis.clip(1, max(most, 1)))

    @cached_property
    def _counts(self) -> Mask:
        return ~np.isin(np.arange(len(self.weights)), self.absent)

    def squares(self, residuals: Floats) -> Floats:
        """r' C^-1 r of each row."""
        rows = residuals * self._counts * self.weights
        for columns, root in self.correlated:
            rows[:, columns] = scipy.linalg.solve_triangular(root, rows[:, columns].T, lower=True).T
        if self.patterns is None or not self.patterns.shape[1]:
            return np.sum(rows**2 / self.white, axis=1)
        weighed = self.patterns.T @ scipy.sparse.diags_array(1 / self.white)
        precision = weighed @ self.patterns + scipy.sparse.eye_array(weighed.shape[0])
        amplitudes = scipy.sparse.linalg.splu(precision.tocsc()).solve(weighed @ rows.T)
        rest = rows - (self.patterns @ amplitudes).T
        return np.sum(rest**2 / self.white, axis=1) + np.sum(amplitudes**2, axis=0)

    def __call__(self, outputs: Floats) -> Floats:
        residuals = np.nan_to_num(outputs - np.clip(outputs, self.lower, self.upper))
        return self.squares(residuals) + 9.0 * np.sum(np.isnan(outputs) & self._counts, axis=1)


@dataclass(frozen=True)
class Loss:
    """With a row for each realization."""

    problem: StatedProblem
    numbers: Ints
    anchors: Floats
    misfit: Misfit
    measured: Floats

    @classmethod
    def drawn(cls, problem: StatedProblem, numbers: Ints, extras: int, is_centred: bool) -> "Loss":
        is_random, count = numbers != problem.base, len(problem.sd)
        parts = np.array_split(numbers, -(-len(numbers) // 32))
        anchors = np.concatenate([problem.latent(problem.prior_values(part)) for part in parts])
        for part in (slice(len(numbers) - extras), slice(len(numbers) - extras, None)):
            if is_random[part].sum() >= 10 and is_centred:
                anchors[part] -= anchors[part][is_random[part]].mean(axis=0) * ~problem.frozen
        anchors[~is_random] *= problem.frozen
        targets = np.where(is_random[:, None], problem.noisy_data(numbers), problem.observed)
        normal = problem.normal(3, numbers, count + len(problem.measured_sd))
        measured = problem.measured_values + normal[:, count:] * problem.measured_sd
        return cls(
            problem, numbers, anchors, Misfit.of(problem, targets, normal[:, :count]), measured
        )

    def of(self, values: Floats, unbounded: Floats, outputs: Floats) -> tuple[Floats, Floats]:
        """The misfit to data and measurements, and the squared distance from the prior draw."""
        problem = self.problem
        direct = (values[:, problem.measured_columns] - self.measured) / problem.measured_sd
        away = (problem.latent(unbounded) - self.anchors) * ~problem.frozen
        return self.misfit(outputs) + np.sum(direct**2, axis=1), np.sum(
            away**2, axis=1, dtype=float
        )

    def at(self, ended: Ended, places: dict[int, Place]) -> tuple[Floats, Floats]:
        """As `of`; infinite for a realization with no place."""
        at = [places.get(number, Place(0)) for number in self.numbers.tolist()]
        values = [ended.runs[place.run].values for place in at]
        pairs = zip(at, values, strict=True)
        unbounded = np.array(
            [own if place.values is None else place.values for place, own in pairs]
        )
        misfit, away = self.of(
            np.array(values), unbounded, ended.outputs(place.run for place in at)
        )
        is_placed = np.isin(self.numbers, list(places))
        return np.where(is_placed, misfit, np.inf), np.where(is_placed, away, np.inf)


def are_outliers(loss: Floats, typical: float) -> Mask:
    return loss > 5 * typical + 30
