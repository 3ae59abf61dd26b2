"""What a job holds while it runs: the case's lock, the log file, the store and the workers."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import filelock

from ..case.simulator import Simulator
from ..errors import SurrogateError
from ..runs.batch import Rules
from ..runs.manager import RunManager
from ..runs.overdue import overdue_rules
from ..settings import ours


@contextmanager
def open_session(simulator: Simulator, budget: int, show_bar: bool) -> Iterator[RunManager]:
    control = simulator.control
    with ExitStack() as stack:
        stack.enter_context(_locked(ours(control.path, ".store")))
        stack.enter_context(_logging_to(ours(control.path, ".log")))
        store = simulator.open_store()
        rules = Rules(
            budget,
            control.attempts,
            simulator.settings.give_up_after,
            control.observations["weight"] > 0,
            control.folder / "pest.stp",
            show_bar,
            overdue_rules(control, under_agents=simulator.settings.port is not None),
            simulator.hints(),
        )
        manager = stack.enter_context(closing(RunManager(store, simulator.start, rules)))
        if simulator.settings.port is not None:
            # Agents that were started with the job must be ended with it, even if it runs nothing.
            manager.connect()
        yield manager


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system releases the lock when its holder dies, so a crash leaves no stale one."""
    folder.mkdir(exist_ok=True)
    lock = filelock.FileLock(folder / "lock")
    try:
        # An agent in this folder takes the lock for an instant, to see whether a job is here.
        lock.acquire(timeout=0.2)
    except filelock.Timeout:
        raise SurrogateError(
            f"{folder}: another job is already running on this case. Wait for it, or stop it."
        ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    logger = logging.getLogger("pestpp_surrogate")
    handler = _QuietFileHandler(path, encoding="utf-8", errors="replace")
    handler.setFormatter(logging.Formatter("%(asctime)s  %(message)s", "%Y-%m-%d %H:%M:%S"))
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    except (SurrogateError, OSError, KeyboardInterrupt) as error:
        logger.error("Ended early: %s", str(error) or "interrupted", extra={"file_only": True})
        raise
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        with suppress(OSError):
            handler.close()


class _QuietFileHandler(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:  # noqa: N802
        """A full disk is reported by the write that matters, not by a traceback from here."""
