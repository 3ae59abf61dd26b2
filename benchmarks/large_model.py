"""A quick made-up model of any size. As a script, it reads model.in and writes model.out.

The parameters are a field and a few multipliers. Each site responds to its own stretch of the
field, and all sites share the seasons.
"""

import sys
from pathlib import Path

import numpy as np

MULTIPLIERS, TIMES = 50, 100


def simulate(rows: np.ndarray, sites: int) -> np.ndarray:
    stretches = np.array_split(rows[:, :-MULTIPLIERS], sites, axis=1)
    local = np.stack([stretch.mean(axis=1) for stretch in stretches], axis=1)
    seasons = np.random.default_rng(0).standard_normal((MULTIPLIERS, TIMES)) / 20
    factor = 1 + rows[:, -MULTIPLIERS:] @ seasons
    return (np.exp(local / 3)[..., None] * factor[:, None]).reshape(len(rows), -1)


if __name__ == "__main__":
    values = np.array(Path("model.in").read_text().split(), float)
    outputs = simulate(values[None], int(sys.argv[1]))[0].tolist()
    Path("model.out").write_text("%.7g\n" * len(outputs) % tuple(outputs))
