"""Claims a folder for one process, even on a file system that has no locks."""

import errno
import json
import logging
import os
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock
import psutil

log = logging.getLogger(__name__)
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
_RENEWAL_SECONDS, _STALE_SECONDS = 10.0, 120.0
"""The holder of a marker renews it this often, and another machine honours it for this long."""


class Taken(Exception):
    """Another process has the claim. The message, if any, says what else can be done."""


@contextmanager
def claimed(path: Path, patience: float = 0.0) -> Iterator[None]:
    """The system releases a lock when its holder dies, so a crash leaves no stale one."""
    if not _has_locks(path.parent):
        log.warning(
            "Note: %s is on a file system with no locks, so the file %s stands in for one.",
            *(path.parent, _marker(path).name),
        )
        with _marked(_marker(path)):
            yield
        return
    lock = filelock.FileLock(path)
    try:
        lock.acquire(timeout=patience)
    except filelock.Timeout:
        raise Taken from None
    try:
        yield
    finally:
        lock.release()


def is_claimed(path: Path) -> bool:
    """Takes the lock for an instant."""
    if not path.parent.is_dir():
        return False
    if not _has_locks(path.parent):
        return _is_alive(_marker(path))
    with suppress(Taken), claimed(path):
        return False
    return True


def _has_locks(folder: Path) -> bool:
    """Asked of the system itself, since filelock's answer to this differs between its releases."""
    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(probe.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _NO_LOCKS
    return True


def _marker(path: Path) -> Path:
    return path.with_name(f"{path.name}.holder")


@contextmanager
def _marked(marker: Path) -> Iterator[None]:
    def renew() -> None:
        while not ended.wait(_RENEWAL_SECONDS):
            with suppress(OSError):
                os.utime(marker)

    if marker.exists() and not _is_alive(marker):
        marker.unlink(missing_ok=True)
    try:
        with marker.open("x", encoding="utf-8") as stream:
            json.dump([socket.gethostname(), os.getpid(), psutil.Process().create_time()], stream)
    except FileExistsError:
        raise Taken(f"If it has died, remove {marker}.") from None
    ended = threading.Event()
    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        marker.unlink(missing_ok=True)


def _is_alive(marker: Path) -> bool:
    try:
        is_fresh = time.time() - marker.stat().st_mtime < _STALE_SECONDS
        host, pid, born = json.loads(marker.read_bytes())
    except FileNotFoundError:
        return False
    except (ValueError, TypeError):
        return is_fresh  # It may be half written.
    if host != socket.gethostname():
        return is_fresh
    try:
        process = psutil.Process(pid)
        return abs(process.create_time() - born) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
