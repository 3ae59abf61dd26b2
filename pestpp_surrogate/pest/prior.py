"""The prior as the user's files state it, and the ensemble that pestpp-ies would run."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, in_parts
from ..errors import Faults, InputError, refuse
from ..text import locate
from .control import ControlFile
from .covariance import read_covariance
from .draws import PestStream
from .ensembles import columns_of, read_ensemble
from .parameters import Parameters

BASE = "base"


@dataclass(frozen=True)
class Gaussian:
    """A law for the adjustable parameters, in transformed units."""

    mean: Floats
    sd: Floats
    correlated: list[tuple[Ints, Floats]]
    """Parameters that are correlated, with their correlation matrix."""


@dataclass(frozen=True)
class StatedPrior:
    """Either `ensemble` or `gaussian` is given. Rows hold native values of all parameters."""

    parameters: Parameters
    """With the fixed values that are in force."""
    labels: list[str]
    rows: Floats
    """The ensemble that pestpp-ies would run, then the rest of a supplied one."""
    size: int
    """Of the ensemble that pestpp-ies would run."""
    clipped: bool
    """Whether realizations are held within the bounds."""
    description: str
    ensemble: Floats | None = None
    """The supplied realizations, without a `base` that we added."""
    gaussian: Gaussian | None = None
    files: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def supplied(self) -> int:
        return 0 if self.ensemble is None else len(self.ensemble)

    @property
    def base(self) -> int:
        """The row of `base`, or -1."""
        return self.labels.index(BASE) if BASE in self.labels else -1

    @property
    def varying(self) -> Ints:
        """The adjustable parameters, then fixed ones that a supplied ensemble varies."""
        rows = self.rows[:1] if self.ensemble is None else self.ensemble
        return np.r_[self.parameters.adjustable, self.parameters.fixed_that_vary(rows)]


def load_prior(
    control: ControlFile, stream: PestStream, given: pd.DataFrame | None = None
) -> StatedPrior:
    """From `given`, else `ies_par_en`, else `parcov`, else standard deviations and bounds."""
    options = control.options
    if options.count("ies_num_reals") < 1:
        raise InputError(f"{control.path}: ies_num_reals is below 1. Raise it.")
    if given is not None:
        return _supplied(control, given, "the given ensemble", [])
    if name := options.text("ies_par_en"):
        path = locate(control.folder, name)
        ensemble = read_ensemble(path, options.flag("ies_csv_by_reals"))
        return _supplied(control, ensemble, path.name, [path])
    return _drawn(control, stream)


def parameter_rows(parameters: Parameters, ensemble: pd.DataFrame, where: object) -> Floats:
    """Native rows of all parameters. Fixed columns are optional, tied and unknown ones ignored."""
    faults = Faults()
    rows = np.tile(parameters["parval1"], (len(ensemble), 1))
    fixed = parameters.where("fixed")
    fixed = fixed[parameters.names[fixed].isin(ensemble.columns)]
    for columns in (parameters.adjustable, fixed):
        for part in in_parts(len(columns), 50_000):
            with faults.gathering():
                names = parameters.names[columns[part]]
                rows[:, columns[part]] = columns_of(ensemble, names, where, "adjustable parameters")
    wrong = np.flatnonzero(parameters.is_log & (rows.min(axis=0) <= 0))
    faults.name(
        (
            f"{parameters.names[c]} of realization {ensemble.index[rows[:, c].argmin()]}"
            for c in wrong
        ),
        where,
        "log parameters that are not positive",
        "The file must hold native values, not their logarithms.",
    )
    faults.stop_if_any()
    return parameters.settle(rows, clip=False)


def _supplied(
    control: ControlFile, ensemble: pd.DataFrame, source: str, files: list[Path]
) -> StatedPrior:
    parameters, options = control.parameters, control.options
    rows = parameter_rows(parameters, ensemble, files[0] if files else source)
    labels, count = list(ensemble.index), len(ensemble)
    restarting = bool(options.text("ies_restart_obs_en"))
    clipped = options.flag("ies_enforce_bounds")
    parameters.settle(rows, clipped and not restarting)

    # A fixed column that the ensemble holds constant replaces parval1, as it does in pestpp-ies.
    steady = np.setdiff1d(parameters.where("fixed"), parameters.fixed_that_vary(rows))
    initial = parameters["parval1"].copy()
    initial[steady] = rows[0, steady]
    parameters = Parameters(
        parameters.table.assign(parval1=initial),
        parameters.group_order,
        parameters.enforce_tied_bounds,
    )
    supplied = rows
    if count < 3 or not np.ptp(rows, axis=0)[parameters.adjustable].any():
        raise InputError(
            f"{source}: {count} realizations are too few or too alike to be a prior. Draw more."
        )

    size = (
        min(count, options.count("ies_num_reals")) if "ies_num_reals" in options.stated else count
    )
    if options.flag("ies_include_base") and not restarting and BASE not in labels[:size]:
        if BASE in labels:
            rows = np.delete(rows, labels.index(BASE), axis=0)
            labels.remove(BASE)
        rows = np.insert(rows, size - 1, initial, axis=0)
        labels.insert(size - 1, BASE)
    notes = ["parcov is not used, since an ensemble is supplied."] if options.text("parcov") else []
    description = f"{count:,} realizations from {source}"
    return StatedPrior(
        parameters, labels, rows, size, clipped, description, supplied, None, files, notes
    )


def _drawn(control: ControlFile, stream: PestStream) -> StatedPrior:
    parameters, options = control.parameters, control.options
    adjustable = parameters.adjustable
    table = parameters.table.iloc[adjustable]
    by_group = options.flag("ies_group_draws")
    groups = group_numbers(parameters)
    mean, lower, upper = (
        parameters.transform(parameters[column][adjustable], adjustable)
        for column in ("parval1", "parlbnd", "parubnd")
    )
    if name := options.text("parcov"):
        path = locate(control.folder, name)
        found = read_covariance(path, control.folder, table.index, groups if by_group else None)
        refuse(table.index[np.isnan(found.sd)], path, "missing adjustable parameters", "Add them.")
        sd, correlated, files, notes = found.sd, found.blocks, found.files, found.notes
        description = f"Gaussian, with the covariance in {path.name}"
    else:
        if not 0 < options.number("par_sigma_range") < np.inf:
            raise InputError(f"{control.path}: par_sigma_range is not positive. The default is 4.")
        stated = table.get("standard_deviation", pd.Series(0.0, table.index)).to_numpy(float)
        sd = np.where(stated > 0, stated, (upper - lower) / options.number("par_sigma_range"))
        correlated, files, notes = [], [], []
        source = "standard_deviation or the bounds" if (stated > 0).any() else "the bounds"
        description = f"independent Gaussians, with sd from {source}"

    size = options.count("ies_num_reals")
    draws = stream.normal(size, table["pargp"], parameters.group_order if by_group else None)
    for columns, correlation in correlated:
        draws[:, columns] = _correlate(draws[:, columns], correlation, groups, columns)
    clipped = options.flag("ies_enforce_bounds")
    rows, labels = (
        parameters.complete(mean + draws * sd, adjustable, clipped),
        list(map(str, range(size))),
    )
    if options.flag("ies_include_base"):
        rows[-1], labels[-1] = parameters["parval1"], BASE
    gaussian = Gaussian(mean, sd, correlated)
    return StatedPrior(
        parameters, labels, rows, size, clipped, description, None, gaussian, files, notes
    )


def _correlate(normal: Floats, correlation: Floats, groups: Ints, columns: Ints) -> Floats:
    """By a symmetric root, which is unique. Stored runs are known by their values, so the root,
    with its equal variance for every group, must stay as it is."""
    relative = np.bincount(groups)[groups[columns]] ** -0.5
    variance, vectors = np.linalg.eigh(correlation * np.outer(relative, relative))
    kept = variance > 1e-12 * variance.max()
    vectors = vectors[:, kept]
    return normal @ vectors * np.sqrt(variance[kept]) @ vectors.T / relative


def group_numbers(parameters: Parameters) -> Ints:
    return pd.factorize(parameters.table["pargp"].iloc[parameters.adjustable])[0]
