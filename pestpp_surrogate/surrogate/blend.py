"""The surrogate of `auto`: every kind, fitted to every patch, and blended by held-out error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.optimize

from ..arrays import Floats, Ints, in_parts
from ..cores import in_parallel
from ..prior.expansion import Expansion
from .extremes import extremes
from .features import Features, Geometry
from .guide.terms import Guidance, GuideTerms, guessed_part
from .kernel.kernel_fit import fit_kernels
from .kernel.tuning import Tuning
from .kind import Fit, PatchRuns, Probe, Served, Train
from .localization import localize, plain_inverse, regular_runs, tune_for_all
from .networks.localized import fit_networks
from .training import Runs, Validation, require_response, without_outliers
from .transforms import KnownOutputs, Transforms, choose_transforms

KINDS: dict[str, Train] = {"networks": fit_networks, "kernel": fit_kernels}
BLEND = "blend"
Linearize = Callable[[Ints, Floats], tuple[Floats, Floats]]
"""As `Served`, for all patches, from parameter values."""
_TRIAL_PATCHES = 2
"""On which the networks must earn a share, before they are trained for the rest."""
_LEAST_SHARE = 0.1
"""A kind with less in a patch is left out of it: the gain is under 1%, and its slopes cost time."""
_OLDER, _SHRINKAGE = 0.6, 0.1
"""The recent runs give the size of each term's error, but are fewer than the terms. So this share
of the correlations comes from all runs, and the result is shrunk this far towards its diagonal."""
_MOST_OPTIMISM = 4.0
"""A few odd runs must not stop all progress."""


@dataclass(frozen=True)
class FittedPatch:
    features: Features
    runs: PatchRuns
    fits: dict[str, Fit]
    shares: dict[str, float]
    """Of the kinds that are in use here."""

    def probe(self, standard: Floats) -> Probe:
        return self.runs.probe(self.features(standard))

    def predict(self, at: Probe) -> Floats:
        return self.blend(lambda fit: fit.predict(at))

    def blend(self, of: Callable[[Fit], Floats]) -> Floats:
        return sum(share * of(self.fits[kind]) for kind, share in self.shares.items())  # type: ignore[return-value]


@dataclass(frozen=True)
class Blend:
    """Maps parameter values to eta, the KL terms of the transformed outputs."""

    geometry: Geometry
    centre: Floats
    runs: Runs
    """With transformed outputs."""
    transforms: Transforms
    noise_sd: Floats
    """Transformed; NaN for an output with no weight."""
    basis: Expansion
    patches: list[FittedPatch]
    unseen: np.ndarray
    tuning: Tuning
    """The next round starts from it."""
    guide: GuideTerms | None = None
    """If there is one, the patches learn only what it misses."""

    @cached_property
    def eta(self) -> Floats:
        learned = np.hstack([patch.runs.eta for patch in self.patches])
        return learned + self.guide.of_runs if self.guide else learned

    @cached_property
    def errors(self) -> Floats:
        """Held-out error in eta: (runs, terms)."""
        return np.hstack([patch.blend(lambda fit: fit.errors) for patch in self.patches])

    @cached_property
    def optimism(self) -> float:
        """By how much those errors understate the error on a new run, since most runs took part in
        the localization (Efron, 1983)."""
        recent, errors = self.runs.recent, self.errors
        seen, unseen = recent & ~self.unseen, recent & self.unseen
        if not (seen.any() and unseen.any()):
            return 1.0
        variance = np.mean(errors[recent] ** 2, axis=0).clip(1e-300)
        log_size = np.log(np.mean(errors**2 / variance, axis=1).clip(1e-300)) / 2
        return float(
            np.exp(log_size[unseen].mean() - log_size[seen].mean()).clip(1, _MOST_OPTIMISM)
        )

    @cached_property
    def misses(self) -> Floats:
        """Held-out error in every transformed output, of the recent runs."""
        recent = self.runs.recent
        return self.runs.outputs[recent] - self.basis.expand((self.eta - self.errors)[recent])

    @cached_property
    def error_sd(self) -> Floats:
        """Of every transformed output, on a new run like the recent ones."""
        return self.optimism * np.sqrt(np.mean(without_outliers(self.misses) ** 2, axis=0))

    @cached_property
    def error_covariance(self) -> Floats:
        """E, in eta, on a new run like the recent ones: (terms, terms)."""
        errors = self.optimism * without_outliers(self.errors[self.runs.recent])
        scatter = errors.T @ errors / len(errors)
        sd = np.sqrt(scatter.diagonal()).clip(1e-150)
        shapes = self.errors / sd
        shapes /= np.linalg.norm(shapes, axis=1, keepdims=True).clip(1e-150)
        shapes /= np.linalg.norm(shapes, axis=0).clip(1e-150)
        scatter += _OLDER * (shapes.T @ shapes * np.outer(sd, sd) - scatter)
        return (1 - _SHRINKAGE) * scatter + np.diag(_SHRINKAGE * scatter.diagonal() + 1e-24)

    @cached_property
    def weighted(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.noise_sd))

    def validation(self) -> Validation:
        """On the unseen runs, for the weighted outputs, in units of their noise."""
        weighted, unseen = self.weighted, self.unseen[self.runs.recent]
        errors = self.misses[unseen] if unseen.any() else self.misses
        sd = np.tile(self.error_sd, (len(errors), 1))
        return Validation(*(v[:, weighted] / self.noise_sd[weighted] for v in (errors, sd)))

    def of_data(self) -> "Blend":
        """Without the outputs that have no weight."""
        weighted, basis = self.weighted, self.basis
        kept = [at for at, block in enumerate(basis.blocks) if block.columns[0] in weighted]
        blocks = [
            replace(basis.blocks[at], columns=np.searchsorted(weighted, basis.blocks[at].columns))
            for at in kept
        ]
        own = Expansion(basis.mean[weighted], basis.scale[weighted], blocks)
        is_kept = np.repeat(
            np.isin(range(len(basis.blocks)), kept), [len(b.sd) for b in basis.blocks]
        )
        return replace(
            self,
            runs=replace(self.runs, outputs=self.runs.outputs[:, weighted]),
            transforms=self.transforms.take(weighted),
            noise_sd=self.noise_sd[weighted],
            basis=own,
            patches=[self.patches[at] for at in kept],
            guide=self.guide and self.guide.take(weighted, own, is_kept),
        )

    def guided_at(self, centre: Floats | None) -> "Blend":
        """With any guide linearized at these parameter values."""
        if self.guide is None or centre is None:
            return self
        return replace(self, guide=replace(self.guide, centre=centre))

    def native_runs(self) -> Runs:
        return replace(self.runs, outputs=self.transforms.backward(self.runs.outputs))

    def kind_scores(self) -> dict[str, float]:
        """For each kind and their blend: the rms held-out error on the recent runs in units of the
        noise, over the weighted outputs."""
        pairs = zip(self.patches, self.basis.blocks, strict=True)
        patches = [patch for patch, block in pairs if np.isfinite(self.noise_sd[block.columns[0]])]

        def error(errors: list[Floats]) -> float:
            scaled = np.hstack(
                [e[self.runs.recent] * p.runs.sd for e, p in zip(errors, patches, strict=True)]
            )
            return float(np.sqrt(np.sum(scaled**2) / len(scaled) / len(self.weighted)))

        scores = {kind: error([p.fits[kind].errors for p in patches]) for kind in patches[0].fits}
        return scores | {BLEND: error([p.blend(lambda fit: fit.errors) for p in patches])}

    def standardized(self, values: Floats) -> Floats:
        return self.geometry.standardized(values, self.centre)

    def predict_terms(self, values: Floats) -> Floats:
        standard = self.standardized(values)
        found = in_parallel(lambda one: one.predict(one.probe(standard)), self.patches)
        return np.hstack(found) + self._guide_terms(values)

    def _guide_terms(self, values: Floats) -> Floats | float:
        return self.guide.terms(values) if self.guide else 0.0

    def predict(self, values: Floats) -> tuple[Floats, Floats]:
        """From (rows, parameters) to (rows, outputs) in the model's units, and the error's sd."""
        mean, sd = np.empty((2, len(values), len(self.noise_sd)))
        for part in in_parts(len(values), 100):
            eta, ratio = self._terms_and_error_ratio(self.standardized(values[part]))
            transformed = self.basis.expand(eta + self._guide_terms(values[part]))
            mean[part] = self.transforms.backward(transformed)
            sd[part] = self.transforms.backward_sd(transformed, self.error_sd * ratio)
        return mean, sd

    def _terms_and_error_ratio(self, standard: Floats) -> tuple[Floats, Floats]:
        """Eta; and for each output the kernel's predictive sd, over its held-out sd at the recent
        runs."""
        ratio = np.ones((len(standard), len(self.noise_sd)))

        def of(number: int) -> Floats:
            at = self.patches[number].probe(standard)
            ratio[:, self.basis.blocks[number].columns] = np.sqrt(at.relative_variance)[:, None]
            return self.patches[number].predict(at)

        return np.hstack(in_parallel(of, range(len(self.patches)))), ratio

    def slopes(self, values: Floats) -> Floats:
        """d eta / d value, averaged over the rows: (terms, parameters). A guide's part is taken at
        its centre."""
        standard = self.standardized(values)

        def of(patch: FittedPatch) -> Floats:
            at = patch.probe(standard)
            return patch.features.pull_back(patch.blend(lambda fit: fit.slopes(at)))

        found = in_parallel(of, self.patches)
        slopes = np.vstack(found) if len(found) > 1 else found[0]
        slopes /= self.geometry.sd.astype(slopes.dtype)
        if self.guide:
            slopes += self.guide.usual_slopes
        return slopes

    def along(self, directions: Floats) -> list[Probe]:
        """Each patch's features of these changes of the values."""
        standard = self.geometry.standardized(directions, 0.0)
        return in_parallel(lambda patch: patch.probe(standard), self.patches)

    def serve(self, realizations: Ints, anchored: bool, along: list[Probe]) -> Linearize:
        """As `Fit.serve`, for all patches, from parameter values. The slopes leave out those of the
        guide, which are dear."""

        def serve_patch(at: int) -> list[tuple[float, Served]]:
            patch = self.patches[at]
            return [
                (share, patch.fits[kind].serve(realizations, anchored, along[at]))
                for kind, share in patch.shares.items()
            ]

        served = in_parallel(serve_patch, range(len(self.patches)))

        def linearize(rows: Ints, values: Floats) -> tuple[Floats, Floats]:
            standard = self.standardized(values)
            eta = np.zeros((len(rows), self.basis.terms)) + self._guide_terms(values)
            jacobian = np.zeros((*eta.shape, len(along[0].features)))
            for patch, kinds, (span, _) in zip(
                self.patches, served, self.basis.spans(), strict=True
            ):
                at = patch.probe(standard)
                for share, of_kind in kinds:
                    found, slopes = of_kind(rows, at)
                    eta[:, span] += share * found
                    jacobian[:, span] += share * slopes
            return eta, jacobian

        return linearize

    def unseen_error(self, values: Floats, precision: Floats) -> Floats:
        """The misfit that the kernel expects its error to add at each row of `values`; as
        `step_error`, with the variance of its prediction in place of that of its slope."""
        standard, total = self.standardized(values), np.zeros(len(values))
        for patch, (span, _) in zip(self.patches, self.basis.spans(), strict=True):
            size = np.vdot(precision[span, span], patch.runs.signal)
            total += size * patch.probe(standard).variance
        return total

    def step_error(self, values: Floats, along: list[Probe], precision: Floats) -> Floats:
        """D, such that m' D m is the misfit that the surrogate's error is expected to add when a
        realization moves by m from its own run. It is small within the span of the runs.

            D = sum over patches of  tr(precision B) * cov(slope along the directions | runs)

        B is the covariance of the patch's terms, and the slope's is that of the kernel, averaged
        over the rows of `values`. `precision` is the Hessian of the misfit in eta.
        """
        standard = self.standardized(values)
        total = np.zeros((len(along[0].features),) * 2)
        for patch, directions, (span, _) in zip(
            self.patches, along, self.basis.spans(), strict=True
        ):
            runs, at, moves = patch.runs, patch.probe(standard), directions.features
            explained, inverse = 0.0, runs.inverse
            for pull, here in zip(at.pull, at.features @ moves.T, strict=True):
                cross = directions.inner * (1 + pull) - np.outer(here, pull)
                explained += cross @ inverse @ cross.T / len(values)
            curvature = runs.kernel.amplitude / runs.kernel.length**2
            slope = (1 + curvature) * (moves @ moves.T).astype(float) - explained
            total += np.vdot(precision[span, span], runs.signal) * slope
        size, axes = np.linalg.eigh(total)
        return axes * size.clip(0) @ axes.T


def train(
    geometry: Geometry,
    runs: Runs,
    known: KnownOutputs,
    kinds: tuple[str, ...],
    rng: np.random.Generator,
    *,
    start: Tuning | None = None,
    sparing: bool = False,
    guidance: Guidance | None = None,
) -> Blend:
    """A `sparing` blend leaves all patches to the kernel, if no other kind earns a share in those
    where the kernel errs most."""
    with_gaps, weighted = runs.affordable(), np.isfinite(known.noise_sd)
    with_gaps = with_gaps.without(extremes(with_gaps.outputs, known.observed, known.noise_sd))
    runs = with_gaps.filled()
    require_response(runs, known.noise_sd)
    centre = runs.values[runs.recent].mean(axis=0, dtype=float)
    standard = geometry.standardized(runs.values, centre)
    # The surrogate is sharpest where the likelihood allows least.
    coarseness = known.allowed_misfit / np.median(known.allowed_misfit[weighted])

    def as_data(transforms: Transforms) -> tuple[Floats, Floats, Floats]:
        outputs = transforms.forward(runs.outputs)
        noise_sd = transforms.forward_sd(known.observed, known.noise_sd)
        learned = guessed.taken_from(outputs) if guessed else outputs
        return outputs, noise_sd, learned[:, weighted] / (noise_sd * coarseness)[weighted]

    guessed = None
    data = as_data(Transforms.stated(known.log, known.root, runs.outputs))[2]
    is_whole = ~np.isnan(with_gaps.outputs[:, weighted]).any(axis=0)
    is_whole |= not is_whole.any()
    start = start or tune_for_all(geometry, standard, data[:, is_whole], None)
    inverse = plain_inverse(geometry, standard, start)
    runs = with_gaps.filled(inverse)
    transforms = choose_transforms(known, runs.outputs, inverse, runs.recent)
    if guidance:
        guessed, transforms = guessed_part(guidance, with_gaps, known, transforms, inverse)
        runs = guessed.filled(with_gaps, transforms, inverse) if guessed else runs
    outputs, noise_sd, data = as_data(transforms)
    runs = replace(runs, outputs=outputs)
    regular = regular_runs(inverse, runs, data)
    del inverse
    chosen = slice(None) if regular.all() else regular  # A slice spares a copy.
    tuning = tune_for_all(geometry, standard[chosen], data[regular], start)
    found = localize(
        geometry, standard, runs, regular, noise_sd * coarseness, tuning, guessed=guessed
    )

    eta, guide = (
        found.basis.project(outputs),
        guessed.terms(found.basis, centre) if guessed else None,
    )
    eta -= guide.of_runs if guide else 0.0
    seen = [
        PatchRuns(
            patch.inputs, eta[:, span], block.sd, runs.realizations, runs.recent, patch.kernel
        )
        for patch, (span, block) in zip(found.patches, found.basis.spans(), strict=True)
    ]
    in_parallel(lambda patch_runs: patch_runs.held_out, seen)
    judged = runs.recent & regular

    def fit(numbers: Ints, kinds: tuple[str, ...]) -> dict[int, FittedPatch]:
        fitted = [KINDS[kind]([seen[n] for n in numbers], rng) for kind in kinds]

        def blended(at: int) -> FittedPatch:
            fits = {kind: of_kind[at] for kind, of_kind in zip(kinds, fitted, strict=True)}
            own, features = seen[numbers[at]], found.patches[numbers[at]].features
            return FittedPatch(features, own, fits, _shares(fits, own.sd, judged))

        return dict(zip(numbers, in_parallel(blended, range(len(numbers))), strict=True))

    worst_first = np.argsort([-np.linalg.norm(own.held_out[judged] * own.sd) for own in seen])
    tried = fit(worst_first[:_TRIAL_PATCHES], kinds)
    if sparing and all(list(patch.shares) == ["kernel"] for patch in tried.values()):
        kinds = ("kernel",)
    every = tried | fit(worst_first[_TRIAL_PATCHES:], kinds)
    patches = [every[number] for number in range(len(seen))]
    return Blend(
        geometry=geometry,
        centre=centre,
        runs=runs,
        transforms=transforms,
        noise_sd=noise_sd,
        basis=found.basis,
        patches=patches,
        unseen=found.unseen,
        tuning=tuning,
        guide=guide,
    )


def _shares(fits: dict[str, Fit], sd: Floats, judged: np.ndarray) -> dict[str, float]:
    """The blend with the least held-out error (stacking; Breiman, 1996)."""
    errors = np.array([(fit.errors[judged] * sd).ravel() for fit in fits.values()]).T
    errors /= max(float(np.linalg.norm(errors, axis=0).min()), 1e-150)
    # Non-negative least squares, with a heavy last row that makes the shares add up to one.
    matrix = np.vstack([np.linalg.qr(errors, mode="r"), np.full(len(fits), 1e3)])
    shares = scipy.optimize.nnls(matrix, np.r_[np.zeros(len(matrix) - 1), 1e3])[0]
    shares[shares < min(_LEAST_SHARE, shares.max())] = 0.0
    return {kind: float(s / shares.sum()) for kind, s in zip(fits, shares, strict=True) if s}
