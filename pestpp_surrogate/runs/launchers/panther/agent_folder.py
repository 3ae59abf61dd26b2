"""Where an agent runs the model."""

import logging
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import filelock

from ....pest.control import ControlFile
from ....settings import ours, read_settings
from ...copies import remove_folder
from ...folder import survey
from ...model import Model
from ...processes import Processes
from ...protocol import Outcome, Request
from ...workspace import Copy, Workspace

log = logging.getLogger(__name__)


class AgentFolder:
    """Like an agent of PEST++, ours works in the folder that it was started in.

    Two programs in one folder would read each other's output in silence. So if a master or another
    agent of ours is there, it works in a copy. It looks at its first run, when they have started.
    """

    def __init__(self, control: ControlFile, model: Model) -> None:
        self._control, self._model = control, model
        self._processes = Processes()
        self._held = ExitStack()
        self._workspace: Workspace | None = None

    @property
    def path(self) -> Path:
        return self._workspace.folder if self._workspace else self._control.folder

    def run(self, request: Request, description: str) -> Outcome:
        self._workspace = self._workspace or self._claim()
        return self._workspace.run(request, self._processes, description)

    def kill(self, request: Request) -> None:
        self._processes.kill(request)

    def close(self) -> None:
        self._processes.close()
        self._held.close()

    def _claim(self) -> Workspace:
        control, here = self._control, self._control.folder
        try:
            # Some network file systems have no locks, and the folder is then taken on trust.
            with suppress(NotImplementedError):
                self._held.enter_context(filelock.FileLock(ours(control.path, ".agent"), timeout=0))
                if ours(control.path, ".store").exists():
                    with filelock.FileLock(ours(control.path, ".store") / "lock", timeout=0):
                        pass
            return Workspace(self._model, here, here, None, f"in {here}")
        except filelock.Timeout:
            settings = read_settings(control.path, {})
        base = settings.scratch_folder(control.folder) or ours(control.path, ".store")
        base.mkdir(parents=True, exist_ok=True)
        root = Path(tempfile.mkdtemp(prefix=ours(control.path, ".agent-").name, dir=base))
        self._held.callback(remove_folder, root)
        copy = Copy(self._model, survey(control, self._model, settings, []), here, root)
        log.info("This folder is in use, so the runs are made %s.", copy.worker)
        return copy
