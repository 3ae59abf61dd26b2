"""What pestpp-ies decides from real runs: conflicts, phi factors and bad realizations."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..errors import Faults, InputError, noted, refuse
from ..text import locate
from .control import ControlFile
from .ensembles import columns_of, read_input_ensemble
from .localizer import read_unlinked
from .observations import Observations
from .options import Options
from .tables import numbers, read_rows

_SKIP = -999.0
"""The factor by which pestpp-ies is told to leave the weights of a tag alone."""


@dataclass(frozen=True)
class Weighting:
    """Weights before any run, and the shares of phi that they are to be scaled to."""

    weights: Floats
    factors: list[tuple[Mask, float]]
    files: list[Path]
    notes: list[str]
    centre: str = ""
    """`ies_center_on`: the realization whose phi the shares are to hold for, if not the mean."""
    unadjusted: Ints = field(default_factory=lambda: np.zeros(0, int))
    """Positions, among all parameters, of those that `ies_localizer` links to no observation."""

    def balanced(self, squares: Floats, weights: Floats, labels: Sequence[str] = ()) -> Floats:
        """`squares` holds each observation's part of the measurement phi of each prior run, and
        `labels` names those runs. A tag's weights are scaled by sqrt(factor x phi / its part)."""
        if self.centre in labels:
            parts = squares[list(labels).index(self.centre)]
        else:
            parts = squares.mean(axis=0)
        weights = weights.copy()
        for tagged, factor in self.factors:
            if factor != _SKIP and parts[tagged].sum() > 0:
                weights[tagged] *= np.sqrt(factor * parts.sum() / parts[tagged].sum())
        return weights


def load_weighting(control: ControlFile, weights: Floats) -> Weighting:
    options = control.options
    files, notes = [], list[str]()
    if options.flag("ies_drop_conflicts") and options.text("obscov"):
        raise InputError(
            f"{control.path}: ies_drop_conflicts is not allowed with obscov. Remove one."
        )
    if options.number("ies_bad_phi") <= 0 and control.wants_posterior:
        raise InputError(f"{control.path}: ies_bad_phi would drop every realization. Raise it.")
    if name := options.text("ies_weights_en"):
        files.append(locate(control.folder, name))
        weights = _shared_weights(control, weights, files[-1], notes)
    factors = []
    if name := options.text("ies_phi_factor_file"):
        files.append(locate(control.folder, name))
        factors = _factors(control, weights, files[-1], notes)
    centre = options.text("ies_center_on").lower()
    if centre and not factors:
        notes.append("ies_center_on has no effect here without ies_phi_factor_file.")
    unlinked = read_unlinked(control)
    return Weighting(
        np.where(unlinked.observations, 0.0, weights),
        factors,
        files,
        [*notes, *unlinked.notes],
        # pestpp-ies balances each realization by itself if it has factors of its own.
        centre="" if options.flag("ies_phi_factors_by_real") else centre,
        unadjusted=np.flatnonzero(unlinked.parameters),
    )


def _shared_weights(control: ControlFile, weights: Floats, path: Path, notes: list[str]) -> Floats:
    by_realization = control.options.flag("ies_csv_by_reals")
    table, file_notes = read_input_ensemble(path, by_realization, control.observations.names)
    names = control.observations.names[weights > 0]
    given = columns_of(table, names, path, "weighted observations")
    refuse(names[given.min(axis=0) < 0], path, "negative weights", "Use zero or more.")
    shared = weights.copy()
    shared[weights > 0] = np.sqrt(np.mean(given**2, axis=0))
    if control.wants_posterior and weights.any() and not shared.any():
        raise InputError(f"{path}: all weights are zero. Weight some observations.")
    notes.append(
        "ies_weights_en replaces the weights of the control file: all realizations share the root "
        "mean square of its weights."
    )
    notes += file_notes
    return shared


def _factors(
    control: ControlFile, weights: Floats, path: Path, notes: list[str]
) -> list[tuple[Mask, float]]:
    if control.options.flag("ies_phi_factors_by_real"):
        table, file_notes = read_input_ensemble(path, True, pd.Index([]))
        means = columns_of(table, table.columns, path, "tags").mean(axis=0)
        shares = dict(zip(table.columns, means.tolist(), strict=True))
        notes.append("ies_phi_factors_by_real: all realizations share the mean of each factor.")
        notes += file_notes
    else:
        shares = _read_factors(path, notes)
    factors = _tagged(shares, control.observations, weights, path)
    idle = [tag for tag, (tagged, _) in zip(shares, factors, strict=True) if not tagged.any()]
    notes.append(f"The weights will be scaled after the prior runs, as {path.name} asks.")
    notes += noted(f"{path.name}: tags that are in no group", idle)
    return factors


def _read_factors(path: Path, notes: list[str]) -> dict[str, float]:
    """As in pestpp-ies, a remark may follow the factor, and a repeated tag takes the later one."""
    shares = {}
    for row in read_rows(path):
        tag, *rest = re.split(r"[\s,]+", " ".join(row.cells).strip().lower())
        factor, further = numbers([*rest, "", ""][:2])
        # A second number would be the end of a factor that has a decimal comma.
        if np.isnan(factor) or not np.isnan(further):
            raise InputError(f"{row.where}: expected a tag and one number, with no header line.")
        if tag in shares:
            notes.append(f"{row.where}: replaces the earlier factor of {tag}.")
        shares[tag] = float(factor)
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
