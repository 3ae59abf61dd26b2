"""A case that has been read, with what follows from it: the method, the prior and the problem."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..arrays import Floats, Ints
from ..cores import serial_algebra
from ..inverse.auto.method import Auto
from ..inverse.history import History
from ..inverse.interface import Method
from ..inverse.layout import Layout
from ..inverse.paper import Paper
from ..inverse.problem import Data, Problem
from ..pest.control import ControlFile
from ..pest.flags import Flags
from ..pest.ies_runs import default_budget
from ..pest.noise import Noise
from ..pest.prior import StatedPrior
from ..pest.reuse import Reused
from ..pest.weighting import Weighting
from ..prior.latent import LatentPrior
from ..settings import Settings
from ..stored.surrogate import Saved
from ..surrogate.blend import KINDS, Blend
from ..surrogate.guide.terms import Guidance
from ..surrogate.networks.rkl_dnn import PaperChoices
from .guide import GuideSource, find_guide
from .layout import layout_from, understood
from .old_job import OldJob
from .pool import Pool, build_pool
from .simulator import Simulator
from .to_arrays import (
    ErrorSizes,
    Extras,
    data_of,
    draws_match,
    error_sizes,
    problem_of,
    sampled_correlation,
    with_noise_of_the_likelihood,
)


@dataclass(frozen=True)
class Case:
    control: ControlFile
    settings: Settings
    stated_prior: StatedPrior
    seed: int
    noise: Noise
    weighting: Weighting
    extras: Extras
    reused: Reused
    simulator: Simulator
    forecasts: list[str]
    old_job: OldJob | None = None
    jacobian: csr_array | None = None

    @cached_property
    def method(self) -> Method:
        """The one place that knows the methods by name."""
        settings = self.settings
        choices = PaperChoices(**settings.paper.model_dump())
        methods: dict[str, Method] = {
            "auto": Auto(self.kinds, not settings.weights_as_stated),
            "paper": Paper(choices),
            "gaussian": Paper(choices, gaussian_error=True),
            "de": Paper(choices, randomized=False),
        }
        return methods[settings.method]

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(kind for kind in KINDS if self.settings.surrogate in (kind, "auto"))

    @property
    def may_complete(self) -> bool:
        return self.method.adapts and self.settings.complete_prior

    @property
    def adapts_weights(self) -> bool:
        return self.method.adapts and not self.settings.weights_as_stated

    @cached_property
    def prior(self) -> Pool:
        pool = self._pool(only_if_short=False)
        return self.old_job.carried_into(pool) if self.old_job else pool

    @cached_property
    def prior_of_format_3(self) -> Pool:
        """By which the rounds of formats 1 to 3 were judged."""
        return (
            self.prior
            if self.prior.missed > 1e-6 or not self.prior.completion
            else self._pool(only_if_short=True)
        )

    @serial_algebra()
    def _pool(self, *, only_if_short: bool) -> Pool:
        return build_pool(
            self.stated_prior,
            self.seed,
            self.weighting.unadjusted,
            completed=self.may_complete and not self.is_trial,
            transformed=self.method.adapts and self.settings.transform_prior and not self.is_trial,
            only_if_short=only_if_short,
        )

    @cached_property
    def plain_prior(self) -> LatentPrior:
        """The KL expansion alone, in which journals of format 1 are written."""
        none = np.zeros(0, int)
        return build_pool(
            self.stated_prior, self.seed, none, completed=False, transformed=False
        ).space.latent

    @cached_property
    def understood(self) -> pd.DataFrame:
        """The kind, site, series, time and place of each observation."""
        return understood(self.control.observations)

    @cached_property
    def layout(self) -> Layout:
        return layout_from(self.understood)

    @cached_property
    def guide_source(self) -> GuideSource:
        return find_guide(self.simulator, self.prior.space, self.jacobian)

    def guidance(self, history: History) -> Guidance | None:
        """Its outputs are tied by the runs of iteration 0."""
        if not self.guide_source.exists:
            return None
        layout, runs = self.layout, history.training_runs(np.arange(len(self.layout.times)))
        table = pd.DataFrame(
            {"kind": layout.families, "series": layout.series, "time": layout.times}
        )
        table["is_data"] = self.weighting.weights > 0
        guide = self.guide_source.guide(runs.values.astype(float), runs.outputs, table)
        return Guidance(guide, self.prior.space.latent) if guide and guide.known.any() else None

    @property
    def flags(self) -> Flags:
        return Flags(self.control.observations, self.settings)

    def error_sizes(self, weights: Floats) -> ErrorSizes:
        sizes = error_sizes(self.noise, weights, self.adapts_weights, self.layout)
        return with_noise_of_the_likelihood(sizes, self.noise) if self.method.adapts else sizes

    @cached_property
    def noise_correlation(self) -> list[tuple[Ints, Floats]]:
        """The paper's methods take only a covariance that is stated."""
        if not self.method.adapts:
            return self.noise.correlated
        return sampled_correlation(self.noise, self.layout)

    def data(self, weights: Floats) -> Data:
        sizes = self.error_sizes(weights)
        data = data_of(self.control.observations, self.noise, sizes, self.layout, self.extras)
        return replace(data, correlated=self.noise_correlation)

    def problem(self, weights: Floats) -> Problem:
        observations, sizes = self.control.observations, self.error_sizes(weights)
        data = self.data(weights)
        problem = problem_of(self.prior, observations, self.noise, data, sizes, self.extras)
        return replace(
            problem, supplied=self.named_realizations, is_noisy=draws_match(sizes, self.noise)
        )

    @property
    def named_realizations(self) -> int | None:
        """How many there are, if the model is to run under no other names."""
        return len(self.prior.labels) if self.settings.supplied_only else None

    def saved(
        self, problem: Problem, weights: Floats, surrogate: Blend, realizations: Ints
    ) -> Saved:
        pool, space, noise = self.prior, self.prior.space, self.noise
        return Saved(
            parameters=space.parameters,
            columns=space.columns,
            clipped=space.clipped,
            prior=space.latent,
            observations=self.control.observations,
            weights=weights,
            noise_sd=noise.sd * self.error_sizes(weights).noise_factor,
            data=problem.data,
            measurements=problem.measurements,
            seed=self.seed,
            labels=pool.labels_of(realizations),
            prior_values=pool.values(realizations, surrogate.runs.values.dtype),
            kinds=self.kinds,
            learns_error=self.adapts_weights,
            predictor=surrogate,
        )

    @property
    def is_trial(self) -> bool:
        """Whether noptmax asks for a single run or the prior runs, and no budget overrules it."""
        return self.settings.budget is None and self.control.options.count("noptmax") <= 0

    def budget(self) -> tuple[int, str]:
        """The number of launches, and where it comes from."""
        if self.settings.budget is not None:
            return self.settings.budget, "as asked"
        noptmax = self.control.options.count("noptmax")
        if noptmax > 0:
            return default_budget(self.control, self.stated_prior.size)
        single = {0: "one run at parval1", -2: "one run at the prior mean"}.get(noptmax)
        return self.control.attempts * (1 if single else self.stated_prior.size), (
            f"noptmax is {noptmax}, so, like pestpp-ies, we only make "
            f"{single or 'the prior runs'}. "
            "For a posterior, give --budget or a positive noptmax"
        )
