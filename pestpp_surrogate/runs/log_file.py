"""Copies the package's log into a file."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import SurrogateError


@contextmanager
def logging_to(path: Path, *, is_shared: bool = False) -> Iterator[None]:
    """In a file that several processes share, each line says whose it is."""
    logger = logging.getLogger("pestpp_surrogate")
    handler = _QuietFileHandler(path, encoding="utf-8", errors="replace")
    layout = "%(asctime)s  " + "[%(process)d]  " * is_shared + "%(message)s"
    handler.setFormatter(logging.Formatter(layout, "%Y-%m-%d %H:%M:%S"))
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
