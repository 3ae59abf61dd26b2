"""The guide's part of a surrogate. For each output j that it serves,

    t(y_j(x)) = gain_j * guide_j(x) + what the kernel and the networks learn,

where t is its transform, if it has one.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import block_diag, csr_array

from ...arrays import Floats, Ints, Mask
from ...cores import in_parallel
from ...prior.expansion import Expansion
from ...prior.latent import LatentPrior
from ..training import Runs
from ..transforms import KnownOutputs, Transforms
from . import Guide
from .gains import Gains, fit_gains

_AT_ONCE, _DRAWN_PARTS = 25, 4
"""Prior draws, at which the guide shows the patterns of the outputs."""


@dataclass(frozen=True)
class Guidance:
    """A guide for some `columns` of the outputs, which works out each run only once."""

    whole: Guide
    prior: LatentPrior
    columns: Ints | slice = field(default_factory=lambda: slice(None))
    _outputs: dict[int, Floats] = field(default_factory=dict)

    def take(self, columns: Ints) -> "Guidance":
        return replace(self, columns=np.arange(len(self.whole.known))[self.columns][columns])

    @cached_property
    def guide(self) -> Guide:
        return self.whole.take(np.arange(len(self.whole.known))[self.columns])

    def at(self, values: Floats) -> Floats:
        """From (rows, parameters) to (rows, the outputs that the guide knows)."""
        known, keys = self.whole.known, [hash(row.tobytes()) for row in values]

        def work_out(at: int) -> None:
            self._outputs[keys[at]] = self.whole.outputs(values[at].astype(float))[known]

        in_parallel(work_out, [at for at, key in enumerate(keys) if key not in self._outputs])
        places = (np.cumsum(known) - 1)[self.columns][self.guide.known]
        return np.array([self._outputs[key][places] for key in keys])

    def at_prior_draws(self) -> Floats:
        """As `at`."""
        prior, rng = self.prior, np.random.default_rng(0)
        parts = (prior.drawn_values(rng, _AT_ONCE) for _ in range(_DRAWN_PARTS))
        return np.vstack([self.at(values) for values in parts])


@dataclass(frozen=True)
class Guessed:
    """The guide's part of the outputs, which is zero where it is not used."""

    guide: Guide
    gains: Gains
    level: Floats
    """The mean of the guide's outputs at the runs: (outputs,)."""
    of_runs: Floats
    drawn: Floats
    """About their mean: (runs, outputs), and (prior draws, outputs)."""

    def taken_from(self, outputs: Floats) -> Floats:
        return outputs - self.of_runs

    def filled(self, runs: Runs, transforms: Transforms, inverse: Floats) -> Runs:
        """As `Runs.filled`, with the guide's help."""
        if not (is_missing := np.isnan(runs.outputs)).any():
            return runs
        rest = replace(runs, outputs=self.taken_from(transforms.forward(runs.outputs)))
        filling = transforms.backward(rest.filled(inverse).outputs + self.of_runs)
        return replace(runs, outputs=np.where(is_missing, filling, runs.outputs))

    def terms(self, basis: Expansion, centre: Floats) -> "GuideTerms":
        of_runs = basis.project(basis.mean + self.of_runs)
        return GuideTerms(self.guide, self.gains, self.level, basis, of_runs, centre)


def guessed_part(
    guidance: Guidance, runs: Runs, known: KnownOutputs, transforms: Transforms, inverse: Floats
) -> tuple[Guessed | None, Transforms]:
    """None if the guide serves no datum. Also the `transforms`, without those that it is better off
    without. `inverse` is K^-1 of a plain kernel."""
    guide, is_data = guidance.guide, np.isfinite(known.noise_sd)
    if not (guide.known & is_data).any():
        return None, transforms

    def placed(rows: Floats) -> Floats:
        every = np.zeros((len(rows), len(is_data)))
        every[:, guide.known] = rows
        return every

    found = guidance.at(runs.values)
    gains, own = fit_gains(found, guide.known, runs, is_data, transforms, inverse)
    if not (gains.is_used & is_data).any():
        return None, transforms
    level = placed(found.mean(axis=0)[None])[0]
    parts = (placed(r - r.mean(axis=0)) * gains.gain for r in (found, guidance.at_prior_draws()))
    return Guessed(guide, gains, level, *parts), own


@dataclass(frozen=True)
class GuideTerms:
    """The guide's part of eta, the KL terms of the outputs."""

    guide: Guide
    gains: Gains
    level: Floats
    """Of the guide's outputs, at which its part is zero: (outputs,)."""
    basis: Expansion
    of_runs: Floats
    """(runs, terms)."""
    centre: Floats
    """The parameter values at which it is linearized: the best fit, once that is known."""

    def take(self, columns: Ints, basis: Expansion, terms: Mask) -> "GuideTerms":
        """Of these outputs, whose `basis` has these of the terms."""
        guide, gains = self.guide.take(columns), self.gains.take(columns)
        return GuideTerms(
            guide, gains, self.level[columns], basis, self.of_runs[:, terms], self.centre
        )

    @cached_property
    def _used(self) -> tuple[Guide, Ints, Ints, csr_array]:
        """The guide of the outputs in use; those outputs; the terms that they enter; and the
        weights of the one in the other, (those terms, those outputs)."""
        basis = self.basis
        spans = [(span, own) for span, own in basis.spans() if self.gains.is_used[own.columns[0]]]
        by_output = self.gains.gain / basis.scale
        weights = block_diag(
            [np.outer(1 / b.sd, by_output[b.columns]) * np.asarray(b.modes) for _, b in spans]
        )
        columns = np.concatenate([own.columns for _, own in spans])
        terms = np.r_[*(span for span, _ in spans)]
        return self.guide.take(columns), columns, terms, csr_array(weights)

    def terms(self, values: Floats) -> Floats:
        """From (rows, parameters) to (rows, terms)."""
        guide, columns, terms, weights = self._used
        found = np.zeros((len(values), self.basis.terms))
        outputs = np.array([guide.outputs(row.astype(float)) for row in values])
        found[:, terms] = (outputs.reshape(-1, len(columns)) - self.level[columns]) @ weights.T
        return found

    def slopes(self, values: Floats, sums: Floats) -> Floats:
        """Of `sums @ eta`, at one row of values: (sums, parameters)."""
        guide, _, terms, weights = self._used
        return guide.slopes(values.astype(float), sums[:, terms] @ weights)

    def tangent(self, values: Floats) -> Floats:
        """As `terms`, to first order about the centre."""
        return self.terms(self.centre[None]) + (values - self.centre) @ self.usual_slopes.T

    @cached_property
    def usual_slopes(self) -> Floats:
        """Of eta, at the centre: (terms, parameters)."""
        guide, _, terms, weights = self._used
        found = np.zeros((self.basis.terms, len(self.centre)), np.float32)
        found[terms] = guide.slopes(self.centre, weights.toarray())
        return found
