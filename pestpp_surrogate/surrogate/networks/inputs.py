"""Chooses and scales the KL terms that the paper's networks read."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints
from ...prior.expansion import principal_axes

_MOST_RESCUED = 100
"""Later terms that are added; each is one more input of every network."""


@dataclass(frozen=True)
class Inputs:
    terms: Ints
    scale: Floats

    @classmethod
    def choose(cls, sd: Floats, latent: Floats, outputs: Floats, count: int) -> "Inputs":
        """The `count` leading terms, scaled by their sd, and any later term that the outputs
        plainly depend on: truncation by variance alone would cut off independent parameters."""
        leading = np.argsort(-sd, kind="stable")[:count]
        rescued = (
            np.setdiff1d(_significant_terms(latent, outputs), leading)
            if count < len(sd)
            else leading[:0]
        )
        scale = sd[leading]
        scale = np.r_[scale, np.full(len(rescued), np.linalg.norm(scale) / np.sqrt(10))]
        return cls(np.r_[leading, rescued], scale / np.linalg.norm(scale))

    def __call__(self, latent: Floats) -> Floats:
        return latent[:, self.terms] * self.scale


def _significant_terms(latent: Floats, outputs: Floats) -> Ints:
    """Forward selection, at a level of correlation that chance is unlikely to reach."""
    spread = outputs.std(axis=0)
    outputs = (outputs - outputs.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    targets = outputs @ principal_axes(outputs)[1][:20].T
    latent = latent - latent.mean(axis=0)
    latent /= np.linalg.norm(latent, axis=0).clip(1e-30)
    level = 2 * np.log(20 * latent.shape[1] * max(targets.shape[1], 1))
    chosen: list[int] = []
    residual = targets
    while len(chosen) < min(_MOST_RESCUED, len(latent) // 2):
        unit = residual / np.linalg.norm(residual, axis=0).clip(1e-9)
        score = ((latent.T @ unit) ** 2).max(axis=1, initial=0.0) * (len(latent) - len(chosen))
        if score.max() < level:
            break
        chosen.append(int(score.argmax()))
        picked = latent[:, chosen]
        residual = targets - picked @ np.linalg.lstsq(picked, targets)[0]
    return np.array(chosen, int)
