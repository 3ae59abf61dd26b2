"""Splits the outputs into patches that respond to the same parameters, each with its own KL terms.

Outputs that a first fit gets wrong in the same runs, like the heads of one well, belong together.
"""

import numpy as np

from ..arrays import Floats, Ints, column_sd
from ..prior.expansion import Block, Expansion, terms_within
from .clustering import cluster
from .features import FEW_PARAMETERS
from .guide.terms import Guessed

_MOST_DATA_PATCHES, _MOST_DATA_TERMS = 16, 256
"""Of the weighted outputs. More patches gave no less held-out error; the terms bound the work."""
_MOST_GUIDED_TERMS = 512
"""With a guide, which gives the slopes of more terms than runs could."""
_MOST_FORECAST_PATCHES, _MOST_FORECAST_TERMS = 8, 96
"""Of the others, which are only predicted."""
_MOST_ENTRIES = 50_000_000
"""Of the features of all data patches together: a few hundred MB."""
_NEGLIGIBLE_SD = 0.1
"""In units of the noise: a term that varies less than this cannot inform the parameters."""


def patched_basis(
    outputs: Floats, errors: Floats, noise_sd: Floats, features: int, guessed: Guessed | None = None
) -> Expansion:
    """One block per patch. `noise_sd` is NaN for unweighted outputs, whose patches are apart. So
    are those of the guided outputs, whose terms also span the guide's own runs of the prior."""
    affordable = max(_MOST_ENTRIES // (features * len(outputs)), 1)
    affordable = affordable if features > FEW_PARAMETERS else 1
    mean, spread = outputs.mean(axis=0), column_sd(outputs)
    weighted = np.isfinite(noise_sd)
    varying = spread > 1e-12 * np.abs(mean)
    scale = np.where(weighted, noise_sd, np.where(varying, spread, 1.0))

    def blocks(columns: Ints, patches: int) -> list[Block]:
        guided = columns[is_guided[columns]]
        own = -(-patches * len(guided) // max(len(columns), 1))
        return [
            Block.from_anomalies(patch, (outputs[:, patch] - mean[patch]) / scale[patch])
            for patch in cluster(columns[~is_guided[columns]], errors, max(patches - own, 1))
        ] + [
            Block.from_anomalies(
                patch, np.vstack([outputs[:, patch] - mean[patch], drawn[:, patch]]) / scale[patch]
            )
            for patch in cluster(guided, drawn, own)
        ]

    is_guided, drawn = (guessed.gains.is_used, guessed.drawn) if guessed else (scale < 0, errors)
    most_terms = _MOST_GUIDED_TERMS if guessed else _MOST_DATA_TERMS
    patches = min(_MOST_DATA_PATCHES, affordable)
    while True:
        data = blocks(np.flatnonzero(weighted & varying), patches)
        floor = max(_sd_of_rank(data, most_terms), _NEGLIGIBLE_SD)
        # Patches repeat terms that they share. Where that crowds out a signal, use fewer.
        if floor < 1 or patches == 1:
            break
        patches //= 2
    kept = [block.first(max(int(np.sum(block.sd > floor)), 1)) for block in data]
    forecasts = blocks(np.flatnonzero(~weighted & varying), min(_MOST_FORECAST_PATCHES, affordable))
    floor = _sd_of_rank(forecasts, _MOST_FORECAST_TERMS)
    for block in forecasts:
        kept.append(
            block.first(int(np.clip(np.sum(block.sd > floor), 1, terms_within(block.sd, 1e-6))))
        )
    return Expansion(mean, scale, kept)


def _sd_of_rank(blocks: list[Block], rank: int) -> float:
    sizes = sorted((float(sd) for block in blocks for sd in block.sd), reverse=True)
    return sizes[rank] if rank < len(sizes) else 0.0
