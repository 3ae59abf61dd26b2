"""Trains the surrogate of `auto`: tunes the metric, finds the patches, and focuses on each."""

import numpy as np

from ..arrays import Floats, Mask
from ..cores import in_parallel
from . import kernel as kernels
from . import network
from .emulator import (
    FOLDS,
    NETWORK_INPUTS,
    NETWORK_WIDTH,
    Runs,
    Validation,
    evenly,
    require_response,
    tamed,
    training_rows,
)
from .focused import DeepPath, FocusedEmulator
from .inputs import Inputs
from .kernel_path import KernelPath, Patch, Shape
from .metric import Geometry
from .patches import patched_basis

_MOST_TUNING_RUNS = 200
_MOST_FOCUS_RUNS = 600
_POWERS = (0.5, 1.0, 1.3, 1.6, 2.0)
_FOCUS_STEPS = 2
_UNFOCUSED_SHARE = 0.5
_LEAST_DEEP_SHARE = 0.1


def fit_focused(
    geometry: Geometry,
    runs: Runs,
    noise_sd: Floats,
    rng: np.random.Generator,
    last: tuple[Shape, DeepPath] | None = None,
) -> FocusedEmulator:
    """`noise_sd` is NaN for unweighted outputs; `last` is where the previous round ended."""
    if len(rows := training_rows(len(runs))) < len(runs):
        runs = runs.take(rows)
    require_response(runs, noise_sd)
    centred = runs.latent - runs.latent[runs.recent].mean(axis=0)
    weighted = np.isfinite(noise_sd)
    even = np.full(geometry.group_count, 1 / geometry.group_count)
    shape = last[0] if last else Shape(_POWERS[2], even, kernels.Kernel())
    data = runs.outputs[:, weighted] / noise_sd[weighted]
    regular = _regular(geometry, shape, centred, data) if runs.are_concentrated else runs.recent
    tuning = evenly(np.flatnonzero(regular), _MOST_TUNING_RUNS)
    shape, freedom = _tune_shape(geometry, centred[tuning], data[tuning], shape)

    # Focusing learns from the runs, so their held-out errors flatter it. Witnesses stay out.
    witness = _witnesses(runs)
    teachers = evenly(np.flatnonzero(regular & ~witness), _MOST_FOCUS_RUNS)
    centred, outputs = centred[teachers], runs.outputs[teachers]
    plain = _unit_gram(geometry, shape, None, centred)
    inverse = shape.kernel.inverse(plain)
    errors = inverse @ (outputs - outputs.mean(axis=0)) / inverse.diagonal()[:, None]
    basis = patched_basis(runs.outputs, errors, noise_sd)
    signals = basis.project(outputs) * basis.sd
    patches = in_parallel(
        lambda signal: _focus(geometry, shape, freedom, centred, signal, inverse),
        [signals[:, span] for span, _ in basis.spans()],
    )
    path = KernelPath(geometry.prior, geometry.groups, runs, basis, shape, patches).sharing(
        geometry
    )

    deep = _fit_deep_path(path, regular, rng, last[1] if last else None)
    errors = path.errors + deep.share * (path.eta - deep.held_out(runs) - path.errors)
    inflation = _inflation(errors, runs.recent & ~witness, witness)
    recent = runs.take(runs.recent)
    misses = recent.outputs - basis.expand((path.eta - errors)[runs.recent])
    seen = witness[runs.recent]
    claimed = inflation * np.sqrt(np.mean(tamed(misses[~seen]) ** 2, axis=0))
    checked = misses[seen] if seen.any() else misses
    validation = Validation(checked, np.tile(claimed, (len(checked), 1)))
    return FocusedEmulator(path, deep, errors, inflation, validation, claimed)


def _tune_shape(
    geometry: Geometry, centred: Floats, outputs: Floats, start: Shape
) -> tuple[Shape, Floats]:
    """Climbs through the smoothing powers from the last one, tuning the rest at each."""
    found: dict[int, kernels.Tuning] = {}
    best = _POWERS.index(start.power)
    while untried := [
        i for i in (best, best - 1, best + 1) if 0 <= i < len(_POWERS) and i not in found
    ]:
        for i in untried:
            grams = geometry.group_grams(centred, _POWERS[i])
            grams /= max(np.einsum("g,gii->", start.weights, grams) / len(centred), 1e-300)
            found[i] = kernels.tune(grams, outputs, start.kernel, start.weights)
        best = min(found, key=lambda i: found[i].cost)
    return Shape(_POWERS[best], found[best].weights, found[best].kernel), found[best].freedom


def _regular(geometry: Geometry, shape: Shape, centred: Floats, data: Floats) -> Mask:
    """False for the strays, which would mislead the tuning and the focusing."""
    inverse = shape.kernel.inverse(_unit_gram(geometry, shape, None, centred))
    return kernels.slack_for_strays(inverse, data - np.median(data, axis=0)) == 0


def _witnesses(runs: Runs) -> Mask:
    lineages = np.unique(runs.lineage[runs.recent])
    return np.isin(runs.lineage, lineages[3::4][:30]) & runs.recent


def _unit_gram(geometry: Geometry, shape: Shape, focus: Floats | None, centred: Floats) -> Floats:
    gram = geometry.metric(shape.power, shape.weights, focus).apply(centred) @ centred.T
    return gram / max(gram.diagonal().mean(), 1e-300)


def _focus(
    geometry: Geometry,
    shape: Shape,
    freedom: Floats,
    centred: Floats,
    signals: Floats,
    inverse: Floats,
) -> Patch:
    """Weights each parameter by the squared slope of the fit so far, then fits again. This is
    localization learned from the runs: it needs no coordinates."""
    groups = geometry.groups
    focus = np.ones(len(groups), np.float32)
    for step in range(_FOCUS_STEPS):
        slopes, signal = geometry.sensitivity(
            (inverse @ signals[:, :3]).T @ centred, shape.power, shape.weights, focus
        )
        by_group = signal / freedom.clip(1e-300) * freedom.sum() / max(signal.sum(), 1e-300)
        mean_slope = np.bincount(groups, slopes) / np.bincount(groups)
        relevance = slopes * (by_group / mean_slope.clip(1e-300))[groups]
        focus = np.sqrt(_UNFOCUSED_SHARE + (1 - _UNFOCUSED_SHARE) * relevance).astype(np.float32)
        gram = _unit_gram(geometry, shape, focus, centred)
        if step + 1 < _FOCUS_STEPS:
            inverse = shape.kernel.inverse(gram)
    rows = evenly(np.arange(len(gram)), _MOST_TUNING_RUNS)
    tuned = kernels.tune(gram[np.ix_(rows, rows)][None], signals[rows], shape.kernel, np.ones(1))
    return Patch(focus, tuned.kernel)


def _fit_deep_path(
    path: KernelPath, regular: Mask, rng: np.random.Generator, last: DeepPath | None
) -> DeepPath:
    runs = path.runs
    inputs = last.inputs if last else Inputs.choose(path.prior, runs, NETWORK_INPUTS, 1.0)
    judged = runs.recent & regular
    recent_errors = path.errors[judged]
    rows = regular & (runs.lineage % FOLDS != np.arange(FOLDS)[:, None])
    loss = network.Loss(
        rows=rows | ~rows.any(axis=1, keepdims=True),
        error_variance=np.tile(np.mean(recent_errors**2, axis=0).clip(1e-8) / 3, (FOLDS, 1)),
        weight_variance=np.full(FOLDS, 2.0),
        randomized=np.zeros(FOLDS, bool),
    )
    networks = network.train(
        inputs(runs.latent),
        path.eta,
        loss,
        width=NETWORK_WIDTH,
        steps=300 if last else 600,
        rng=rng,
        start=last.networks if last else None,
    )
    deep = DeepPath(inputs, networks, np.zeros(path.basis.terms))
    gap = recent_errors - (path.eta - deep.held_out(runs))[judged]
    gain = np.sum(gap * recent_errors, axis=0) * path.basis.sd**2
    size = np.sum(gap * gap, axis=0) * path.basis.sd**2
    for span, _ in path.basis.spans():
        share = gain[span].sum() / max(size[span].sum(), 1e-300)
        deep.share[span] = min(share, 1.0) if share > _LEAST_DEEP_SHARE else 0.0
    return deep


def _inflation(errors: Floats, teachers: Mask, witnesses: Mask) -> float:
    if not (teachers.any() and witnesses.any()):
        return 1.0
    variance = np.mean(errors[teachers | witnesses] ** 2, axis=0).clip(1e-300)
    log_size = np.log(np.mean(errors**2 / variance, axis=1).clip(1e-300)) / 2
    return float(np.exp(log_size[witnesses].mean() - log_size[teachers].mean()).clip(1, 4))
