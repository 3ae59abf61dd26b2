"""Kernel regression of one patch's output terms on its features.

    eta(x) = k(x, runs) c,    c = K^-1 eta(runs)

Being exact, it gives the fit without any one realization's runs at no further cost.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints
from ..kind import PatchRuns, Probe, Served
from .function import ExactFit


@dataclass(frozen=True)
class KernelFit:
    runs: PatchRuns

    @cached_property
    def _coefficients(self) -> Floats:
        runs = self.runs
        matrix = runs.kernel.matrix(runs.gram, runs.extra_nugget)
        return ExactFit.of(matrix, runs.inverse, runs.eta, runs.realizations).coefficients

    def _exact(self) -> ExactFit:
        """Not kept, since it holds the inverse."""
        return ExactFit(self.runs.inverse, self._coefficients, self.runs.realizations)

    @cached_property
    def errors(self) -> Floats:
        return self._exact().errors

    def predict(self, at: Probe) -> Floats:
        return at.covariance @ self._coefficients

    def slopes(self, at: Probe) -> Floats:
        coefficients, pull = self._coefficients, at.pull
        towards_runs = self.runs.combined(coefficients.T * (1 + pull.mean(axis=0)))
        by_row = ((pull @ coefficients).T / len(pull)).astype(at.features.dtype)
        return towards_runs - by_row @ at.features

    def serve(self, realizations: Ints, anchored: bool, directions: Probe) -> Served:
        exact = self._exact()
        coefficients = np.array([exact.without(number, anchored).T for number in realizations])
        run_by_direction = directions.inner.T

        def linearize(rows: Ints, at: Probe) -> tuple[Floats, Floats]:
            own, pull = coefficients[rows], at.pull
            eta = np.matvec(own, at.covariance)
            by_run = (own * (1 + pull)[:, None]).reshape(-1, len(run_by_direction))
            jacobian = (by_run @ run_by_direction).reshape(*eta.shape, -1)
            along = at.features @ directions.features.T
            jacobian -= np.matvec(own, pull)[..., None] * along[:, None]
            return eta, jacobian

        return linearize


def fit_kernels(patches: list[PatchRuns], rng: np.random.Generator) -> list[KernelFit]:
    return [KernelFit(runs) for runs in patches]
