"""A trained surrogate with all that is needed to predict, or to condition it on other data."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..archive import load_tree, save_tree
from ..arrays import Floats, Ints
from ..inverse.problem import Measurements
from ..inverse.transforms import Transforms
from ..pest.noise import Noise
from ..pest.observations import Observations
from ..pest.parameters import Parameters
from ..pest.prior import BASE
from ..surrogate.emulator import Runs, Validation
from ..surrogate.expansion import Block, Expansion
from ..surrogate.focused import WARM_START_CLASSES, FocusedEmulator
from ..surrogate.kernel_path import KernelPath, Patch
from .conditioning import Conditioning, Extras
from .methods import Trained, Trainer
from .pool import Space


@dataclass(frozen=True)
class Saved:
    conditioning: Conditioning
    trained: Trained
    labels: list[str]
    places: Ints
    anchors: Floats
    """The prior latent vectors of the labelled realizations."""

    def save(self, path: Path) -> None:
        noise = replace(self.conditioning.noise, files=[], notes=[])
        save_tree(
            path, "surrogate", replace(self, conditioning=replace(self.conditioning, noise=noise))
        )

    @staticmethod
    def load(path: Path) -> "Saved":
        classes = [
            *(Saved, Conditioning, Space, Parameters, Observations, Noise, Extras, Measurements),
            *(Trained, Transforms, FocusedEmulator, KernelPath, Patch, Runs, Validation),
            *(Expansion, Block, *WARM_START_CLASSES),
        ]
        saved: Saved = load_tree(path, "surrogate", classes)
        return saved

    def condition(
        self, observed: Floats, weights: Floats, count: int | None, seed: int | None
    ) -> tuple[list[str], Floats, Floats]:
        """Labels, native rows and predicted outputs of a posterior. The noise of an observation
        becomes 1 / weight where its weight changes, and otherwise stays as it was."""
        old, trained = self.conditioning, self.trained
        same = weights == old.weights
        sd = np.where(
            same, old.noise.sd, np.divide(1.0, weights, out=0 * weights, where=weights > 0)
        )
        noise = Noise(weights, sd, old.noise.correlated, old.noise.seed if seed is None else seed)
        table = old.observations.table.assign(obsval=observed, weight=weights)
        new = Conditioning(
            old.space, Observations(table, old.observations.group_order), noise, weights, old.extras
        )
        rng = np.random.default_rng([noise.seed, 5])
        if not same.all():
            # The output terms are scaled by the weights, so they are found again from the runs.
            assert isinstance(trained.emulator, FocusedEmulator)
            runs = trained.emulator.kernel_path.runs
            runs = replace(runs, outputs=trained.transforms.backward(runs.outputs))
            trained = Trainer(new).focused(runs, trained.columns, rng)

        order = np.argsort([label != BASE for label in self.labels], kind="stable")
        kept = np.sort(order[: count or len(order)])
        extra = max((count or 0) - len(kept), 0)
        places = np.r_[self.places[kept], self.places.max(initial=0) + 10**6 + np.arange(extra)]
        labels = [self.labels[at] for at in kept] + [f"extra_{number}" for number in range(extra)]
        anchors = np.r_[self.anchors[kept], rng.standard_normal((extra, self.anchors.shape[1]))]
        members = new.members(places, anchors, np.array(labels) == BASE)
        rows = new.space.native(trained.sample(new, members, rng).latent)
        return labels, rows, trained.predict(new.space.latent(rows))[0]
