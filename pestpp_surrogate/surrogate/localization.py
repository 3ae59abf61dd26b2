"""Learns which parameters each patch of outputs responds to. It needs no coordinates."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Mask, evenly, in_parts, precision_for
from ..cores import in_parallel
from ..prior.expansion import Expansion
from .features import Features, Geometry
from .guide.terms import Guessed
from .kernel.function import Kernel, outlier_nugget
from .kernel.tuning import Tuning, tune
from .patches import patched_basis
from .training import Runs

_MOST_TUNING_RUNS = 200
"""Tuning inverts a matrix of this size dozens of times; more runs change its result little."""
_MOST_LOCALIZING_RUNS = 600
"""Each patch inverts a matrix of this size at each step."""
_STEPS = 2
"""Of reweighting. Further ones follow the noise in the slopes, and raise the held-out error."""
_EVERYWHERE = 0.5
"""The share of the prior variance of the slopes that stays spread over all parameters, so that a
response that the first fit missed can still be learned."""
_EVERYWHERE_IF_GUIDED = 0.1
"""A guide's slopes have no sampling error."""
_TERMS = 8
"""Leading terms of a patch whose slopes count; later ones are mostly surrogate error."""
_MOST_HELD_OUT_OF_BASIS, _RUNS_PER_HELD_OUT = 5, 14
"""Each is missed by the KL terms, which matters while the runs are few."""
_SMOOTHING_MODES = 60
"""Squared slopes are noisy, so mode k of their map is damped by exp(-k / this)."""


@dataclass(frozen=True)
class Patch:
    features: Features
    kernel: Kernel
    inputs: Floats
    """The features of the runs."""


@dataclass(frozen=True)
class Localization:
    basis: Expansion
    """The KL terms of the outputs, with one block for each patch."""
    patches: list[Patch]
    unseen: Mask
    """Runs that took no part. Only their held-out errors are not biased low by the localization."""


def held_out_of_basis(unseen: Mask) -> Mask:
    """The latest few of the `unseen` runs. They have no part in the outputs' KL terms either, so
    they show what a sound model's data may hold beside those terms."""
    count = min(len(unseen) // _RUNS_PER_HELD_OUT, _MOST_HELD_OUT_OF_BASIS)
    return unseen & (np.cumsum(unseen[::-1])[::-1] <= count)


def tune_for_all(
    geometry: Geometry, standard: Floats, data: Floats, start: Tuning | None
) -> Tuning:
    """One kernel for all the data, with no localization."""
    even = geometry.even_weights()
    rows = evenly(np.arange(len(standard)), _MOST_TUNING_RUNS)
    start = start or Tuning(Kernel(), even)
    grams = geometry.band_grams(standard[rows])
    grams /= max(np.einsum("b,bii->", start.weights, grams) / len(rows), 1e-300)
    return tune(grams, data[rows], start, even, 30)


def plain_inverse(geometry: Geometry, standard: Floats, tuning: Tuning) -> Floats:
    features = _normalized(Features(geometry, tuning.weights), standard)[1]
    return tuning.kernel.inverse(_gram(features))


def regular_runs(inverse: Floats, runs: Runs, data: Floats) -> Mask:
    """False for outliers, which would mislead the tuning and the localization."""
    if not runs.are_concentrated:
        return np.ones(len(runs), bool)
    return outlier_nugget(inverse, data - np.median(data, axis=0)) == 0


def localize(
    geometry: Geometry,
    standard: Floats,
    runs: Runs,
    regular: Mask,
    noise_sd: Floats,
    tuning: Tuning,
    *,
    guessed: Guessed | None = None,
) -> Localization:
    """Every fourth of the recent realizations is left unseen. The patches are localized on what
    is left of the outputs without their `guessed` part."""
    unseen = np.isin(runs.realizations, np.unique(runs.realizations[runs.recent])[3::4][:30])
    rows = evenly(np.flatnonzero(regular & ~unseen), _MOST_LOCALIZING_RUNS)
    others = np.setdiff1d(np.arange(len(runs)), rows)
    standard, rest = standard[rows], standard[others]
    plain = _normalized(Features(geometry, tuning.weights), standard)
    inverse = tuning.kernel.inverse(_gram(plain[1]))
    errors = np.empty((len(rows), len(noise_sd)), precision_for(len(noise_sd)))
    for part in in_parts(len(noise_sd), 10_000):
        outputs = runs.outputs[rows, part]
        errors[:, part] = inverse @ (outputs - outputs.mean(axis=0)) / inverse.diagonal()[:, None]
    basis = patched_basis(
        runs.outputs[~held_out_of_basis(unseen)], errors, noise_sd, geometry.width, guessed
    )
    del errors
    learned = guessed.taken_from(runs.outputs) if guessed else runs.outputs
    signals = basis.project(learned)[rows] * basis.sd

    guided = _squared_slopes(guessed, basis, runs, geometry) if guessed else {}

    def of_all_runs(span: slice) -> Patch:
        relevance = guided.get(span.start)
        patch = _localize_patch(
            *plain, inverse, tuning.kernel, standard, signals[:, span], relevance=relevance
        )
        inputs = np.empty((len(runs), geometry.width), standard.dtype)
        inputs[rows], inputs[others] = patch.inputs, patch.features(rest)
        return replace(patch, inputs=inputs)

    patches = in_parallel(of_all_runs, [span for span, _ in basis.spans()])
    return Localization(basis, patches, unseen)


def _squared_slopes(
    guessed: Guessed, basis: Expansion, runs: Runs, geometry: Geometry
) -> dict[int, Floats]:
    """The guide's, by standardized parameter, for each of its patches by their first term. What a
    guide misses lies where the outputs are sensitive."""
    leading = {
        span.start: np.arange(basis.terms)[span][:_TERMS]
        for span, block in basis.spans()
        if guessed.gains.is_used[block.columns[0]]
    }
    terms, rows = (
        guessed.terms(basis, runs.values[runs.recent].mean(axis=0)),
        np.r_[*leading.values()],
    )
    squares = (
        terms.slopes(terms.centre, np.eye(basis.terms)[rows]) * _evened(basis.sd)[rows, None]
    ) ** 2
    squares *= np.where(np.isfinite(geometry.sd), geometry.sd, 0.0) ** 2
    return {
        first: squares[np.isin(rows, own)].sum(axis=0) + 1e-30 for first, own in leading.items()
    }


def _evened(sd: Floats) -> Floats:
    """The sd by which terms count. Weak ones count too, as far as they rise above 3 noise sd: they
    inform other parameters. A power of 1 would give all the same weight, and 0 would leave it to
    the strongest."""
    return sd / (sd + 3) ** 0.7


def _localize_patch(
    features: Features,
    inputs: Floats,
    inverse: Floats,
    kernel: Kernel,
    standard: Floats,
    signals: Floats,
    *,
    relevance: Floats | None,
) -> Patch:
    """Weights each parameter by the squared slope of the fit so far, and fits again:

        localization^2 = e + (1 - e) * (slope^2 / its mean in the group) * (the group's relevance)

    A group's relevance is the squared length of its coefficients, over what the kernel expects of
    that length, tr(X' K^-1 X). This is the fixed-point update of relevance determination (MacKay,
    1992), damped by e. Where a guide gives the `relevance`, the fit's slopes are not needed.
    """
    geometry, groups = features.geometry, features.geometry.groups
    owners = np.concatenate([np.full(part.bands.shape[1], part.group) for part in geometry.parts])
    explained = np.sum(inputs * (inverse.astype(inputs.dtype) @ inputs), axis=0)
    expected = np.bincount(owners, explained, groups.max() + 1)
    sd = signals.std(axis=0).clip(1e-300)
    signals = (signals - signals.mean(axis=0)) * (_evened(sd) / sd)
    if relevance is not None:
        spread = _EVERYWHERE_IF_GUIDED + (1 - _EVERYWHERE_IF_GUIDED) * relevance / relevance.mean()
        features = replace(features, localization=np.sqrt(spread).astype(np.float32))
        features, inputs = _normalized(features, standard)
    for step in range(_STEPS if relevance is None else 0):
        if step:
            inverse = kernel.inverse(_gram(inputs))
        coefficients = (inverse @ signals[:, :_TERMS]).T.astype(inputs.dtype) @ inputs
        found = np.bincount(owners, np.sum(coefficients**2, axis=0), len(expected))
        by_group = found / expected.clip(1e-300) * expected.sum() / max(found.sum(), 1e-300)
        slopes = _smoothed(geometry, np.sum(features.pull_back(coefficients) ** 2, axis=0))
        mean_slope = np.bincount(groups, slopes) / np.bincount(groups)
        found_relevance = slopes / mean_slope.clip(1e-300)[groups] * by_group[groups]
        localization = np.sqrt(_EVERYWHERE + (1 - _EVERYWHERE) * found_relevance).astype(np.float32)
        features, inputs = _normalized(replace(features, localization=localization), standard)
    rows, one = evenly(np.arange(len(inputs)), _MOST_TUNING_RUNS), np.ones(1)
    tuned = tune(_gram(inputs[rows])[None], signals[rows], Tuning(kernel, one), one, 12)
    return Patch(features, tuned.kernel, inputs)


def _smoothed(geometry: Geometry, squares: Floats) -> Floats:
    for part in geometry.parts:
        if part.modes is not None:
            mean = squares[part.columns].mean()
            terms = part.modes @ (squares[part.columns] - mean).astype(part.modes.dtype)
            terms *= np.exp(-np.arange(len(terms)) / _SMOOTHING_MODES)
            squares[part.columns] = (mean + terms @ part.modes).clip(0)
    return squares


def _normalized(features: Features, standard: Floats) -> tuple[Features, Floats]:
    """Scaled so that the runs' features have a mean square length of one; and those features."""
    inputs = features(standard)
    size = max(float(np.vdot(inputs, inputs)) / len(inputs), 1e-300)
    inputs /= np.sqrt(size)
    return replace(features, weights=features.weights / size), inputs


def _gram(inputs: Floats) -> Floats:
    return (inputs @ inputs.T).astype(float, copy=False)
