"""Runs the model on Dask workers, which share no files with us and never import TensorFlow."""

import asyncio
import io
import logging
import shutil
import tempfile
import threading
import uuid
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import distributed

from ..errors import SurrogateError
from ..settings import ClusterSettings
from .local import POLL_SECONDS, Workspaces
from .model import Model
from .processes import Cancelled
from .protocol import Outcome, Request, Watcher
from .workspace import remove_folder

log = logging.getLogger(__name__)
_CONNECT_SECONDS = 30


class _ModelFolder(distributed.WorkerPlugin):
    """The scheduler hands this to each worker once, whenever it joins."""

    def __init__(self, model: Model, folder: Path, names: list[str]) -> None:
        self.model, self.names = model, names
        self.modes = {name: (folder / name).stat().st_mode for name in names}
        buffer = io.BytesIO()
        with zipfile.ZipFile(
            buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False
        ) as archive:
            for name in names:
                archive.write(folder / name, name)
        self.archive = buffer.getvalue()

    def setup(self, worker: Any) -> None:
        self.root = Path(tempfile.mkdtemp(prefix="model-", dir=worker.local_directory))
        source = self.root / "source"
        with zipfile.ZipFile(io.BytesIO(self.archive)) as archive:
            archive.extractall(source)
        for name, mode in self.modes.items():
            (source / name).chmod(mode | 0o600)
        self.archive = b""
        self.workspaces = Workspaces(self.model, source, self.names, self.root / "runs")

    def teardown(self, worker: Any) -> None:
        self.workspaces.cancel()
        remove_folder(self.root)


def _run_on_worker(plugin: str, request: Request) -> Outcome:
    folder: Any = distributed.get_worker().plugins[plugin]
    try:
        return folder.workspaces.run(request)
    except Cancelled:
        raise distributed.Reschedule from None


class DaskExecutor:
    def __init__(
        self, model: Model, folder: Path, names: list[str], where: str | ClusterSettings
    ) -> None:
        self._cluster = None if isinstance(where, str) else start_batch_cluster(where)
        self._plugin = f"pestpp-surrogate-{uuid.uuid4().hex}"
        try:
            self._client = distributed.Client(
                self._cluster or where, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError, TypeError) as error:
            raise SurrogateError(
                f"cannot reach the Dask scheduler at {where}: {error}. Check the address, that "
                "the scheduler is running, and the TLS settings."
            ) from None
        try:
            self._client.register_plugin(_ModelFolder(model, folder, names), name=self._plugin)
        except Exception as error:
            self.close()
            raise SurrogateError(
                f"the Dask cluster could not take the model: {error}. Install this version of "
                "pestpp-surrogate for the scheduler and every worker."
            ) from None

    def execute(self, requests: list[Request], watcher: Watcher) -> None:
        waiting, running = list(reversed(requests)), dict[Any, Request]()
        announced, ended = False, threading.Event()
        while True:
            slots = self._slots()
            if not slots and not announced:
                log.info("Waiting for Dask workers to join.")
            announced = not slots
            while watcher.wants_more() and waiting and len(running) < max(slots, 1):
                request = waiting.pop()
                future = self._client.submit(_run_on_worker, self._plugin, request, pure=False)
                future.add_done_callback(lambda _: ended.set())
                running[future] = request
            if not running:
                return
            ended.wait(POLL_SECONDS)
            ended.clear()
            for future in [future for future in running if future.done()]:
                # A result that died with its worker is pending again, and must not hold us up.
                with suppress(asyncio.TimeoutError):
                    outcome = self._outcome(future)
                    # Dask would make the run again if its worker died while we held the future.
                    future.release()
                    watcher.finished(running.pop(future), outcome)

    def close(self) -> None:
        with suppress(Exception):
            self._client.unregister_worker_plugin(self._plugin)
        self._client.close()
        if self._cluster is not None:
            self._cluster.close()

    def _slots(self) -> int:
        try:
            return sum(self._client.nthreads().values())
        except (OSError, AttributeError):
            raise _lost() from None

    @staticmethod
    def _outcome(future: Any) -> Outcome:
        try:
            return future.result(timeout=10)
        except distributed.KilledWorker:
            return Outcome(failure="every Dask worker that took this run died")
        except (asyncio.CancelledError, distributed.CancelledError):
            raise _lost() from None


def start_batch_cluster(settings: ClusterSettings) -> Any:
    """Submits the jobs. Without an `interface` or `host`, the scheduler listens on loopback."""
    import dask_jobqueue

    options = {"processes": 1, **settings.options}
    scheduler = {
        "dashboard": False,
        "dashboard_address": "127.0.0.1:0",
        **options.pop("scheduler_options", {}),
    }
    if not (options.get("interface") or scheduler.get("interface") or scheduler.get("host")):
        scheduler["host"] = "127.0.0.1"
        log.warning("The scheduler listens on loopback only. For other nodes, set an interface.")
    # Workers also serve a status page, by default to everyone.
    options.setdefault(
        "worker_extra_args", ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    )
    kind = {"slurm": dask_jobqueue.SLURMCluster, "pbs": dask_jobqueue.PBSCluster}[settings.kind]
    submit = str(kind.job_cls.submit_command)
    if not shutil.which(submit):
        raise SurrogateError(
            f"[cluster]: there is no '{submit}' on PATH. Run the job on a login node."
        )
    try:
        cluster = kind(scheduler_options=scheduler, **options)
        cluster.scale(jobs=settings.jobs)
    except (ValueError, TypeError, RuntimeError, OSError) as error:
        raise SurrogateError(f"[cluster.options]: dask-jobqueue refused them: {error}") from None
    return cluster


def _lost() -> SurrogateError:
    return SurrogateError("the Dask scheduler has gone. Start it again and repeat the command.")
