"""The surrogate of `auto`: a KL-DNN ensemble beside a kernel path that focuses on each patch.

Held-out error sets the share of each path. A member is always served by weights that never saw its
own runs, so the ensemble cannot collapse onto the directions that it happened to sample.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from . import network
from .backend import Tensor
from .emulator import FOLDS, Directions, Linearization, Runs, Validation, unit_rows
from .expansion import Expansion
from .inputs import Inputs
from .kernel import Kernel
from .kernel_path import KernelPath, Shape

_MOST_LEADING_DIRECTIONS = 100


@dataclass(frozen=True)
class DeepPath:
    """One network per fold of the lineages, and its share in each output term."""

    inputs: Inputs
    networks: network.Networks
    share: Floats

    def held_out(self, runs: Runs) -> Floats:
        eta = self.networks.predict(self.inputs(runs.latent))
        return eta[runs.lineage % FOLDS, np.arange(len(runs))]


WARM_START_CLASSES: list[type] = [Shape, Kernel, DeepPath, Inputs, network.Networks]
"""What one round hands to the next."""


@dataclass(frozen=True)
class FocusedEmulator:
    kernel_path: KernelPath
    deep_path: DeepPath
    errors: Floats
    """Held-out error in eta of every run."""
    inflation: float
    """By how much those errors understate the error on a new run."""
    validation: Validation
    error_sd: Floats
    """Of every output, near the recent runs."""

    @property
    def basis(self) -> Expansion:
        return self.kernel_path.basis

    def predict(self, latent: Floats) -> tuple[Floats, Floats]:
        eta, ratio = self.kernel_path.predict(latent)
        deep = self.deep_path
        eta += deep.share * (deep.networks.predict(deep.inputs(latent)).mean(axis=0) - eta)
        return self.basis.expand(eta), self.error_sd * np.sqrt(ratio)

    def sensitive_directions(self) -> Floats:
        path = self.kernel_path
        relevance = np.zeros(path.prior.terms)
        rows = []
        for _, fit in path.solved:
            radial = 1 / np.sqrt(1 + fit.squares / fit.kernel.length**2)
            slope = 1 + fit.kernel.amplitude * radial**3 / fit.kernel.length**2
            rows.append(fit.apply((fit.coefficients.T * slope) @ path.centred))
            relevance += fit.relevance()
        leading = np.argsort(-relevance, kind="stable")[:_MOST_LEADING_DIRECTIONS]
        return np.vstack([*rows, unit_rows(leading, len(relevance))])

    def localize(
        self, start: Floats, members: Ints, directions: Directions
    ) -> Callable[[Ints], Linearization]:
        kernel_batch = self.kernel_path.localize(start, members, directions)
        deep = self.deep_path
        if not deep.share.any():
            return kernel_batch

        def batch(rows: Ints) -> Linearization:
            networks = deep.networks.take(members[rows] % FOLDS)
            by_network = deep.inputs.linearization(networks, start[rows], directions)
            by_kernel = kernel_batch(rows)

            def at(move: Floats) -> tuple[Tensor, Tensor]:
                (eta, slope), (deep_eta, deep_slope) = by_kernel(move), by_network(move)
                share = deep.share
                return eta + share * (deep_eta - eta), slope + share[:, None] * (deep_slope - slope)

            return at

        return batch
