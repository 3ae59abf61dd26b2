"""Chooses and scales the KL terms that a network reads."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from . import network
from .backend import Tensor, tf
from .emulator import Directions, Linearization, Runs
from .expansion import Expansion, principal_axes

_MOST_RESCUED = 100


@dataclass(frozen=True)
class Inputs:
    terms: Ints
    scale: Floats

    @classmethod
    def choose(cls, prior: Expansion, runs: Runs, count: int, power: float) -> "Inputs":
        """The `count` leading terms, scaled by sd ** power, and any later term that the outputs
        plainly depend on: truncation by variance alone would cut off independent parameters."""
        sd = prior.sd
        leading = np.argsort(-sd, kind="stable")[:count]
        rescued = (
            np.setdiff1d(_significant_terms(runs), leading) if count < len(sd) else leading[:0]
        )
        scale = sd[leading] ** power
        scale = np.r_[scale, np.full(len(rescued), np.linalg.norm(scale) / np.sqrt(10))]
        return cls(np.r_[leading, rescued], scale / np.linalg.norm(scale))

    def __call__(self, latent: Floats) -> Floats:
        return latent[:, self.terms] * self.scale

    def linearization(
        self, networks: network.Networks, start: Floats, directions: Directions
    ) -> Linearization:
        """Member i of `networks`, moving from row i of `start`."""
        per_move = directions.of_terms(self.terms, start.shape[1]) * self.scale[:, None]
        layers = [tf.constant(layer, tf.float64) for layer in networks.layers]
        origin = self(start)

        def at(move: Floats) -> tuple[Tensor, Tensor]:
            eta, jacobian = network.linearize(*layers, origin + move @ per_move.T)
            return eta, tf.tensordot(jacobian, per_move, 1)

        return at


def _significant_terms(runs: Runs) -> Ints:
    """Forward selection, at a level of correlation that chance is unlikely to reach."""
    spread = runs.outputs.std(axis=0)
    outputs = (runs.outputs - runs.outputs.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    targets = outputs @ principal_axes(outputs)[1][:20].T
    latent = runs.latent - runs.latent.mean(axis=0)
    latent /= np.linalg.norm(latent, axis=0).clip(1e-30)
    level = 2 * np.log(20 * latent.shape[1] * max(targets.shape[1], 1))
    chosen: list[int] = []
    residual = targets
    while len(chosen) < min(_MOST_RESCUED, len(runs) // 2):
        unit = residual / np.linalg.norm(residual, axis=0).clip(1e-9)
        score = ((latent.T @ unit) ** 2).max(axis=1, initial=0.0) * (len(runs) - len(chosen))
        if score.max() < level:
            break
        chosen.append(int(score.argmax()))
        picked = latent[:, chosen]
        residual = targets - picked @ np.linalg.lstsq(picked, targets)[0]
    return np.array(chosen, int)
