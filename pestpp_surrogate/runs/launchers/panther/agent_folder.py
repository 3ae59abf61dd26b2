"""Where an agent runs the model."""

import logging
import tempfile
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from ....files import replace_text
from ....pest.control import ControlFile
from ....settings import Settings, ours, read_settings
from ...model_run.copies import remove_folder
from ...model_run.environment import environment_digest
from ...model_run.folder import ModelFolder, survey
from ...model_run.model import Model
from ...model_run.processes import Processes
from ...model_run.workspace import Copy, Workspace
from ...protocol import Request, RunOutcome
from ...store.fingerprint import interface_digests
from ...store.locks import Taken, claimed, is_claimed
from .inventory import ENVIRONMENT, digests_of, set_up_digests

log = logging.getLogger(__name__)


class AgentFolder:
    """Like an agent of PEST++, ours works in the folder that it was started in.

    Two programs in one folder would read each other's output in silence. So if a master or another
    agent of ours is there, it works in a copy. It looks once the master has answered, and before
    it joins, so that the copy is part of no run's time.
    """

    def __init__(self, control: ControlFile, model: Model) -> None:
        self._control, self._model = control, model
        self._processes = Processes()
        self._held = ExitStack()
        self._workspace: Workspace | None = None
        self._times: dict[str, int | None] = {}
        """Of the files that the master has asked about, until a good run shows which change."""
        self._listing = ours(control.path, ".agent.files")
        """What the folder held before the agent that works in it made a run."""

    @property
    def path(self) -> Path:
        return self._workspace.folder if self._workspace else self._control.folder

    def prepare(self, asked: list[str]) -> dict[str, str]:
        """Gets ready for runs, and returns digests. Names are only looked up among our own."""
        control = self._control
        settings = read_settings(control.path, {})
        folder = survey(control, self._model, settings, [])
        self._workspace = self._workspace or self._claim(folder, settings)
        copied = folder.files.keys() & asked
        paths = {name: self.path / name for name in copied}
        paths |= {name: control.folder / name for name in set(folder.only_for_pest) & set(asked)}
        self._times = {name: self._time_of(name) for name in copied}
        found = digests_of(paths) | interface_digests(control, folder) | set_up_digests(control)
        if ENVIRONMENT in asked:
            found[ENVIRONMENT] = environment_digest(control.commands, control.folder)
        return found

    def run(self, request: Request, description: str) -> RunOutcome:
        if self._workspace is None:
            self.prepare([])
        assert self._workspace is not None
        outcome = self._workspace.run(request, self._processes, description)
        if outcome.outputs is None:
            return outcome
        before, self._times = self._times, {}
        return replace(outcome, written=[n for n in before if self._time_of(n) != before[n]])

    def kill(self, request: Request) -> None:
        self._processes.kill(request)

    def close(self) -> None:
        self._processes.close()
        self._held.close()

    def _time_of(self, name: str) -> int | None:
        with suppress(OSError):
            return (self.path / name).stat().st_mtime_ns
        return None

    def _claim(self, folder: ModelFolder, settings: Settings) -> Workspace:
        control, here = self._control, self._control.folder
        if is_claimed(ours(control.path, ".store") / "lock"):
            return self._copy(folder, settings)
        try:
            self._held.enter_context(claimed(ours(control.path, ".agent")))
        except Taken:
            return self._copy(self._at_rest(folder), settings)
        replace_text(self._listing, "\n".join([*folder.folders, *folder.files]))
        self._held.callback(self._listing.unlink, missing_ok=True)
        return Workspace(self._model, here, here, None, f"in {here}")

    def _at_rest(self, folder: ModelFolder) -> ModelFolder:
        """Without the scratch files of the run that another agent is making there."""
        with suppress(FileNotFoundError):  # It has not begun, then.
            listed = set(self._listing.read_text("utf-8").splitlines())
            folder = replace(
                folder,
                folders={name: mode for name, mode in folder.folders.items() if name in listed},
                files={name: facts for name, facts in folder.files.items() if name in listed},
            )
        return folder.in_use()

    def _copy(self, folder: ModelFolder, settings: Settings) -> Copy:
        control = self._control
        base = settings.scratch_folder(control.folder) or ours(control.path, ".store")
        base.mkdir(parents=True, exist_ok=True)
        root = Path(tempfile.mkdtemp(prefix=ours(control.path, ".agent-").name, dir=base))
        self._held.callback(remove_folder, root)
        copy = Copy(self._model, folder, control.folder, root)
        log.info("This folder is in use, so the runs are made %s.", copy.worker)
        return copy
