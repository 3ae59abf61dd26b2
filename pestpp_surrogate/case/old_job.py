"""Reads the finished job of an earlier form of the model, for the setting `start_from`."""

from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..errors import InputError, some
from ..pest.control import ControlFile
from ..pest.earlier_posteriors import real_outputs
from ..pest.result_sets import is_unfinished
from ..settings import ours
from ..stored import runs as stored
from ..stored.surrogate import read_surrogate
from ..text import locate
from .pool import Pool, Space

OTHER_RUNS = "old_"
"""Starts the label of each old run whose realization is not carried on."""
_MOST_SHIFT, _MOST_RATIO = 0.5, 1.5
"""Of the mean, in sd, and of the sd: by how much a group's prior may differ and still be the
same."""
_CHANCE_SDS = 5.0
"""In standard errors: by how much a single parameter's may."""


@dataclass(frozen=True)
class OldJob:
    """Columns are those of the new case, with NaN for the names that the old one lacks."""

    path: Path
    labels: list[str]
    rows: Floats
    """(runs, parameters), native."""
    outputs: Floats
    """(runs, outputs)."""
    posterior: Ints
    """The runs of the old posterior."""
    anchors: Floats
    """The prior draws that those were conditioned from: (posterior, parameters), native."""
    mean: Floats
    sd: Floats
    """Of the old prior, transformed: (parameters,)."""

    @property
    def is_shared(self) -> Mask:
        """The parameters that both cases have."""
        return ~np.isnan(self.rows[0])

    def has_the_prior_of(self, pool: Pool) -> bool:
        """Whether the shared parameters have the prior that they had, up to sampling error."""
        space = pool.space
        mean, sd, prior = self.mean[space.columns], self.sd[space.columns], space.latent
        kept = (sd > 0) & (prior.sd > 0)
        shift = np.abs(mean - prior.linearized()[0])[kept] / prior.sd[kept]
        changes = pd.DataFrame({"shift": shift, "ratio": np.log(sd[kept] / prior.sd[kept])})
        typical = changes.groupby(prior.groups[kept]).median().abs()
        by_chance = _CHANCE_SDS * np.sqrt(2 / pool.supplied) if pool.supplied else 1e-3
        if (changes.abs() > by_chance).any(axis=None):
            return False
        is_freed = self.is_shared[space.columns] & (prior.sd > 0) & ~kept
        return not (is_freed.any() or (typical > [_MOST_SHIFT, np.log(_MOST_RATIO)]).any(axis=None))

    def carried_into(self, pool: Pool) -> Pool:
        """The realizations of the old posterior keep their prior draws, unless the prior has
        changed. Their new parameters are drawn to go with those."""
        labels = [self.labels[at] for at in self.posterior]
        pool = pool.with_labels(labels)
        if not self.has_the_prior_of(pool):
            return pool
        numbers = np.array([pool.number(label) for label in labels])
        rows = pool.completed(self.anchors, numbers)
        return replace(pool, carried=pool.carried | dict(zip(numbers.tolist(), rows, strict=True)))

    def completed_rows(self, pool: Pool) -> Floats:
        """Each run, with the new parameters of its realization or else of another."""
        carried = [self.labels[at] for at in self.posterior]
        numbers = [
            pool.number(label if label in carried else carried[at % len(carried)])
            for at, label in enumerate(self.labels)
        ]
        values = pool.space.values(
            np.where(self.is_shared, self.rows, pool.native(np.array(numbers)))
        )
        return pool.space.native(values)

    def notes(self, control: ControlFile, pool: Pool) -> list[str]:
        new = control.parameters.names[
            np.intersect1d(pool.space.columns, np.flatnonzero(~self.is_shared))
        ]
        text = (
            f"The {len(self.posterior)} realizations of {self.path} that were run are the start, "
            "and keep their labels. All data are fitted once, from the prior. "
        )
        if not self.has_the_prior_of(pool):
            text += "The prior has changed, so each gets a new prior draw. "
        return [text + f"New parameters come from their prior: {some(new, 4)}." * bool(len(new))]


def load_old_job(control: ControlFile, named: str) -> OldJob:
    path, where = locate(control.folder, named), f"setting start_from: {named}"
    if path.resolve() == control.path.resolve():
        raise InputError(
            f"{where} is this case, whose job goes on by itself. Leave the setting out."
        )
    store, saved_path = ours(path, ".store"), ours(path, ".surrogate.npz")
    record = stored.read_record(store)
    if record is None or is_unfinished(path) or not saved_path.exists():
        raise InputError(
            f"{where} has no finished job. Name the old control file, with its {store.name} and "
            "its results beside it."
        )
    parameters, outputs = control.parameters.names, control.observations.names
    runs = sorted(
        (r for r in stored.read_runs(store) if r.outputs is not None),
        key=lambda r: (r.iteration, r.key),
    )

    def placed(values: Floats | None, names: list[str] | pd.Index, wanted: pd.Index) -> Floats:
        return pd.Series(values, names, float).reindex(wanted).to_numpy()

    rows = np.array(
        [placed(stored.read_parameters(store, r), record.parameters, parameters) for r in runs]
    )
    # A parameter that is now log-transformed cannot take every value that it had.
    is_valid = np.array([not (row[control.parameters.is_log] <= 0).any() for row in rows], bool)
    runs, rows = list(compress(runs, is_valid)), rows[is_valid]
    simulated = np.array(
        [placed(r.outputs, record.columns[r.columns].names, outputs) for r in runs]
    )
    delivered, saved = real_outputs(path), read_surrogate(saved_path)
    posterior = {
        run.label: at
        for at, run in enumerate(runs)
        if run.label in delivered.index
        and run.label in saved.labels
        and np.allclose(
            placed(run.outputs, record.columns[run.columns].names, delivered.columns),
            delivered.loc[run.label],
            1e-5,
            0,
            True,
        )
    }
    if len(posterior) < 2 or np.isnan(rows[0, control.parameters.adjustable]).all():
        raise InputError(
            f"{where} has no realizations that were run, or none of this case's parameters. "
            "Parameters are matched by name."
        )
    space, names = (
        Space(saved.parameters, saved.columns, saved.clipped, saved.prior),
        saved.parameters.names,
    )
    anchors = space.native(
        saved.prior_values[[saved.labels.index(label) for label in posterior]].astype(float)
    )
    return OldJob(
        path=Path(named),
        labels=[run.label if run.label in posterior else OTHER_RUNS + run.label for run in runs],
        rows=rows,
        outputs=simulated,
        posterior=np.array(list(posterior.values())),
        anchors=np.array([placed(row, names, parameters) for row in anchors]),
        mean=placed(saved.prior.linearized()[0], names[saved.columns], parameters),
        sd=placed(saved.prior.sd, names[saved.columns], parameters),
    )
