"""Kernel regression of one patch's output terms on its features.

    eta(x) = k(x, runs) c,    c = K^-1 eta(runs)

Being exact, it gives the fit without any one realization's runs at no further cost.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints
from ..kind import Linearize, PatchRuns
from .function import ExactFit, Kernel


@dataclass(frozen=True)
class KernelFit:
    runs: PatchRuns

    @cached_property
    def _exact(self) -> ExactFit:
        runs = self.runs
        matrix = runs.kernel.matrix(runs.gram, runs.slack)
        return ExactFit.of(matrix, runs.inverse, runs.eta, runs.realizations)

    @property
    def errors(self) -> Floats:
        return self._exact.errors

    @property
    def _kernel(self) -> Kernel:
        return self.runs.kernel

    def predict(self, features: Floats) -> Floats:
        return self.runs.covariance(features) @ self._exact.coefficients

    def slopes(self, features: Floats) -> Floats:
        runs = self.runs
        pull = self._pull(runs.products(features), np.sum(features**2, axis=1))
        by_run = self._exact.coefficients.T * (1 + pull.mean(axis=0))
        return by_run @ runs.features - (pull @ self._exact.coefficients).T @ features / len(
            features
        )

    def serve(self, realizations: Ints, anchored: bool, directions: Floats) -> Linearize:
        runs = self.runs
        coefficients = np.array(
            [self._exact.without(number, anchored).T for number in realizations]
        )
        run_by_direction = runs.products(directions).T

        def linearize(rows: Ints, features: Floats) -> tuple[Floats, Floats]:
            own = coefficients[rows]
            inner, squares = runs.products(features), np.sum(features**2, axis=1)
            eta = np.matvec(own, self._kernel(inner, squares, runs.squares))
            pull = self._pull(inner, squares)
            by_run = (own * (1 + pull)[:, None]).reshape(-1, len(run_by_direction))
            jacobian = (by_run @ run_by_direction).reshape(*eta.shape, -1)
            jacobian -= np.matvec(own, pull)[..., None] * (features @ directions.T)[:, None]
            return eta, jacobian

        return linearize

    def _pull(self, inner: Floats, squares: Floats) -> Floats:
        """d k(x, run) / dx = run + pull * (run - x)."""
        kernel = self._kernel
        radial = kernel.radial(inner, squares, self.runs.squares)
        return kernel.amplitude / kernel.length**2 * radial * radial * radial


def fit_kernels(patches: list[PatchRuns], alone: bool, rng: np.random.Generator) -> list[KernelFit]:
    return [KernelFit(runs) for runs in patches]
