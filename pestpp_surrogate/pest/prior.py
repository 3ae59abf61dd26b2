"""The prior as the user's files state it, and the ensemble that pestpp-ies would run."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..arrays import Floats, Ints, Mask, in_parts
from ..errors import Faults, InputError, noted, refuse
from ..text import locate
from .control import ControlFile
from .covariance import read_covariance
from .draws import PestStream
from .ensembles import columns_of, read_input_ensemble
from .paging import file_backed
from .parameters import Parameters

BASE = "base"
_FEWEST_REALIZATIONS = 3
"""Two lie on a line through their mean, and say nothing of the prior's shape."""
_CLIPPED_SHARE = 0.25
"""The share of a parameter's draws on its bounds that earns a note. The default prior has 5% there
if parval1 is central, and this much only if parval1 is in the outer sixth of the range."""
_COLUMNS_AT_ONCE = 10_000
"""Of a supplied ensemble, to bound the temporary copy when there are a million parameters."""
_FILE_ROUNDING = 1e-4
"""The relative difference that writing a value with five or six digits can explain."""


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
    """With the fixed values that are in force. One that `parcov` gives no variance is fixed."""
    labels: list[str]
    rows: Floats
    """The ensemble that pestpp-ies would run, then the rest of a supplied one."""
    size: int
    """Of the ensemble that pestpp-ies would run."""
    clipped: bool
    """Whether realizations are held within the bounds."""
    description: str
    ensemble: list[Floats] | None = None
    """The supplied realizations, without a `base` that we added. They are views of `rows`."""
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
        rows = self.ensemble or self.rows[:1]
        return np.r_[self.parameters.adjustable, self.parameters.fixed_that_vary(rows)]


def load_prior(
    control: ControlFile, stream: PestStream, given: pd.DataFrame | None = None
) -> StatedPrior:
    """From `given`, else `ies_par_en`, else `parcov`, else standard deviations and bounds."""
    options = control.options
    if options.count("ies_num_reals") < 1:
        raise InputError(f"{control.path}: ies_num_reals is below 1. Raise it.")
    if given is not None:
        replaced = ["ies_par_en is not used, since an ensemble is given."]
        notes = replaced if options.text("ies_par_en") else []
        return _supplied(control, given, "the given ensemble", [], notes)
    if name := options.text("ies_par_en"):
        path, by_realization = locate(control.folder, name), options.flag("ies_csv_by_reals")
        ensemble, notes = read_input_ensemble(path, by_realization, control.parameters.names)
        return _supplied(control, ensemble, path.name, [path], notes)
    return _drawn(control, stream)


def parameter_rows(
    parameters: Parameters, ensemble: pd.DataFrame, where: object, will_clip: bool = False
) -> Floats:
    """Native rows of all parameters. Fixed columns are optional, tied and unknown ones ignored."""
    faults = Faults()
    rows = np.tile(parameters["parval1"], (len(ensemble), 1))
    fixed = parameters.where("fixed")
    fixed = fixed[parameters.names[fixed].isin(ensemble.columns)]
    for columns in (parameters.adjustable, fixed):
        for part in in_parts(len(columns), _COLUMNS_AT_ONCE):
            with faults.gathering():
                names = parameters.names[columns[part]]
                rows[:, columns[part]] = columns_of(ensemble, names, where, "adjustable parameters")
    # A log parameter that was rounded to 0 is mended by clipping it to its lower bound.
    lowest = rows.min(axis=0)
    wrong = np.flatnonzero(parameters.is_log & (lowest < 0 if will_clip else lowest <= 0))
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
    control: ControlFile, ensemble: pd.DataFrame, source: str, files: list[Path], notes: list[str]
) -> StatedPrior:
    parameters, options = control.parameters, control.options
    restarting = bool(options.text("ies_restart_obs_en"))
    clipped = options.flag("ies_enforce_bounds")
    clips_now = clipped and not restarting
    supplied = parameter_rows(parameters, ensemble, files[0] if files else source, clips_now)
    labels, count = list(ensemble.index), len(ensemble)
    notes += _overruled(control, "an ensemble is supplied", ["parcov", "par_sigma_range"])
    notes += _column_notes(parameters, ensemble, supplied, source)
    if clips_now:
        notes += _clip(parameters, supplied, source)
    is_constant = _is_constant(supplied, labels)[parameters.adjustable]
    if control.wants_posterior and (count < _FEWEST_REALIZATIONS or is_constant.all()):
        raise InputError(
            f"{source}: {count} realizations are too few or too alike to be a prior. Draw more."
        )
    notes += noted(
        f"Adjustable parameters that cannot move, since they have no spread in {source}",
        parameters.names[parameters.adjustable[is_constant]],
    )
    parameters = _with_fixed_values(parameters, supplied, source, notes)

    rows, size, given = supplied, count, list(labels)
    if "ies_num_reals" in options.stated:
        size = min(count, options.count("ies_num_reals"))
        if size < options.count("ies_num_reals"):
            notes.append(f"ies_num_reals is lowered to the {count:,} realizations of {source}.")
    if options.flag("ies_include_base") and not restarting and BASE not in labels[:size]:
        if BASE in labels:
            rows = np.delete(rows, labels.index(BASE), axis=0)
            labels.remove(BASE)
        rows = np.insert(rows, size - 1, parameters["parval1"], axis=0)
        labels.insert(size - 1, BASE)
    rows = file_backed(rows)
    description, own = f"{count:,} realizations from {source}", dict(zip(labels, rows, strict=True))
    if BASE in given:
        own[BASE] = supplied[given.index(BASE)].copy()
    return StatedPrior(
        parameters,
        labels,
        rows,
        size=size,
        clipped=clipped,
        description=description,
        ensemble=[own[label] for label in given],
        files=files,
        notes=notes,
    )


def _overruled(control: ControlFile, reason: str, keys: list[str]) -> list[str]:
    """A note on the lesser sources of a prior that the user has stated too."""
    unused = [key for key in keys if key in control.options.stated]
    if np.isfinite(_stated_sd(control.parameters)).any():
        unused.append("the parameters' standard_deviation column")
    return noted(f"Not used for the prior, since {reason}", unused)


def _stated_sd(parameters: Parameters) -> Floats:
    """Of the adjustable parameters; NaN where there is none."""
    if "standard_deviation" not in parameters.table:
        return np.full(len(parameters.adjustable), np.nan)
    return parameters["standard_deviation"][parameters.adjustable]


def _column_notes(
    parameters: Parameters, ensemble: pd.DataFrame, rows: Floats, source: str
) -> list[str]:
    """On the columns of an ensemble that `parameter_rows` did not use."""
    tied = parameters.where("tied")
    tied = tied[parameters.names[tied].isin(ensemble.columns)]
    given = ensemble[parameters.names[tied]].to_numpy()
    differs = ~np.isclose(given, rows[:, tied], rtol=_FILE_ROUNDING, atol=0).all(axis=0)
    return [
        *noted(
            f"Columns of {source} that are not used, since they name no parameter",
            ensemble.columns[~ensemble.columns.isin(parameters.names)],
        ),
        *noted(
            f"Tied parameters that follow their parents, and not their values in {source}",
            parameters.names[tied[differs]],
        ),
    ]


def _clip(parameters: Parameters, rows: Floats, source: str) -> list[str]:
    """Clips the rows in place, and returns a note on what that changed."""
    lower, upper = parameters.bounds
    lower, upper = lower - _FILE_ROUNDING * np.abs(lower), upper + _FILE_ROUNDING * np.abs(upper)
    counts = np.zeros(len(lower), int)
    for row in rows:
        counts += (row < lower) | (row > upper)
    parameters.settle(rows, clip=True)
    most_first = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    return noted(
        f"{counts.sum():,} value(s) of {source} are moved onto the bounds, most of all in",
        parameters.names[most_first],
    )


def _is_constant(rows: Floats, labels: list[str]) -> Mask:
    """By column. A `base` row at parval1 is no spread, so it is passed over."""
    first = rows[1 if labels[0] == BASE and len(rows) > 1 else 0]
    is_constant = np.ones(len(first), bool)
    for label, row in zip(labels, rows, strict=True):
        if label != BASE:
            is_constant &= row == first
    return is_constant


def _with_fixed_values(
    parameters: Parameters, rows: Floats, source: str, notes: list[str]
) -> Parameters:
    """A fixed column that the ensemble holds constant replaces parval1, as in pestpp-ies."""
    varied = parameters.fixed_that_vary(rows)
    steady = np.setdiff1d(parameters.where("fixed"), varied)
    stated, initial = parameters["parval1"], parameters["parval1"].copy()
    initial[steady] = rows[0, steady]
    replaced = np.flatnonzero(~np.isclose(initial, stated, rtol=_FILE_ROUNDING, atol=0))
    notes += noted(
        f"Fixed parameters whose parval1 is replaced by their value in {source}",
        (f"{parameters.names[at]} ({initial[at]:g} for {stated[at]:g})" for at in replaced),
        "Remove their columns to keep parval1.",
    )
    notes += noted(
        f"Fixed parameters that take their values from {source}, which differ by realization",
        parameters.names[varied],
    )
    return replace(parameters, table=parameters.table.assign(parval1=initial))


@dataclass(frozen=True)
class _Spread:
    """Of the adjustable parameters, in transformed units, and where it comes from."""

    sd: Floats
    correlated: list[tuple[Ints, Floats]]
    description: str
    files: list[Path]
    notes: list[str]


def _drawn(control: ControlFile, stream: PestStream) -> StatedPrior:
    parameters, options = control.parameters, control.options
    adjustable = parameters.adjustable
    spread = _from_parcov(control) if options.text("parcov") else _from_columns(control)
    mean = parameters.transform(parameters["parval1"][adjustable], adjustable)

    size = options.count("ies_num_reals")
    order = parameters.group_order if options.flag("ies_group_draws") else None
    draws = stream.normal(size, parameters.table["pargp"].iloc[adjustable], order)
    groups = group_numbers(parameters)
    for columns, correlation in spread.correlated:
        draws[:, columns] = _correlate(draws[:, columns], correlation, groups, columns)

    # Parameters with no variance are drawn too, to keep in step with the stream of pestpp-ies.
    moving = spread.sd != 0
    if not moving.all() and moving.any():
        table = parameters.table.copy()
        table.loc[parameters.names[adjustable[~moving]], "partrans"] = "fixed"
        parameters = replace(parameters, table=table)
        position = np.cumsum(moving) - 1
        blocks = [(position[columns], correlation) for columns, correlation in spread.correlated]
        spread = replace(spread, sd=spread.sd[moving], correlated=blocks)
        mean, draws = mean[moving], draws[:, moving]

    clipped = options.flag("ies_enforce_bounds")
    rows = parameters.complete(mean + draws * spread.sd, parameters.adjustable, clipped)
    notes = [*spread.notes, *(_clipping_notes(parameters, mean, spread.sd) if clipped else [])]
    labels = list(map(str, range(size)))
    if options.flag("ies_include_base"):
        rows[-1], labels[-1] = parameters["parval1"], BASE
    gaussian = Gaussian(mean, spread.sd, spread.correlated)
    return StatedPrior(
        parameters,
        labels,
        rows,
        size=size,
        clipped=clipped,
        description=spread.description,
        gaussian=gaussian,
        files=spread.files,
        notes=notes,
    )


def _from_parcov(control: ControlFile) -> _Spread:
    parameters, options = control.parameters, control.options
    path, names = (
        locate(control.folder, options.text("parcov")),
        parameters.names[parameters.adjustable],
    )
    groups = group_numbers(parameters) if options.flag("ies_group_draws") else None
    found = read_covariance(path, control.folder, names, groups)
    refuse(names[np.isnan(found.sd)], path, "missing adjustable parameters", "Add them.")
    if len(names) and not found.sd.any():
        raise InputError(f"{path}: every variance is 0, so nothing can move. Correct them.")
    notes = [
        *found.notes,
        *_overruled(control, "parcov is given", ["par_sigma_range"]),
        *noted(
            f"Parameters that are held at parval1, since their sd in {path.name} is 0",
            names[found.sd == 0],
        ),
    ]
    description = f"Gaussian, with the covariance in {path.name}"
    return _Spread(found.sd, found.blocks, description, found.files, notes)


def _from_columns(control: ControlFile) -> _Spread:
    """sd = standard_deviation, else (upper - lower) / par_sigma_range."""
    parameters, sigma_range = control.parameters, control.options.number("par_sigma_range")
    if not 0 < sigma_range < np.inf:
        raise InputError(f"{control.path}: par_sigma_range is not positive. The default is 4.")
    adjustable, stated = parameters.adjustable, _stated_sd(parameters)
    lower = parameters.transform(parameters["parlbnd"][adjustable], adjustable)
    upper = parameters.transform(parameters["parubnd"][adjustable], adjustable)
    sd = np.where(stated > 0, stated, (upper - lower) / sigma_range)
    source = "standard_deviation or the bounds" if (stated > 0).any() else "the bounds"
    notes = noted(
        "Parameters whose sd comes from their bounds, since standard_deviation is not positive",
        parameters.names[adjustable[stated <= 0]],
    )
    return _Spread(sd, [], f"independent Gaussians, with sd from {source}", [], notes)


def _clipping_notes(parameters: Parameters, mean: Floats, sd: Floats) -> list[str]:
    adjustable = parameters.adjustable
    with np.errstate(divide="ignore", invalid="ignore"):
        lower, upper = (parameters.transform(b[adjustable], adjustable) for b in parameters.bounds)
        outside = ndtr((lower - mean) / sd) + ndtr((mean - upper) / sd)
    return noted(
        f"Parameters of which more than {_CLIPPED_SHARE:.0%} of the draws are moved onto a bound",
        parameters.names[adjustable[outside > _CLIPPED_SHARE]],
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
