"""The KL-DNN ensemble of `auto`: networks from each patch's localized KL terms to its output terms.

    eta(x) = W x + V h(P x) + b

P takes the leading principal components of the features x, and h is two SiLU layers, trained by
Adam on the plain loss (layers.py). The last layer, (W, V, b), is then solved exactly over all
features, as a regression with the kernel

    k(x, x') = x . x'  +  gain * h(P x) . h(P x')  +  constant.

The runs are split into folds by realization, and a fold's runs never train its own h. Each
realization gets its fold's h, and a last layer that has not seen its runs.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...cores import in_parallel
from ..features import FEW_PARAMETERS
from ..kernel.function import CONSTANT, ExactFit, inverse_and_log_determinant
from ..kind import PatchRuns, Probe, Served
from .layers import Networks, TrainingLoss

FOLDS = 4
"""Each fold's hidden layers miss a quarter of the runs; more folds would cost time in
proportion."""
INPUTS, WIDTH = 96, 32
"""Of h. Localized features have few strong components, and a patch has few terms."""
_FEWEST_STEPS, _MOST_STEPS = 200, 2000
"""Between these, Adam takes `_STEPS_PER_RUN` for each run."""
_STEPS_PER_RUN = 2
_WEIGHT_VARIANCE, _ERROR_SHARE = 10.0, 1.5
"""sigma_theta^2, and sigma_eta^2 over the kernel's held-out variance: the pair with the least
held-out error on flow and transport cases."""
_LAST_LAYERS = ((1e-7, 1e-10), (1e-2, 1e-5), (1.0, 1e-4), (1.0, 3e-3), (1.0, 3e-2), (10.0, 1e-2))
"""The pairs of gain and nugget that are tried, from a linear model to a rough one."""


@dataclass(frozen=True)
class NetworkFit:
    runs: PatchRuns
    mixing: Floats
    """P, as a combination of the runs' features."""
    networks: Networks
    """One for each fold."""
    gain: float
    nugget: float

    @cached_property
    def _inputs(self) -> Floats:
        return self.runs.gram @ self.mixing.T

    @cached_property
    def _hidden(self) -> Floats:
        return self.networks.hidden(self._inputs)

    @cached_property
    def _folds(self) -> list[ExactFit]:
        return [self._last_layer(hidden) for hidden in self._hidden]

    @cached_property
    def errors(self) -> Floats:
        runs = np.arange(len(self.runs.eta))
        return np.array([fold.errors for fold in self._folds])[self.runs.realizations % FOLDS, runs]

    @cached_property
    def _coefficients(self) -> Floats:
        """(folds, terms, runs)."""
        return np.array([fold.coefficients.T for fold in self._folds])

    @cached_property
    def _last_weights(self) -> Floats:
        """V of each fold."""
        return self.gain * self._coefficients @ self._hidden

    def predict(self, at: Probe) -> Floats:
        hidden = self.networks.hidden(at.inner @ self.mixing.T)
        linear = (at.inner + CONSTANT) @ self._coefficients.mean(axis=0).T
        return linear + np.mean(hidden @ self._last_weights.mT, axis=0)

    def slopes(self, at: Probe) -> Floats:
        folds = np.arange(len(at.inner)) % FOLDS
        _, by_input = self.networks.take(folds).linearize_hidden(
            at.inner @ self.mixing.T, self._last_weights[folds]
        )
        by_run = self._coefficients[folds].mean(axis=0) + by_input.mean(axis=0) @ self.mixing
        return self.runs.combined(by_run)

    def serve(self, realizations: Ints, anchored: bool, directions: Probe) -> Served:
        folds = realizations % FOLDS
        networks, hidden = self.networks.take(folds), self._hidden[folds]
        fits = (self._folds[fold] for fold in folds)
        pairs = zip(fits, realizations, strict=True)
        coefficients = np.array([fit.without(number, anchored).T for fit, number in pairs])
        weights = self.gain * coefficients @ hidden
        linear = coefficients @ directions.inner.T
        input_by_direction = self.mixing @ directions.inner.T

        def linearize(rows: Ints, at: Probe) -> tuple[Floats, Floats]:
            inputs = at.inner @ self.mixing.T
            eta, by_input = networks.take(rows).linearize_hidden(inputs, weights[rows])
            eta += np.matvec(coefficients[rows], at.inner + CONSTANT)
            return eta, linear[rows] + by_input @ input_by_direction

        return linearize

    def _last_layer(self, hidden: Floats) -> ExactFit:
        runs = self.runs
        matrix = runs.gram + self.gain * hidden @ hidden.T + CONSTANT
        matrix[np.diag_indices_from(matrix)] += (
            max(self.nugget, 1e-13 * matrix.trace()) + runs.extra_nugget
        )
        inverse = inverse_and_log_determinant(matrix)[0]
        return ExactFit.of(matrix, inverse, runs.eta, runs.realizations)

    def trial_error(self) -> float:
        """Of the first fold that has recent runs, in units of the noise."""
        runs = self.runs
        fold = int(runs.realizations[runs.recent][0] % FOLDS)
        judged = runs.recent & (runs.realizations % FOLDS == fold)
        errors = self._last_layer(
            self.networks.take(slice(fold, fold + 1)).hidden(self._inputs)[0]
        ).errors
        return float(np.mean(np.linalg.norm(errors[judged] * runs.sd, axis=1)))


def fit_networks(patches: list[PatchRuns], rng: np.random.Generator) -> list[NetworkFit]:
    def fit(task: tuple[PatchRuns, int]) -> NetworkFit:
        runs, seed = task
        variance, vectors = np.linalg.eigh(runs.gram)
        least = max(1e-9, 10 * np.finfo(runs.features.dtype).eps) * variance[-1]
        kept = np.flatnonzero(variance > least)[::-1]
        # Two sizes only, since XLA compiles once for each.
        size = FEW_PARAMETERS if runs.features.shape[1] <= FEW_PARAMETERS else INPUTS
        mixing = np.zeros((size, len(variance)))
        kept = kept[: len(mixing)]
        mixing[: len(kept)] = (vectors[:, kept] / np.sqrt(variance[kept])).T
        rows = runs.realizations % FOLDS != np.arange(FOLDS)[:, None]
        networks = _train(runs, runs.gram @ mixing.T, rows, np.random.default_rng(seed))
        first = NetworkFit(runs, mixing, networks, 1.0, 1.0)
        trials = (replace(first, gain=gain, nugget=nugget) for gain, nugget in _LAST_LAYERS)
        return min(trials, key=NetworkFit.trial_error)

    return in_parallel(
        fit, zip(patches, rng.integers(2**62, size=len(patches)).tolist(), strict=True)
    )


def _train(runs: PatchRuns, inputs: Floats, rows: Mask, rng: np.random.Generator) -> Networks:
    from . import adam

    rows = rows & (runs.extra_nugget == 0)
    # What a guide leaves of the terms is far smaller than they are.
    size = min(runs.eta.std(axis=0).max(), 1.0) or 1.0
    variance = _ERROR_SHARE * np.mean((runs.held_out / size) ** 2, axis=0).clip(1e-8)
    loss = TrainingLoss(
        rows=rows | ~rows.any(axis=1, keepdims=True),
        error_variance=np.tile(variance, (len(rows), 1)),
        weight_variance=np.full(len(rows), _WEIGHT_VARIANCE),
        randomized=np.zeros(len(rows), bool),
    )
    steps = int(np.clip(_STEPS_PER_RUN * len(inputs), _FEWEST_STEPS, _MOST_STEPS))
    return adam.train(
        inputs, runs.eta / size, loss, width=WIDTH, steps=steps, rng=rng, polish=False
    )
