"""What pestpp-ies decides from real runs: conflicts, phi factors and bad realizations."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats, Mask
from ..errors import Faults, InputError, refuse, some
from ..text import locate
from .control import ControlFile
from .ensembles import columns_of, read_ensemble
from .observations import Observations
from .options import Options
from .tables import numbers, read_rows

_SKIP = -999.0


@dataclass(frozen=True)
class Weighting:
    """Weights before any run, and the shares of phi that they are to be scaled to."""

    weights: Floats
    factors: list[tuple[Mask, float]]
    files: list[Path]
    notes: list[str]

    def balanced(self, squares: Floats, weights: Floats) -> Floats:
        """`squares` holds each observation's part of each prior run's measurement phi."""
        parts, weights = squares.mean(axis=0), weights.copy()
        for tagged, factor in self.factors:
            if factor != _SKIP and parts[tagged].sum() > 0:
                weights[tagged] *= np.sqrt(factor * parts.sum() / parts[tagged].sum())
        return weights


def load_weighting(control: ControlFile, weights: Floats) -> Weighting:
    options, observations = control.options, control.observations
    files, notes = [], []
    if options.flag("ies_drop_conflicts") and options.text("obscov"):
        raise InputError(
            f"{control.path}: ies_drop_conflicts is not allowed with obscov. Remove one."
        )
    if name := options.text("ies_weights_en"):
        files.append(locate(control.folder, name))
        table = read_ensemble(files[-1], options.flag("ies_csv_by_reals"))
        names = observations.names[weights > 0]
        given = columns_of(table, names, files[-1], "weighted observations")
        refuse(names[given.min(axis=0) < 0], files[-1], "negative weights", "Use zero or more.")
        weights = weights.copy()
        weights[weights > 0] = np.sqrt(np.mean(given**2, axis=0))
        notes.append("ies_weights_en: all realizations share the root mean square of its weights.")
    factors = []
    if name := options.text("ies_phi_factor_file"):
        files.append(locate(control.folder, name))
        if options.flag("ies_phi_factors_by_real"):
            table = read_ensemble(files[-1])
            means = columns_of(table, table.columns, files[-1], "tags").mean(axis=0)
            shares = dict(zip(table.columns, means.tolist(), strict=True))
            notes.append("ies_phi_factors_by_real: all realizations share the mean of each factor.")
        else:
            shares = _read_factors(files[-1])
        factors = _tagged(shares, observations, weights, files[-1])
        if idle := [
            tag for tag, (tagged, _) in zip(shares, factors, strict=True) if not tagged.any()
        ]:
            notes.append(f"{files[-1].name}: tags that are in no group: {some(idle)}.")
    return Weighting(weights, factors, files, notes)


def _read_factors(path: Path) -> dict[str, float]:
    shares = {}
    for row in read_rows(path):
        cells = [cell for cell in row.cells if cell]
        cells = cells[0].split() if len(cells) == 1 else cells
        if (
            len(cells) != 2
            or np.isnan(factor := numbers(cells[1:])[0])
            or cells[0].lower() in shares
        ):
            raise InputError(f"{row.where}: expected a new tag and a number, with no header line.")
        shares[cells[0].lower()] = float(factor)
    return shares


def _tagged(
    shares: dict[str, float], observations: Observations, weights: Floats, path: Path
) -> list[tuple[Mask, float]]:
    faults, groups = Faults(), observations.table["obgnme"]
    wrong = [tag for tag, share in shares.items() if not 0 < share < np.inf and share != _SKIP]
    faults.name(wrong, path, "factors that are not positive", "Use -999 to skip a tag.")
    unclear = [g for g in groups[weights > 0].unique() if sum(tag in g for tag in shares) != 1]
    faults.name(unclear, path, "weighted groups that hold no tag, or several", "Each needs one.")
    faults.stop_if_any()
    return [(groups.str.contains(tag, regex=False).to_numpy(), f) for tag, f in shares.items()]


def conflicts(
    observations: Observations,
    weights: Floats,
    simulated: Floats,
    targets: Floats,
    options: Options,
) -> pd.DataFrame:
    """The table of `.pdc.csv`: weighted observations whose simulated range misses their own."""
    distance = options.number("ies_pdc_sigma_distance")
    table = pd.DataFrame(index=observations.names.rename("name"))
    for side, values in (("obs", targets), ("sim", simulated)):
        values = np.where(weights > 0, values, 0.0)
        mean, sd = values.mean(axis=0), values.std(axis=0, ddof=int(len(values) > 1))
        table[f"{side}_mean"], table[f"{side}_std"] = mean, sd
        table[f"{side}_min"], table[f"{side}_max"] = values.min(axis=0), values.max(axis=0)
        table[f"{side}_stat_min"] = mean - abs(distance) * sd
        table[f"{side}_stat_max"] = mean + abs(distance) * sd
    table["distance"] = np.maximum(table.sim_min - table.obs_max, table.obs_min - table.sim_max)
    kind = "_stat" if distance > 0 else ""
    lower = observations.satisfying(table[f"obs{kind}_min"].to_numpy())[0]
    upper = observations.satisfying(table[f"obs{kind}_max"].to_numpy())[1]
    missed = (table[f"sim{kind}_min"] > upper) | (table[f"sim{kind}_max"] < lower)
    return table[missed & (weights > 0)]


def bad_realizations(
    observations: Observations,
    weights: Floats,
    simulated: Floats,
    targets: Floats,
    options: Options,
) -> Mask:
    """By `ies_bad_phi`, `ies_bad_phi_sigma` and the `drop_violations` column."""
    squares = observations.squares(simulated, targets, weights)
    phi, limit = squares.sum(axis=1), options.number("ies_bad_phi")
    sigma = options.number("ies_bad_phi_sigma")
    if len(phi) > 1 and 0 < sigma < np.inf:
        limit = min(limit, phi.mean() + sigma * phi.std(ddof=1))
    elif len(phi) > 1 and sigma < 0:
        ordered, half = np.sort(phi), len(phi) // 2
        first, third = np.median(ordered[:half]), np.median(ordered[-half:])
        limit = min(limit, float(third - sigma * (third - first)))
    actual = observations.squares(simulated, observations["obsval"], weights)
    return (phi > limit) | actual[:, observations.flagged("drop_violations")].any(axis=1)
