"""Reads and checks everything that a job needs, without running anything or changing a file."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import Faults, SurrogateError
from ..pest.budget import default_budget
from ..pest.control import ControlFile, forecast_names, read_control
from ..pest.draws import PestStream
from ..pest.noise import Noise, load_noise
from ..pest.prior import Prior, load_prior
from ..pest.results import is_our_result
from ..pest.reuse import Reused, load_reused
from ..pest.sections import sections_of
from ..pest.weighting import Weighting, load_weighting
from ..runs.fingerprint import fingerprint, model_files
from ..runs.local import ModelFunction
from ..runs.manager import stop_code
from ..runs.model import Model, load_model
from ..runs.processes import command_line
from ..runs.store import RunStore
from ..runs.sweep import WAIT
from ..settings import Settings, ours, read_settings
from .conditioning import Extras, load_extras
from .limits import check_size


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
    model: Model | ModelFunction
    model_files: list[str]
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
        return 1 if single else self.prior.size, (
            f"noptmax is {noptmax}, so, like pestpp-ies, we only make {single or 'the prior runs'}. "
            "For a posterior, give --budget or a positive noptmax"
        )

    def open_store(self) -> RunStore:
        control = self.control
        prints = fingerprint(control, self.prior.space, self.model, self.model_files)
        folder = ours(control.path, ".store")
        return RunStore(folder, control.parameters.names, control.observations.names, prints)


def load_case(sources: Sources) -> Case:
    """Raises one InputError with every fault that it can find."""
    faults, settings = Faults(), Settings()
    with faults.gathering():
        settings = read_settings(sources.path, sources.overrides)
    in_memory = None if sources.pst is None else sections_of(sources.pst, sources.path)
    control = read_control(sources.path, faults, in_memory)
    check_size(control, settings, sources.prior)

    model = sources.function or load_model(control, faults)
    if isinstance(model, Model):
        _check_commands(control, settings, faults)
    elif settings.scheduler or settings.cluster or settings.sweep:
        faults.add("a model function runs in this process. Leave out scheduler, cluster and sweep.")
    if stop_code(control.folder / "pest.stp"):
        faults.add(f"{control.folder / 'pest.stp'}: it would stop the job at once. Remove it.")

    seed = control.options.count("random_seed") % 2**32 if settings.seed is None else settings.seed
    stream = PestStream(seed)
    prior = noise = weighting = extras = reused = forecasts = None
    # Faulty tables can make the arithmetic fail, after the prior's own files have been checked.
    forgiven = (ValueError, IndexError) if faults.found else ()
    with faults.gathering(), suppress(*forgiven), np.errstate(all="ignore"):
        prior = load_prior(control, stream, seed, sources.prior)
    with faults.gathering():
        noise = load_noise(control, stream, seed, prior)
    with faults.gathering():
        weighting = load_weighting(
            control, noise.weights if noise else control.observations["weight"]
        )
    with faults.gathering():
        extras = load_extras(control, settings)
    with faults.gathering():
        forecasts = forecast_names(control)
    with faults.gathering():
        reused = load_reused(control, prior, settings.reuse) if prior else None
    inputs = [path for part in (prior, noise, weighting, reused) if part for path in part.files]
    overwritten = [path.name for path in inputs if is_our_result(control.path, path)]
    faults.name(
        overwritten, control.path, "inputs that this job would replace", "Copy them to other names."
    )
    faults.stop_if_any()
    assert prior and noise and weighting and extras and reused and forecasts is not None
    names = model_files(control, settings.ignore, inputs) if isinstance(model, Model) else []
    return Case(control, settings, prior, noise, weighting, extras, reused, model, names, forecasts)


def _check_commands(control: ControlFile, settings: Settings, faults: Faults) -> None:
    """Only for what would run on this machine."""
    elsewhere = settings.scheduler or settings.cluster or settings.sweep
    commands = (
        [] if elsewhere or (settings.budget == 0 and not settings.verify) else control.commands
    )
    for command in [settings.sweep] if settings.sweep and settings.sweep != WAIT else commands:
        try:
            command_line(command, control.folder)
        except SurrogateError as error:
            # An earlier command may build the program that a later one runs.
            if command not in control.commands[1:] or not set(command.split()[0]) & set("/\\"):
                faults.add(f"{control.path}: {error}")
