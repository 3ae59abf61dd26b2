"""The kernel path of `auto`: one exact fit for each patch of outputs, under its own metric."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..cores import in_parallel
from . import kernel as kernels
from .backend import Tensor, tf
from .emulator import Directions, Linearization, Runs
from .expansion import Expansion
from .metric import Geometry


@dataclass(frozen=True)
class Shape:
    """What the tuning learned about all outputs together; the next round starts from it."""

    power: float
    weights: Floats
    kernel: kernels.Kernel


@dataclass(frozen=True)
class Patch:
    focus: Floats
    kernel: kernels.Kernel


class SolvedPatch:
    """The kernel path of one patch, fitted to `eta` at `centred` latent vectors. Given
    `signals`, which is eta in units of the noise, it gives way to stray runs."""

    def __init__(
        self,
        geometry: Geometry,
        shape: Shape,
        patch: Patch,
        centred: Floats,
        eta: Floats,
        signals: Floats | None,
    ) -> None:
        self.kernel = patch.kernel
        self._metric = geometry.metric(shape.power, shape.weights, patch.focus)
        gram = self._metric.apply(centred) @ centred.T
        self._size = max(float(gram.diagonal().mean()), 1e-300)
        gram /= self._size
        self.squares = gram.diagonal().copy()
        self.inverse = self.kernel.inverse(gram)
        if signals is not None and (slack := kernels.slack_for_strays(self.inverse, signals)).any():
            self.inverse = self.kernel.inverse(gram, slack)
        self.coefficients = self.inverse @ eta

    def apply(self, latent: Floats) -> Floats:
        return self._metric.apply(latent) / self._size

    def relevance(self) -> Floats:
        return self._metric.diagonal() / self._size

    def among(self, directions: Directions, size: int) -> Floats:
        if directions.rows is None:
            return self._metric.dense(size) / self._size
        return directions.coordinates(self.apply(directions.rows))


@dataclass(frozen=True)
class KernelPath:
    prior: Expansion
    groups: Ints
    runs: Runs
    basis: Expansion
    shape: Shape
    patches: list[Patch]

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry(self.prior, self.groups)

    def sharing(self, geometry: Geometry) -> "KernelPath":
        """Takes the geometry of this prior from a caller who has already paid for it."""
        vars(self)["geometry"] = geometry
        return self

    @cached_property
    def centre(self) -> Floats:
        return self.runs.latent[self.runs.recent].mean(axis=0)

    @cached_property
    def centred(self) -> Floats:
        return self.runs.latent - self.centre

    @cached_property
    def eta(self) -> Floats:
        return self.basis.project(self.runs.outputs)

    @cached_property
    def solved(self) -> list[tuple[slice, SolvedPatch]]:
        geometry, centred, eta = self.geometry, self.centred, self.eta
        spans = [span for span, _ in self.basis.spans()]

        def solve(at: int) -> tuple[slice, SolvedPatch]:
            patch, span = self.patches[at], spans[at]
            signals = eta[:, span] * self.basis.sd[span] if self.runs.are_concentrated else None
            return span, SolvedPatch(geometry, self.shape, patch, centred, eta[:, span], signals)

        return in_parallel(solve, range(len(spans)))

    @cached_property
    def errors(self) -> Floats:
        errors = np.empty_like(self.eta)
        for span, fit in self.solved:
            errors[:, span] = kernels.held_out_errors(
                fit.inverse, fit.coefficients, self.runs.lineage
            )
        return errors

    def predict(self, latent: Floats) -> tuple[Floats, Floats]:
        """Eta, and for each output its error variance relative to that of the recent runs."""
        eta = np.empty((len(latent), self.basis.terms))
        ratio = np.ones((len(latent), len(self.basis.mean)))
        centred = latent - self.centre
        for (span, fit), block in zip(self.solved, self.basis.blocks, strict=True):
            weighted = fit.apply(centred)
            squares = np.einsum("ij,ij->i", weighted, centred)
            cross = fit.kernel(weighted @ self.centred.T, squares, fit.squares)
            eta[:, span] = cross @ fit.coefficients
            own = squares + fit.kernel(*np.zeros((3, 1)))[0, 0] + fit.kernel.nugget
            variance = own - np.einsum("ij,ij->i", cross @ fit.inverse, cross)
            typical = np.median(1 / fit.inverse.diagonal()[self.runs.recent])
            ratio[:, block.columns] = (variance.clip(fit.kernel.nugget) / typical)[:, None]
        return eta, ratio

    def localize(
        self, start: Floats, lineage: Ints, directions: Directions
    ) -> Callable[[Ints], Linearization]:
        centred = start - self.centre

        def inner_products(fit: SolvedPatch) -> tuple[tuple[Floats, ...], list[Tensor]]:
            weighted = fit.apply(centred)
            by_member = (
                weighted @ self.centred.T,
                np.einsum("ij,ij->i", weighted, centred),
                directions.coordinates(weighted),
            )
            shared = (
                directions.coordinates(fit.apply(self.centred)),
                fit.among(directions, start.shape[1]),
                fit.squares,
                np.array([fit.kernel.amplitude, fit.kernel.length]),
            )
            return by_member, [tf.constant(array) for array in shared]

        products = in_parallel(inner_products, [fit for _, fit in self.solved])

        def batch(rows: Ints) -> Linearization:
            arguments = []
            for (span, fit), (by_member, shared) in zip(self.solved, products, strict=True):
                own_runs = (self.runs.lineage == number for number in lineage[rows])
                coefficients = np.array([self._without(own, span, fit).T for own in own_runs])
                own = [coefficients, *(array[rows] for array in by_member)]
                arguments.append([*map(tf.constant, own), *shared])

            def at(move: Floats) -> tuple[Tensor, Tensor]:
                moved = tf.constant(move)
                found = in_parallel(lambda patch: kernels.linearize(moved, *patch), arguments)
                eta, jacobian = zip(*found, strict=True)
                return tf.concat(eta, axis=1), tf.concat(jacobian, axis=1)

            return at

        return batch

    def _without(self, rows: Mask, span: slice, fit: SolvedPatch) -> Floats:
        return fit.coefficients - fit.inverse[:, rows] @ self.errors[rows, span]
