"""Writes files whole or not at all, and stores arrays with a format version and no pickle."""

import errno
import json
import logging
import os
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from .errors import InputError
from .spreadsheets import protected_table

log = logging.getLogger(__name__)

FORMAT_VERSION = 4
PARTIAL_SUFFIX = ".partial"
_Result = TypeVar("_Result")


class FileInUseError(PermissionError):
    """Windows refuses to replace a file that another program, such as Excel, has open."""

    def __init__(self, path: Path) -> None:
        super().__init__(errno.EACCES, "it is open in another program, or read-only", str(path))


@contextmanager
def replacing(path: Path, *, is_one_of_many: bool = False) -> Iterator[IO[bytes]]:
    """A binary stream whose content takes the place of `path` once it is safely on disk.

    For one of many, the caller flushes the folder after the last: that takes most of the time.
    """
    partial = path.with_name(path.name + PARTIAL_SUFFIX)
    try:
        with partial.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        try:
            patiently(lambda: partial.replace(path))
        except PermissionError:
            raise FileInUseError(path) from None
    finally:
        partial.unlink(missing_ok=True)
    if not is_one_of_many:
        flush_folder(path.parent)


def patiently(action: Callable[[], _Result]) -> _Result:
    """On Windows, virus scanners and sync clients hold a new file for a moment."""
    for pause in (0.05, 0.25, 1.0, 2.0):
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    return action()


def replace_text(path: Path, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode("utf-8", "replace"))


def write_text(path: Path, text: str) -> None:
    """For a report that can be made again: one that is open elsewhere only earns a warning.

    In a CSV file, names are marked as text for spreadsheets.
    """
    try:
        replace_text(path, protected_table(text) if path.suffix == ".csv" else text)
    except FileInUseError as error:
        log.warning(
            "%s is out of date: %s. Close it and repeat the command.", path.name, error.strerror
        )


def save_arrays(
    path: Path,
    kind: str,
    notes: dict[str, Any],
    arrays: dict[str, Any],
    *,
    is_one_of_many: bool = False,
) -> None:
    """A NumPy .npz archive; its `header` entry is JSON text with the kind, version and notes."""
    header = json.dumps({"kind": kind, "format": FORMAT_VERSION, **notes}).encode()
    with replacing(path, is_one_of_many=is_one_of_many) as stream:
        np.savez(stream, allow_pickle=False, header=np.frombuffer(header, np.uint8), **arrays)


def load_arrays(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            arrays = dict(archive)
        notes = json.loads(arrays.pop("header").tobytes())
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        notes = {}
    if notes.get("kind") != kind:
        raise InputError(f"{path}: damaged, or not a stored {kind}. Restore it or remove it.")
    if notes["format"] > FORMAT_VERSION:
        raise InputError(
            f"{path}: format version {notes['format']} is newer than this program reads "
            f"({FORMAT_VERSION}). Upgrade pestpp-surrogate."
        )
    return notes, arrays


def format_of(path: Path) -> int | None:
    """From the header alone; None for a damaged file."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            return int(json.loads(archive["header"].tobytes())["format"])
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        return None


def flush_folder(folder: Path) -> None:
    """Makes a rename survive a power cut, on the systems that can open a folder."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError:
        return
    try:
        os.fsync(descriptor)
    except OSError:
        pass
    finally:
        os.close(descriptor)
