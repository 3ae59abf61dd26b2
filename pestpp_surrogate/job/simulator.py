"""A model with the place where it runs, and the store of its runs."""

from dataclasses import dataclass
from pathlib import Path

from ..arrays import Ints
from ..cores import available_cores
from ..errors import Faults, SurrogateError
from ..pest.control import ControlFile
from ..pest.parameters import Parameters
from ..runs.batch import stop_code
from ..runs.fingerprint import fingerprint
from ..runs.local import FunctionModel, LocalExecutor, ModelFunction, Workspaces
from ..runs.model import Model
from ..runs.processes import command_line
from ..runs.protocol import Executor
from ..runs.store import RunStore
from ..runs.sweep import WAIT, SweepExecutor
from ..settings import Settings, ours


@dataclass(frozen=True)
class Simulator:
    control: ControlFile
    settings: Settings
    model: Model | ModelFunction
    files: list[str]
    parameters: Parameters
    """With the fixed values that are in force."""
    varying: Ints
    pest_inputs: list[Path]
    """The prior and the like, which are no part of the model."""

    @property
    def workers(self) -> int:
        """A Python function is not assumed to be safe in threads."""
        return self.settings.workers or (available_cores() if isinstance(self.model, Model) else 1)

    def describe(self) -> str:
        settings = self.settings
        if not isinstance(self.model, Model):
            return f"a Python function, in {self.workers} thread(s)"
        place = f"{self.workers} local worker(s)"
        if settings.sweep:
            place = "pestpp-swp"
        elif settings.scheduler or settings.cluster:
            place = f"Dask ({settings.cluster.kind if settings.cluster else settings.scheduler})"
        return f"{'; '.join(self.model.commands)}, on {place}"

    def check(self, faults: Faults) -> None:
        """Programs are looked for only if they would run on this machine."""
        control, settings = self.control, self.settings
        if stop_code(control.folder / "pest.stp"):
            faults.add(f"{control.folder / 'pest.stp'}: it would stop the job at once. Remove it.")
        elsewhere = settings.scheduler or settings.cluster or settings.sweep
        if not isinstance(self.model, Model):
            if elsewhere:
                faults.add(
                    "a model function runs in this process. Leave out scheduler, cluster and sweep."
                )
            return
        commands = (
            [] if elsewhere or (settings.budget == 0 and not settings.verify) else control.commands
        )
        for command in [settings.sweep] if settings.sweep not in (None, WAIT) else commands:
            # An earlier command may build the program that a later one names by its path.
            if command and not (
                command in control.commands[1:] and command.startswith(("./", ".\\"))
            ):
                try:
                    command_line(command, control.folder)
                except SurrogateError as error:
                    faults.add(f"{control.path}: {error}")

    def open_store(self) -> RunStore:
        control = self.control
        apart = {*self.pest_inputs, *control.files}
        watched = [name for name in self.files if control.folder / name not in apart]
        prints = fingerprint(control, self.parameters, self.varying, self.model, watched)
        return RunStore(
            ours(control.path, ".store"),
            control.parameters.names,
            control.observations.names,
            prints,
        )

    def start(self) -> Executor:
        control, settings, model = self.control, self.settings, self.model
        if not isinstance(model, Model):
            return LocalExecutor(FunctionModel(model, control), self.workers)
        if settings.sweep:
            return SweepExecutor(control, self.files, settings.sweep)
        if where := settings.scheduler or settings.cluster:
            from ..runs.cluster import DaskExecutor

            return DaskExecutor(model, control.folder, self.files, where)
        root = ours(control.path, ".store") / "work"
        return LocalExecutor(Workspaces(model, control.folder, self.files, root), self.workers)
