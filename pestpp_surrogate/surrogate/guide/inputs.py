"""A model's input values as functions of its parameters.

    u = factor * exp(powers ln(p / p0)) + offset + addends (p - p0)

p are the parameters' native values, and p0 their reference. That covers values that a template
writes, products of multipliers, kriged logarithms and additive parameters, and it stays sparse
when cells are merged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array, diags_array

from ...arrays import Floats, Ints, Mask

_LN_10 = float(np.log(10))


@dataclass(frozen=True)
class Reference:
    """Of the parameters: (parameters,)."""

    native: Floats
    is_log: Mask

    def at(self, values: Floats) -> "Departure":
        """`values` are transformed as the control file says."""
        native = np.where(self.is_log, 10 ** (values * self.is_log).clip(-300, 300), values)
        # Only parameters that keep their sign have powers, so the others' ratios are never used.
        ratio = (native / np.where(self.native == 0, 1.0, self.native)).clip(1e-12, 1e12)
        by_value = np.where(self.is_log, _LN_10 * native, 1.0)
        by_log = np.where(self.is_log, _LN_10, 1 / np.where(native == 0, 1.0, native))
        return Departure(np.log(ratio), native - self.native, by_log, by_value)


@dataclass(frozen=True)
class Departure:
    """ln(p / p0) and p - p0, and their slopes by the transformed value: (parameters,)."""

    logs: Floats
    differences: Floats
    log_slopes: Floats
    difference_slopes: Floats


@dataclass(frozen=True)
class Inputs:
    """Arrays are (inputs,), and matrices (inputs, parameters)."""

    factor: Floats
    powers: csr_array
    offset: Floats
    addends: csr_array
    lowest: Floats
    highest: Floats
    """At which the values are clipped."""

    @classmethod
    def constant(cls, values: Floats, parameters: int) -> "Inputs":
        values, none = np.asarray(values, float), csr_array((len(values), parameters))
        far = np.full(len(values), np.inf)
        return cls(values, none, np.zeros(len(values)), none, -far, far)

    @classmethod
    def joined(cls, parts: Sequence["Inputs"]) -> "Inputs":
        def stacked(arrays: tuple[Floats | csr_array, ...]) -> Floats | csr_array:
            if isinstance(arrays[0], csr_array):
                return scipy.sparse.vstack(arrays, "csr")
            return np.concatenate(arrays)

        return cls(*map(stacked, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.factor)

    @property
    def reference(self) -> Floats:
        return (self.factor + self.offset).clip(self.lowest, self.highest)

    @property
    def acted_on_by(self) -> Ints:
        """The parameters."""
        return np.union1d(self.powers.indices, self.addends.indices)

    @property
    def varies(self) -> Mask:
        return (np.diff(self.powers.indptr) > 0) | (np.diff(self.addends.indptr) > 0)

    def like(self, values: Floats | float) -> "Inputs":
        """As many constants."""
        return Inputs.constant(np.zeros(len(self)) + values, self.powers.shape[1])

    def take(self, rows: Ints) -> "Inputs":
        return Inputs(*(part[rows] for part in vars(self).values()))

    def values(self, at: Departure) -> Floats:
        return self._unclipped(at)[1].clip(self.lowest, self.highest)

    def slopes(self, at: Departure) -> csr_array:
        """By the transformed values: (inputs, parameters)."""
        product, values = self._unclipped(at)
        is_free = (values >= self.lowest) & (values <= self.highest)
        found = diags_array(product * is_free) @ self.powers @ diags_array(at.log_slopes)
        if self.addends.nnz:
            found += diags_array(1.0 * is_free) @ self.addends @ diags_array(at.difference_slopes)
        return csr_array(found)

    def _unclipped(self, at: Departure) -> tuple[Floats, Floats]:
        product = self.factor * np.exp((self.powers @ at.logs).clip(-100, 100))
        return product, product + self.offset + self.addends @ at.differences

    def scaled(self, by: Floats | float) -> "Inputs":
        by = np.zeros(len(self)) + by
        ends = np.sort(np.array([self.lowest, self.highest]) * np.where(by == 0, 1.0, by), axis=0)
        ends[:, by == 0] = 0.0
        addends = csr_array(diags_array(by) @ self.addends)
        return Inputs(by * self.factor, self.powers, by * self.offset, addends, *ends)

    def times(self, other: "Inputs", power: int = 1) -> "Inputs":
        """Times the other to this power. Exact unless an additive parameter meets a multiplier."""
        own, theirs = self.factor + self.offset, other.reference
        result = self.scaled(theirs**power)
        if not other.varies.any():
            return result
        through_addends = diags_array(own * power * theirs ** (power - 1)) @ other.addends
        has_powers = np.diff(other.powers.indptr) > 0
        return replace(
            result,
            factor=result.factor + result.offset * has_powers,
            offset=result.offset * ~has_powers,
            powers=self.powers + power * other.powers,
            addends=csr_array(result.addends + through_addends),
            lowest=np.where(has_powers, -np.inf, result.lowest),
            highest=np.where(has_powers, np.inf, result.highest),
        )

    def as_sum(self, reference: Reference) -> "Inputs":
        """With no powers. Exact for a single parameter to the power of one."""
        by_native = diags_array(1 / np.where(reference.native == 0, 1.0, reference.native))
        addends = self.addends + diags_array(self.factor) @ self.powers @ by_native
        return replace(self.like(0.0), offset=self.factor + self.offset, addends=csr_array(addends))

    def plus(self, other: "Inputs") -> "Inputs":
        """The other must have no powers."""
        return replace(
            self,
            offset=self.offset + other.factor + other.offset,
            addends=self.addends + other.addends,
            lowest=self.lowest + other.reference,
            highest=self.highest + other.reference,
        )

    def summed(self, weights: csr_array) -> "Inputs":
        """Weighted sums, (sums, inputs), of inputs that have one sign. Exact to first order."""
        shares = abs(weights) @ diags_array(np.abs(self.factor))
        shares = diags_array(1 / shares.sum(axis=1).clip(1e-300)) @ shares
        is_single = np.diff(weights.indptr) == 1
        return Inputs(
            weights @ self.factor,
            csr_array(shares @ self.powers),
            weights @ self.offset,
            weights @ self.addends,
            np.where(is_single, weights @ self.lowest.clip(-1e100), -np.inf),
            np.where(is_single, weights @ self.highest.clip(max=1e100), np.inf),
        )

    def geometric_means(self, weights: csr_array) -> "Inputs":
        """Each row of `weights`, (means, inputs), adds up to one."""
        values = self.reference.clip(1e-100)
        means = np.exp(weights @ np.log(values))
        return self.summed(csr_array(diags_array(means) @ weights @ diags_array(1 / values)))
