"""Transforms of the outputs. The surrogate learns the transformed values; files never hold them.

The user may ask for `log` or `sqrt`. Other outputs may get

    t(y) = asinh((y - origin) / width),

which is linear near the origin and logarithmic far from it, and takes any value, negative too. With
the origin at the low end of the runs it suits a concentration; at the high end, the head near a
well.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, Mask, column_sd, in_parts

_OFFSET_SHARE = 1e-3
"""Of the median, added before the user's logarithm so that zero is allowed."""
_WIDTHS = (0.05, 0.2, 0.7, 2.0)
"""Those tried, as shares of the median distance from the origin: from a logarithm to a slight
bend."""
_LEAST_WIDTH = 2.0
"""In sd of the misses that are allowed, which are then still Gaussian after the transform."""
_LEAST_GAIN = 0.03
"""The fall in the log of the held-out error that a transform must bring; less may be chance."""
_WORST_LOSS = 0.2
"""An output that the transform of its group would cost more than this keeps its own scale."""


@dataclass(frozen=True)
class Transforms:
    log: Mask
    root: Mask
    origin: Floats
    width: Floats
    """NaN where there is no asinh."""

    @classmethod
    def stated(cls, log: Mask, root: Mask, outputs: Floats) -> "Transforms":
        origin = np.zeros(len(log))
        for column in np.flatnonzero(log):
            positive = outputs[outputs[:, column] > 0, column]
            origin[column] = -(_OFFSET_SHARE * np.median(positive) if len(positive) else 1.0)
        return cls(log, root, origin, np.full(len(log), np.nan))

    @property
    def bent(self) -> Mask:
        return np.isfinite(self.width)

    @property
    def changed(self) -> Mask:
        return self.log | self.root | self.bent

    def take(self, columns: Ints) -> "Transforms":
        log, root = self.log[columns], self.root[columns]
        return Transforms(log, root, self.origin[columns], self.width[columns])

    def forward(self, values: Floats) -> Floats:
        if not self.changed.any():
            return values
        log, root, bent, found = self.log, self.root, self.bent, values.copy()
        found[..., log] = np.log(values[..., log].clip(0) - self.origin[log])
        found[..., root] = np.sqrt(values[..., root].clip(0))
        found[..., bent] = np.arcsinh((values[..., bent] - self.origin[bent]) / self.width[bent])
        return np.where(np.isfinite(values), found, values)

    def backward(self, values: Floats) -> Floats:
        log, root, bent, found = self.log, self.root, self.bent, values.copy()
        found[..., log] = (np.exp(values[..., log].clip(max=700)) + self.origin[log]).clip(0)
        found[..., root] = values[..., root].clip(0) ** 2
        grown = np.sinh(values[..., bent].clip(-300, 300))
        found[..., bent] = self.origin[bent] + self.width[bent] * grown
        return found

    def slope(self, values: Floats) -> Floats:
        """Of `backward`."""
        step = 1e-4 * np.where(self.root, np.abs(values).clip(1e-12), 1.0)
        return self.backward_sd(values, step) / step

    def forward_sd(self, values: Floats, sd: Floats) -> Floats:
        """By the secant over one sd to either side, as far as the transform reaches."""
        floor = np.where(self.log | self.root, 0.0, -np.inf)
        low, high = np.maximum(values - sd, floor), np.maximum(values, floor) + sd
        slope = (self.forward(high) - self.forward(low)) / (high - low).clip(1e-300)
        return np.where(self.changed, sd * slope, sd)

    def backward_sd(self, values: Floats, sd: Floats) -> Floats:
        spread = (self.backward(values + sd) - self.backward(values - sd)) / 2
        return np.where(self.changed, spread, sd)


@dataclass(frozen=True)
class KnownOutputs:
    """What is known of the outputs before any run."""

    observed: Floats
    noise_sd: Floats
    """NaN for an output with no weight."""
    groups: Ints
    log: Mask
    root: Mask
    free: Mask
    """Those whose transform may be chosen."""
    allowed_misfit: Floats
    """The factor on the noise's sd by which the likelihood lets each miss its datum."""

    def take(self, columns: Ints) -> "KnownOutputs":
        return KnownOutputs(*(part[columns] for part in vars(self).values()))


def choose_transforms(
    known: KnownOutputs, outputs: Floats, inverse: Floats, judged: Mask
) -> Transforms:
    """For each group, the asinh with the least held-out error on the `judged` runs, if any.

    Errors on different scales are compared as Box and Cox (1964) did, by the mean log slope:
    cost = ln rms(error in t) - mean ln t'(y). `inverse` is K^-1 of a kernel fit to the runs.
    """
    chosen = Transforms.stated(known.log, known.root, outputs)
    spread = column_sd(outputs)
    columns = np.flatnonzero(known.free & (spread > 1e-12 * np.abs(outputs.mean(axis=0))))
    held_out = inverse[judged] / inverse.diagonal()[judged, None]
    tried = [
        _candidates(known.take(columns[part]), outputs[:, columns[part]], held_out, judged)
        for part in in_parts(max(len(columns), 1), 2000)
    ]
    gains, origins, widths = np.concatenate(tried, axis=2)

    groups = np.unique(known.groups[columns], return_inverse=True)[1]
    by_group = np.array(
        [np.bincount(groups, gain.clip(-1, 1)) / np.bincount(groups) for gain in gains]
    )
    best = (by_group.argmax(axis=0)[groups], np.arange(len(columns)))
    bent = (by_group.max(axis=0)[groups] > _LEAST_GAIN) & (gains[best] > -_WORST_LOSS)
    origin, width = chosen.origin.copy(), chosen.width.copy()
    origin[columns[bent]], width[columns[bent]] = origins[best][bent], widths[best][bent]
    return replace(chosen, origin=origin, width=width)


def _candidates(known: KnownOutputs, outputs: Floats, held_out: Floats, judged: Mask) -> Floats:
    """The gain, the origin and the width of each, for each output. `held_out` turns the values of
    the runs into the errors at the `judged` ones."""
    spread, noise_sd = outputs.std(axis=0), np.nan_to_num(known.noise_sd)
    target = np.where(noise_sd > 0, known.observed, outputs.mean(axis=0))
    # An error within the noise is no reason to bend, unless it will grow on the way to the data.
    reach = spread / np.hypot(spread, target - outputs.mean(axis=0))
    least_error = np.maximum(0.1 * noise_sd * reach, 1e-6 * spread)

    def cost(values: Floats, log_slope: Floats | float) -> Floats:
        error = np.mean(np.abs(held_out @ (values - values.mean(axis=0))), axis=0)
        return np.log(np.hypot(error / np.exp(log_slope), least_error))

    low, high = outputs.min(axis=0), outputs.max(axis=0)
    # The data belong to the range that the surrogate must serve, unless they are far out.
    observed = np.where(noise_sd > 0, known.observed, low).clip(2 * low - high, 2 * high - low)
    plain, origins, widths, gains = cost(outputs, 0.0), [], [], []
    low, high = np.minimum(low, observed), np.maximum(high, observed)
    straight = _LEAST_WIDTH * noise_sd * known.allowed_misfit
    for origin in (low, high, 0 * low):
        distance = np.maximum(np.median(np.abs(outputs - origin), axis=0), 0.05 * spread)
        least_width = np.sqrt((straight**2 - (target - origin) ** 2).clip(0))
        for share in _WIDTHS:
            width = np.maximum(share * distance, least_width)
            log_slope = -np.log(np.hypot(outputs[judged] - origin, width)).mean(axis=0)
            gains.append(plain - cost(np.arcsinh((outputs - origin) / width), log_slope))
            origins.append(origin)
            widths.append(width)

    return np.array([gains, origins, widths])
