"""Trains the chosen method's surrogate and conditions members with it. Imports TensorFlow."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..inverse.minimize import Minima
from ..inverse.problem import Members, Standing
from ..inverse.samplers import sample_auto, sample_paper
from ..inverse.transforms import Transforms
from ..settings import Settings
from ..surrogate.emulator import Emulator, Runs, Validation
from ..surrogate.focused import DeepPath, FocusedEmulator
from ..surrogate.focusing import fit_focused
from ..surrogate.kernel_path import Shape
from ..surrogate.metric import Geometry
from ..surrogate.paper import PaperEmulator, fit_paper
from .conditioning import Conditioning

log = logging.getLogger(__name__)
_GAUSSIAN_MEMBERS = 20


@dataclass(frozen=True)
class Trained:
    """A surrogate of some of the outputs, in the model's own units."""

    emulator: Emulator
    columns: Ints
    transforms: Transforms
    noise_sd: Floats
    """In transformed units, by column; NaN for no weight."""

    def predict(self, latent: Floats) -> tuple[Floats, Floats]:
        mean, sd = self.emulator.predict(latent)
        return self.transforms.backward(mean), self.transforms.backward_sd(mean, sd)

    def scaled_validation(self) -> Validation:
        """Of the weighted outputs, in units of their noise."""
        weighted, found = np.isfinite(self.noise_sd), self.emulator.validation
        return Validation(
            *(v[:, weighted] / self.noise_sd[weighted] for v in (found.errors, found.sd))
        )

    def sample(
        self,
        conditioning: Conditioning,
        members: Members,
        rng: np.random.Generator,
        method: str = "auto",
        standing: Standing | None = None,
    ) -> Minima:
        places = np.searchsorted(self.columns, conditioning.weighted)
        observed = conditioning.observations["obsval"][conditioning.weighted]
        likelihood = self.transforms.take(places).likelihood(members.likelihood, observed)
        members, problem = replace(members, likelihood=likelihood), conditioning.problem
        if isinstance(self.emulator, PaperEmulator):
            return sample_paper(method, problem, self.emulator, members, places, rng)
        assert isinstance(self.emulator, FocusedEmulator)
        return sample_auto(problem, self.emulator, members, places, rng, standing)


class Trainer:
    def __init__(self, conditioning: Conditioning) -> None:
        self._conditioning = conditioning

    @cached_property
    def _geometry(self) -> Geometry:
        return Geometry(self._conditioning.space.expansion, self._conditioning.space.groups)

    def focused(
        self,
        runs: Runs,
        columns: Ints,
        rng: np.random.Generator,
        last: tuple[Shape, DeepPath] | None = None,
    ) -> Trained:
        """`runs` holds the outputs in `columns`."""
        runs, transforms, noise_sd = self._transformed(runs, columns)
        emulator = fit_focused(self._geometry, runs, noise_sd, rng, last)
        log.info(
            "Surrogate: %d runs, %d patches, %d output terms; the networks carry %.0f%%.",
            *(len(runs), len(emulator.basis.blocks), emulator.basis.terms),
            100 * emulator.deep_path.share.mean(),
        )
        return Trained(emulator, columns, transforms, noise_sd)

    def paper(
        self, runs: Runs, columns: Ints, rng: np.random.Generator, settings: Settings, members: int
    ) -> Trained:
        runs, transforms, noise_sd = self._transformed(runs, columns)
        count = _GAUSSIAN_MEMBERS if settings.method == "gaussian" else max(members, 2)
        log.info("Training %d networks on %d runs.", count, len(runs))
        emulator = fit_paper(
            self._conditioning.space.expansion,
            runs,
            noise_sd,
            members=count,
            randomized=settings.method != "de",
            settings=settings.paper,
            rng=rng,
        )
        log.info(
            "Surrogate: %d parameter terms, %d output terms; sigma_eta^2 %g, sigma_theta^2 %g.",
            *(len(emulator.inputs.terms), len(emulator.basis.blocks[0].sd)),
            *(emulator.error_variance, emulator.weight_variance),
        )
        return Trained(emulator, columns, transforms, noise_sd)

    def _transformed(self, runs: Runs, columns: Ints) -> tuple[Runs, Transforms, Floats]:
        conditioning = self._conditioning
        extras = conditioning.extras
        transforms = Transforms.fitted(extras.log[columns], extras.root[columns], runs.outputs)
        observed = conditioning.observations["obsval"][columns]
        noise_sd = transforms.forward_sd(observed, conditioning.error_sd[columns])
        return replace(runs, outputs=transforms.forward(runs.outputs)), transforms, noise_sd
