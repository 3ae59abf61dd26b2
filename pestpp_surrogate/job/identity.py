"""Tells whether a stored job had the same input as this one.

A short key names the job's folder, as it has since format 1. It looks at no more than 10,000
parameters of the prior, and at no times or places. So the folder also holds digests of the rest.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Floats, in_parts
from ..case.case import Case
from ..pest.places import PLACE_COLUMNS, parameter_places
from ..runs.store.fingerprint import digest
from ..runs.store.run_store import RunStore
from ..stored.journal import JobInput, Journal

_SHAPING_OPTIONS = (
    "ies_bad_phi",
    "ies_bad_phi_sigma",
    "ies_drop_conflicts",
    "ies_pdc_sigma_distance",
)
_SHAPING_SETTINGS = {
    *("method", "surrogate", "reals", "model_error_variance", "measurements", "transforms"),
    *("paper", "complete_prior", "transform_prior", "weights_as_stated"),
    *("supplied_only", "missing_values", "usual_flags", "missing_means", "guide"),
}
"""With the tables, these decide what each iteration does. `batch` only divides the budget."""


class Identity:
    """What the key leaves out."""

    def __init__(self, case: Case) -> None:
        self._case, self._is_weighted = case, case.weighting.weights > 0

    def is_of(self, journal: Journal, store: RunStore) -> bool:
        """Times and places are the same if they are stated alike, or understood alike. So neither
        new names nor a release that reads names better starts another job."""
        if (stored := journal.input()) is None:
            return self._has_the_prior_runs(journal, store)
        return stored.distributions == self._distributions and (
            stored.stated_places == self._stated_places
            or stored.understood_places == self._understood_places
        )

    def has_the_prior_of(self, journal: Journal, store: RunStore) -> bool:
        """Whether each realization has the prior draw that it had in that job."""
        if (stored := journal.input()) is None or not stored.prior:
            return self._has_the_prior_runs(journal, store)
        return stored.prior == self._prior

    def to_store(self) -> JobInput:
        places = self._stated_places, self._understood_places
        return JobInput(self._distributions, *places, self._prior)

    def _has_the_prior_runs(self, journal: Journal, store: RunStore) -> bool:
        """Formats 1 to 3 stored no digests, but their runs show the prior that they had."""
        pool = self._case.prior
        own = (run for run in store.runs if (run.job, run.iteration) == (journal.key, 0))
        return all(
            pool.is_prior_run(pool.number(run.label), store.row(run))
            for run in own
            if run.label in pool.labels
        )

    @cached_property
    def _prior(self) -> str:
        rows, parameters = self._case.stated_prior.rows, self._case.control.parameters
        order = np.argsort(parameters.names.to_numpy(str))
        return digest(
            *(bound[order].astype(np.float32) for bound in parameters.bounds),
            *(digest(row[order].astype(np.float32)) for row in rows),
        )

    @cached_property
    def _distributions(self) -> str:
        """Of the prior and the noise as the user states them, and not of what we draw from them."""
        prior, noise = self._case.stated_prior, self._case.noise
        rounded: list[np.ndarray] = [noise.sd]
        blocks = noise.correlated
        if gaussian := prior.gaussian:
            rounded, blocks = [*rounded, gaussian.mean, gaussian.sd], blocks + gaussian.correlated
        rounded += [part for block in blocks for part in block]
        rounded += [] if noise.sample is None else [noise.sample]
        rows = prior.rows[: 0 if gaussian else None]
        return digest(
            *(values.astype(np.float32) for values in rounded),
            *(digest(rows[part].astype(np.float32)) for part in in_parts(len(rows))),
        )

    @cached_property
    def _stated_places(self) -> str:
        def columns(table: pd.DataFrame) -> str:
            return table[[column for column in PLACE_COLUMNS if column in table]].to_csv(
                lineterminator="\n"
            )

        control = self._case.control
        data = control.observations.table[self._is_weighted]
        return digest(columns(control.parameters.table), columns(data))

    @cached_property
    def _understood_places(self) -> str:
        layout = self._case.layout.take(np.flatnonzero(self._is_weighted))
        parameters = parameter_places(self._case.control.parameters)[["x", "y", "z", "time"]]
        numbers = (layout.times, layout.places, parameters.to_numpy(float))
        return digest(
            [pd.factorize(labels)[0].tolist() for labels in (layout.families, layout.series)],
            *(np.nan_to_num(values, nan=np.inf).round(6) for values in numbers),
        )


def job_key(case: Case, spectrum: list[Floats]) -> str:
    """A digest of all that shapes the iterations; format 1 also took the prior's `spectrum`.

    Computed numbers enter rounded, since their last bits differ between machines. The budget is
    left out if a larger one continues the job.
    """
    pool, noise, control = case.prior, case.noise, case.control
    options, observations = control.options, control.observations
    computed = [pool.rows[:, :: -(-pool.rows.shape[1] // 10_000)], *spectrum, *noise.rows.values()]
    added_in_format_2 = [
        case.weighting.unadjusted,
        noise.stated_sd.astype(np.float32),
        options.stated.get("ies_center_on"),
    ]
    return digest(
        case.settings.model_dump(include=_SHAPING_SETTINGS, exclude_defaults=True),
        None if case.method.iterates and not case.is_trial else case.budget()[0],
        [pool.seed, pool.labels, pool.size, pool.space.clipped, case.reused.labels],
        [options.stated.get(key) for key in _SHAPING_OPTIONS],
        [control.parameters.table["pargp"].tolist(), observations.table["obgnme"].tolist()],
        *control.parameters.bounds,
        control.parameters.is_log,
        *observations.satisfying(observations["obsval"]),
        observations.flagged("drop_violations"),
        case.weighting.weights,
        [factor for _, factor in case.weighting.factors],
        *(values.astype(np.float32) for values in (*computed, *case.reused.outputs)),
        *(
            [case.old_job.labels, np.nan_to_num(case.old_job.outputs).astype(np.float32)]
            if case.old_job
            else []
        ),
        *([] if case.jacobian is None else [case.jacobian.indices, case.jacobian.data]),
        *([] if spectrum else added_in_format_2),
    )[:16]
