"""Reads and checks everything that a job needs, without running anything or changing a file."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..cores import serial_algebra
from ..errors import Faults
from ..pest.control import forecast_names, read_control
from ..pest.descriptions import with_descriptions
from ..pest.draws import PestStream
from ..pest.flags import Flags
from ..pest.noise import load_noise
from ..pest.noptmax_zero import forget_unusable_inputs
from ..pest.prior import load_prior
from ..pest.result_control import refuse_as_case
from ..pest.results import is_our_result
from ..pest.reuse import load_reused
from ..pest.sections import sections_of
from ..pest.weighting import load_weighting
from ..runs.model_run.model import Model, ModelFunction, load_model, narrow_field_notes
from ..settings import Settings, read_settings
from ..text import locate
from .capacity import check_size
from .case import Case
from .guide import load_jacobian
from .old_job import load_old_job
from .simulator import Simulator
from .to_arrays import load_extras


@dataclass(frozen=True)
class Sources:
    """Where a case comes from. Objects in memory stand in for the files."""

    path: Path
    overrides: dict[str, Any] = field(default_factory=dict)
    pst: Any = None
    prior: pd.DataFrame | None = None
    function: ModelFunction | None = None


@serial_algebra()
def load_case(sources: Sources) -> Case:
    """Raises one InputError with every fault that it can find."""
    refuse_as_case(sources.path)
    faults, settings = Faults(), Settings()
    with faults.gathering():
        settings = read_settings(sources.path, sources.overrides)
    in_memory = None if sources.pst is None else sections_of(sources.pst, sources.path)
    control = read_control(sources.path, faults, in_memory, has_budget=settings.budget is not None)
    with faults.gathering():
        control = with_descriptions(control, settings)
    with faults.gathering():
        Flags(control.observations, settings).check()
    if settings.budget is None and control.options.count("noptmax") == 0:
        forget_unusable_inputs(control)
    check_size(control, settings, sources.prior)

    model = sources.function or load_model(control, faults)
    seed = control.options.count("random_seed") % 2**32 if settings.seed is None else settings.seed
    stream = PestStream(seed)
    prior = noise = weighting = extras = reused = forecasts = old_job = jacobian = None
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
        in_force = prior.parameters if prior else control.parameters
        extras = load_extras(in_force, control.observations, settings)
    with faults.gathering():
        forecasts = forecast_names(control)
    with faults.gathering():
        reused = load_reused(control, prior, settings.reuse) if prior else None
    if settings.start_from and settings.method != "auto":
        faults.add("setting start_from: only the method auto goes on from a posterior. Use that.")
    with faults.gathering():
        old_job = load_old_job(control, settings.start_from) if settings.start_from else None
    with faults.gathering():
        jacobian = load_jacobian(control, settings.jacobian) if settings.jacobian else None
    inputs = [path for part in (prior, noise, weighting, reused) if part for path in part.files]
    inputs += [locate(control.folder, settings.jacobian)] if settings.jacobian else []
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
    if isinstance(model, Model):
        by_pestpp = bool(settings.port or settings.sweep)
        control.notes.extend(narrow_field_notes(model, prior.rows, by_pestpp))
    return Case(
        control=control,
        settings=settings,
        stated_prior=prior,
        seed=seed,
        noise=noise,
        weighting=weighting,
        extras=extras,
        reused=reused,
        simulator=simulator,
        forecasts=forecasts,
        old_job=old_job,
        jacobian=jacobian,
    )
