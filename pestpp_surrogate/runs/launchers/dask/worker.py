"""What happens on a Dask worker, and the pieces in which the model folder travels there.

The `async` functions are for `Client.run`. They do their work in a thread, since a worker whose
event loop is held up is taken for dead.
"""

import asyncio
import os
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import distributed

from .... import __version__
from ....errors import SurrogateError
from ...model_run.copies import lack_of_space, remove_folder
from ...model_run.folder import ModelFolder
from ...model_run.model import Model
from ...model_run.processes import Cancelled
from ...model_run.workspace import Workspaces
from ...protocol import Request, RunOutcome

PIECE_BYTES = 16 * 2**20
"""Far below the size of message that Dask or a scheduler's memory would mind, and still only some
sixty messages a gigabyte."""
Piece = list[tuple[str, bytes]]
"""File names, each with its next stretch of content, compressed."""


@dataclass(frozen=True)
class Shipment:
    model: Model
    folder: ModelFolder
    scratch: str | None
    marker: str
    """A file in the user's folder, by which a worker can tell that it sees that very folder."""
    watched: list[str]
    """The files of the folder that shape the outputs."""


class NotInstalled(Exception):
    """A new worker process has taken over the address of one that had the model."""


class Installation(distributed.WorkerPlugin):
    """One job's model on one worker. As a plugin, it is cleared away when the worker closes."""

    def __init__(self, model: Model, folder: ModelFolder, root: Path) -> None:
        self.model, self.folder, self.root = model, folder, root
        self.source = folder.place(root / "source")
        self.workspaces: Workspaces | None = None
        self.requests: dict[str, Request] = {}
        self.pieces = 0
        self.writing = asyncio.Lock()

    async def teardown(self, worker: Any) -> None:
        if self.workspaces is not None:
            await asyncio.to_thread(self.workspaces.kill_all)
        await asyncio.to_thread(remove_folder, self.root)


def pieces(folder: ModelFolder) -> Iterator[Piece]:
    piece: Piece = []
    room = PIECE_BYTES
    for name in folder.files:
        with suppress(FileNotFoundError), Path(folder.path, name).open("rb") as stream:
            while True:
                data = stream.read(room)
                piece.append((name, zlib.compress(data, 1)))
                room -= len(data)
                if room:
                    break
                yield piece
                piece, room = [], PIECE_BYTES
    yield piece


def roll_call(dask_scheduler: Any) -> dict[str, tuple[int, float]]:
    """On the scheduler: the threads of each worker, and how long it has been silent."""
    states = dict(dask_scheduler.workers)
    return {address: (s.nthreads, time.time() - s.last_seen) for address, s in states.items()}


async def prepare(job: str, version: str, shipment: Shipment, dask_worker: Any) -> bool:
    """Whether the worker sees the user's folder."""
    model, folder, scratch = shipment.model, shipment.folder, shipment.scratch
    if version != __version__:
        raise SurrogateError(f"it has pestpp-surrogate {__version__}, and this is {version}")
    base = Path(os.path.expanduser(os.path.expandvars(scratch or dask_worker.local_directory)))
    base.mkdir(parents=True, exist_ok=True)
    is_shared = Path(folder.path, shipment.marker).exists()
    if fault := lack_of_space(folder, base, dask_worker.state.nthreads + (not is_shared)):
        raise SurrogateError(fault)
    installation = Installation(model, folder, Path(tempfile.mkdtemp(prefix="model-", dir=base)))
    if is_shared:
        installation.source = Path(folder.path)
    await dask_worker.plugin_add(installation, job, catch_errors=False)
    return is_shared


async def receive(job: str, number: int, piece: Piece, dask_worker: Any) -> None:
    """A piece may come twice."""
    own: Installation = dask_worker.plugins[job]

    def write() -> None:
        for name, data in piece:
            path = Path(os.path.normpath(own.source / name))
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("ab") as stream:
                stream.write(zlib.decompress(data))

    async with own.writing:
        if number == own.pieces:
            await asyncio.to_thread(write)
            own.pieces += 1


async def make_copies(job: str, dask_worker: Any) -> None:
    """All at once, so that no run's time includes a copy."""
    own: Installation = dask_worker.plugins[job]
    own.workspaces = Workspaces(own.model, own.folder, own.source, own.root)
    for _ in range(dask_worker.state.nthreads):
        await asyncio.to_thread(own.workspaces.add_copy)


def run(job: str, ticket: str, request: Request) -> RunOutcome:
    own: Installation | None = distributed.get_worker().plugins.get(job)
    if own is None or own.workspaces is None:
        raise NotInstalled
    own.requests[ticket] = request
    try:
        return own.workspaces.run(request)
    except Cancelled:
        return RunOutcome(failure="its Dask worker was shut down", is_lost=True)
    finally:
        del own.requests[ticket]


async def kill(job: str, ticket: str, dask_worker: Any) -> None:
    own: Installation = dask_worker.plugins[job]
    if own.workspaces is not None and (request := own.requests.get(ticket)):
        await asyncio.to_thread(own.workspaces.kill, request)


async def uninstall(job: str, dask_worker: Any) -> None:
    with suppress(KeyError):
        await dask_worker.plugins.pop(job).teardown(dask_worker)
