"""Reads and checks everything that a job needs, without running anything or changing a file."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..cores import serial_algebra
from ..errors import Faults
from ..pest.budget import default_budget
from ..pest.control import ControlFile, forecast_names, read_control
from ..pest.draws import PestStream
from ..pest.noise import Noise, load_noise
from ..pest.prior import load_prior
from ..pest.results import is_our_result
from ..pest.reuse import Reused, load_reused
from ..pest.sections import sections_of
from ..pest.single_run import forget_unusable_inputs
from ..pest.weighting import Weighting, load_weighting
from ..runs.model import ModelFunction, load_model
from ..settings import Settings, read_settings
from .conditioning import Extras, load_extras
from .limits import check_size
from .pool import Prior, expanded
from .simulator import Simulator


@dataclass(frozen=True)
class Sources:
    """Where a case comes from. Objects in memory stand in for the files."""

    path: Path
    overrides: dict[str, Any] = field(default_factory=dict)
    pst: Any = None
    prior: pd.DataFrame | None = None
    function: ModelFunction | None = None


@dataclass(frozen=True)
class Case:
    control: ControlFile
    settings: Settings
    prior: Prior
    noise: Noise
    weighting: Weighting
    extras: Extras
    reused: Reused
    simulator: Simulator
    forecasts: list[str]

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
            return default_budget(self.control, self.prior.size)
        single = {0: "one run at parval1", -2: "one run at the prior mean"}.get(noptmax)
        return self.control.attempts * (1 if single else self.prior.size), (
            f"noptmax is {noptmax}, so, like pestpp-ies, we only make "
            f"{single or 'the prior runs'}. "
            "For a posterior, give --budget or a positive noptmax"
        )


@serial_algebra()
def load_case(sources: Sources) -> Case:
    """Raises one InputError with every fault that it can find."""
    faults, settings = Faults(), Settings()
    with faults.gathering():
        settings = read_settings(sources.path, sources.overrides)
    in_memory = None if sources.pst is None else sections_of(sources.pst, sources.path)
    control = read_control(sources.path, faults, in_memory, has_budget=settings.budget is not None)
    if settings.budget is None and control.options.count("noptmax") == 0:
        forget_unusable_inputs(control)
    check_size(control, settings, sources.prior)

    model = sources.function or load_model(control, faults)
    seed = control.options.count("random_seed") % 2**32 if settings.seed is None else settings.seed
    stream = PestStream(seed)
    prior = noise = weighting = extras = reused = forecasts = None
    # Faulty tables can make the arithmetic fail, after the prior's own files have been checked.
    forgiven = (ValueError, IndexError) if faults.found else ()
    with faults.gathering(), suppress(*forgiven), np.errstate(all="ignore"):
        prior = load_prior(control, stream, sources.prior)
    with faults.gathering():
        noise = load_noise(control, stream, seed, prior)
    with faults.gathering():
        weighting = load_weighting(
            control, noise.weights if noise else control.observations["weight"]
        )
    with faults.gathering():
        in_force = replace(control, parameters=prior.parameters) if prior else control
        extras = load_extras(in_force, settings)
    with faults.gathering():
        forecasts = forecast_names(control)
    with faults.gathering():
        reused = load_reused(control, prior, settings.reuse) if prior else None
    inputs = [path for part in (prior, noise, weighting, reused) if part for path in part.files]
    overwritten = [path.name for path in inputs if is_our_result(control.path, path)]
    faults.name(
        overwritten, control.path, "inputs that this job would replace", "Copy them to other names."
    )
    parameters = prior.parameters if prior else control.parameters
    varying = prior.varying if prior else parameters.adjustable
    simulator = Simulator(control, settings, model, parameters, varying, inputs)
    simulator.check(faults)
    faults.stop_if_any()
    assert prior and noise and weighting and extras and reused and forecasts is not None
    return Case(
        control,
        settings,
        expanded(prior, seed),
        noise,
        weighting,
        extras,
        reused,
        simulator,
        forecasts,
    )
