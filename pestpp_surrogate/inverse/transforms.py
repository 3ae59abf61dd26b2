"""Transforms for outputs that cannot be negative. The surrogate learns the transformed values."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, Mask
from .likelihood import Likelihood

_OFFSET_SHARE = 1e-3


@dataclass(frozen=True)
class Transforms:
    log: Mask
    root: Mask
    offset: Floats
    """Added before the logarithm, so that zero is allowed."""

    @classmethod
    def fitted(cls, log: Mask, root: Mask, outputs: Floats) -> "Transforms":
        offset = np.ones(len(log))
        for column in np.flatnonzero(log):
            positive = outputs[outputs[:, column] > 0, column]
            offset[column] = _OFFSET_SHARE * np.median(positive) if len(positive) else 1.0
        return cls(log, root, offset)

    def take(self, columns: Ints) -> "Transforms":
        return Transforms(self.log[columns], self.root[columns], self.offset[columns])

    def forward(self, values: Floats) -> Floats:
        if not (self.log.any() or self.root.any()):
            return values
        positive = values.clip(0)
        changed = np.where(self.log, np.log(positive + self.offset), np.sqrt(positive))
        return np.where((self.log | self.root) & np.isfinite(values), changed, values)

    def backward(self, values: Floats) -> Floats:
        restored = values.copy()
        restored[..., self.root] = values[..., self.root].clip(0) ** 2
        grown = np.exp(values[..., self.log].clip(max=700))
        restored[..., self.log] = (grown - self.offset[self.log]).clip(0)
        return restored

    def forward_sd(self, values: Floats, sd: Floats) -> Floats:
        """By the secant over one sd to either side, as far as zero."""
        low, high = (values - sd).clip(0), values.clip(0) + sd
        slope = (self.forward(high) - self.forward(low)) / (high - low).clip(1e-300)
        return np.where(self.log | self.root, sd * slope, sd)

    def backward_sd(self, values: Floats, sd: Floats) -> Floats:
        spread = (self.backward(values + sd) - self.backward(values - sd)) / 2
        return np.where(self.log | self.root, spread, sd)

    def likelihood(self, native: Likelihood, observed: Floats) -> Likelihood:
        """Linearized about the observed values. Noise is carried over as a shift, since a noisy
        value can be negative."""
        changed = self.log | self.root
        sd = self.forward_sd(observed, 1 / native.weights)

        def moved(limits: Floats) -> Floats:
            shifted = self.forward(observed) + (limits - observed) * native.weights * sd
            exact = native.lower != native.upper
            return np.where(changed, np.where(exact, self.forward(limits), shifted), limits)

        weights = np.where(changed, 1 / sd, native.weights)
        return replace(
            native, weights=weights, lower=moved(native.lower), upper=moved(native.upper)
        )
