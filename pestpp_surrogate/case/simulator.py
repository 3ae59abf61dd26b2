"""A model with the place where it runs, and the store of its runs."""

import os
import threading
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ..arrays import Ints
from ..cores import available_cores
from ..errors import Faults, InputError, SurrogateError, some
from ..pest.control import ControlFile
from ..pest.ies_files import written_by_pestpp
from ..pest.parameters import Parameters
from ..runs.launchers import Launcher
from ..runs.launchers.local import FunctionModel, LocalLauncher
from ..runs.launchers.panther.master import Master
from ..runs.launchers.panther.port import describe_master
from ..runs.launchers.panther.terms import AgentTerms
from ..runs.launchers.sweep.launcher import WAIT, SweepLauncher, check_sweep_files
from ..runs.model_run.commands import missing_programs, shell_syntax
from ..runs.model_run.copies import lack_of_space, largest_parts, remove_folder
from ..runs.model_run.folder import NEVER_COPIED, ModelFolder, matches, survey
from ..runs.model_run.model import Model, ModelFunction
from ..runs.model_run.processes import Cancelled
from ..runs.model_run.workspace import Workspaces
from ..runs.protocol import Request, RunOutcome
from ..runs.rules import stop_code
from ..runs.scheduling.overdue import check_overdue_options, overdue_notes
from ..runs.store.fingerprint import digest, fingerprint
from ..runs.store.run_store import RunStore
from ..runs.units import size_text
from ..settings import Settings, ours

_SCRIPTS = ("*.py", "*.r", "*.jl", "*.m", "*.sh", "*.bat", "*.cmd", "*.ps1")


@dataclass(frozen=True)
class Simulator:
    control: ControlFile
    settings: Settings
    model: Model | ModelFunction
    parameters: Parameters
    """With the fixed values that are in force."""
    varying: Ints
    pest_inputs: list[Path]
    """The prior and the like, which are no part of the model."""

    @property
    def workers(self) -> int:
        """On this machine. A Python function is not assumed to be safe in threads."""
        return self.settings.workers or (available_cores() if isinstance(self.model, Model) else 1)

    @property
    def parallel_runs(self) -> int | None:
        """How many runs are made at a time, where that is known beforehand."""
        settings = self.settings
        if settings.cluster and isinstance(cores := settings.cluster.options.get("cores"), int):
            return settings.cluster.jobs * cores
        return self.workers if settings.is_local else settings.batch

    @cached_property
    def folder(self) -> ModelFolder:
        """What a worker's copy holds."""
        if not isinstance(self.model, Model):
            return ModelFolder(str(self.control.folder))
        return survey(self.control, self.model, self.settings, self.pest_inputs)

    @property
    def copies(self) -> Path:
        """Where the copies of local workers go."""
        path = self.control.path
        if scratch := self.settings.scratch_folder(self.control.folder):
            # Other cases, even of the same name, may use the same scratch folder.
            return scratch / f"{ours(path).name}.{digest(str(path.resolve()))[:8]}"
        return ours(path, ".store") / "work"

    def describe(self) -> str:
        settings = self.settings
        if not isinstance(self.model, Model):
            return f"a Python function, in {self.workers} thread(s)"
        place = f"{self.workers} local worker(s)"
        if settings.port:
            place = f"the agents that connect to {describe_master(settings)}"
        elif settings.sweep:
            place = "pestpp-swp"
        elif settings.scheduler or settings.cluster:
            place = f"Dask ({settings.cluster.kind if settings.cluster else settings.scheduler})"
        return f"{'; '.join(self.model.commands)}, on {place}"

    def facts(self) -> dict[str, str]:
        """Lines for the overview of a job, by their heading."""
        facts = {"Model": self.describe()}
        if self._makes_copies and (folder := self.folder).files:
            facts["Copies"] = (
                f"{size_text(folder.size)} in {len(folder.files):,} files for each worker; the "
                f"largest parts are {largest_parts(folder)}. The setting ignore leaves out what "
                "runs do not need"
            )
        return facts

    def notes(self) -> list[str]:
        """Where a run differs from one in the user's own folder."""
        notes = [text for text, is_fatal in self._shell_syntax() if not is_fatal]
        notes += overdue_notes(self.control)
        if not self._makes_copies:
            return notes
        folder = self.folder
        shared = [name for name in folder.shared if name not in {*folder.files, *folder.guessed}]
        remarks = {
            "Each worker also gets its own copy of these, from outside the folder: {}.": [
                name for name in folder.outside if name not in folder.guessed.union(folder.shared)
            ],
            "All workers use your own {}, through a link. The model must not write there.": shared,
            "The folders of earlier masters or agents are not copied: {}.": folder.old_copies,
            "These are locked or cannot be read, so they are not copied: {}.": folder.unreadable,
            "The absolute path of this folder stands in {}. Runs are made in copies, so a model "
            "that follows it misses its parameters and may change your files. Use a relative "
            "path.": folder.with_absolute_path,
        }
        return notes + [text.format(some(names)) for text, names in remarks.items() if names]

    def hints(self, last_lines: str) -> list[str]:
        """Likely causes, for when every run fails with these lines on its screen."""
        hints = [f"The {text}" for text, _ in self._shell_syntax()]
        folder = self.folder
        left_out = [*self.settings.ignore, *folder.old_copies, *folder.unreadable]
        named = (n for n in folder.only_for_pest if Path(n).name.lower() in last_lines.lower())
        left_out += [name for name in named if name not in folder.files]
        if self._makes_copies and left_out:
            hints.append(
                f"A copy lacks {some(left_out)}. If the model needs one of these, list it under "
                "the setting share."
            )
        return hints

    def check(self, faults: Faults) -> None:
        """Programs are looked for only if they would run on this machine."""
        control, settings = self.control, self.settings
        if stop_code(control.folder / "pest.stp"):
            faults.add(f"{control.folder / 'pest.stp'}: it would stop the job at once. Remove it.")
        check_overdue_options(control, faults)
        if not isinstance(self.model, Model):
            if not settings.is_local:
                faults.add(
                    "a model function runs in this process. Leave out port, scheduler, cluster "
                    "and sweep."
                )
            return
        if settings.budget == 0 and not settings.verify:
            return
        for text, is_fatal in self._shell_syntax():
            if is_fatal:
                faults.add(f"{control.path}: {text}")
        own_sweep = [settings.sweep] if settings.sweep and settings.sweep != WAIT else []
        commands = control.commands if settings.is_local else own_sweep
        for fault in missing_programs(commands, control.folder):
            faults.add(f"{control.path}: {fault}")
        if self._makes_copies:
            with faults.gathering():
                faults.name(
                    self._locked_inputs(self.model),
                    control.folder,
                    "files that the model names are locked by another program",
                    "Close them, or list them under the setting ignore if no run needs them.",
                )
        if settings.is_local:
            # The copies of a job that was killed take room that is about to be freed.
            with faults.gathering():
                if not self.copies.exists():
                    self._check_scratch()
        elif settings.sweep:
            check_sweep_files(control, faults)
        elif settings.cluster:
            from ..runs.launchers.dask.batch_system import check_cluster

            check_cluster(settings.cluster, faults)

    def open_store(self) -> RunStore:
        control = self.control
        found = fingerprint(
            control, self.parameters, self.varying, self.model, self.folder, self.pest_inputs
        )
        return RunStore(
            ours(control.path, ".store"),
            control.parameters.names,
            control.observations.names,
            found,
            self._is_unwatched,
        )

    def start(self, store: RunStore) -> Launcher:
        control, settings, model = self.control, self.settings, self.model
        if not isinstance(model, Model):
            return LocalLauncher(FunctionModel(model, control), self.workers)
        if settings.port:
            return Master(AgentTerms.of(control, model, store.folder, store.fingerprint), settings)
        if settings.sweep:
            return SweepLauncher(control, self.folder, settings.sweep, store.identity)
        if where := settings.scheduler or settings.cluster:
            from ..runs.launchers.dask.launcher import DaskLauncher

            return DaskLauncher(model, self.folder, where, settings.scratch, store)
        remove_folder(self.copies)
        self._check_scratch()
        workspaces = Workspaces(model, self.folder, Path(self.folder.path), self.copies)
        return LocalLauncher(workspaces, self.workers)

    def run_here(self, request: Request, seconds: float) -> RunOutcome:
        """One run in a copy on this machine, which may well lack the model's programs."""
        if not isinstance(self.model, Model):
            return FunctionModel(self.model, self.control).run(request)
        # Apart from the copies of local workers, which may be in use.
        copies = self.copies.with_name(f"{self.copies.name}-check")
        workspaces = Workspaces(self.model, self.folder, Path(self.folder.path), copies)
        timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), workspaces.kill, [request])
        try:
            workspaces.add_copy()
            timer.start()
            return workspaces.run(request)
        except Cancelled:
            return RunOutcome(failure="it takes far longer than on the worker")
        except (SurrogateError, OSError) as error:
            return RunOutcome(failure=str(error))
        finally:
            timer.cancel()
            workspaces.kill_all()
            workspaces.remove()

    @property
    def _makes_copies(self) -> bool:
        """Agents bring their own."""
        return isinstance(self.model, Model) and not self.settings.port

    def _shell_syntax(self) -> list[tuple[str, bool]]:
        if not isinstance(self.model, Model):
            return []
        found = (shell_syntax(command, self.model.files) for command in self.model.commands)
        return [problem for problem in found if problem]

    def _locked_inputs(self, model: Model) -> list[str]:
        """A script counts only if a command leads to it: another may have built the case."""
        folder = self.folder
        locked = set(folder.unreadable).difference(model.files)
        # A permission that is lacking would keep a file from the model in the user's folder too.
        locked = {name for name in locked if os.access(Path(folder.path, name), os.R_OK)}
        texts = (name for name in folder.files if not matches(name, _SCRIPTS))
        return sorted(folder.reached(locked, model.commands, texts))

    def _check_scratch(self) -> None:
        existing = next(path for path in self.copies.parents if os.path.exists(path))
        if self.settings.scratch and not (existing.is_dir() and os.access(existing, os.W_OK)):
            raise InputError(f"setting scratch: cannot write in {existing}. Name another folder.")
        count = min(self.workers, self.settings.budget or self.workers)
        if fault := lack_of_space(self.folder, self.copies, count):
            raise InputError(fault)

    def _is_unwatched(self, name: str) -> bool:
        """Whether a file that was once watched is now left out on purpose, and not just gone."""
        parts = name.removeprefix("the link ").split("/")
        folders = ("/".join(parts[:length]) for length in range(1, len(parts) + 1))
        patterns = [*self.settings.ignore, *self.settings.share, *NEVER_COPIED]
        return (
            os.path.isfile(self.control.folder / name)
            or any(matches(folder, patterns) for folder in folders)
            or bool(written_by_pestpp(self.control)(name))
        )
