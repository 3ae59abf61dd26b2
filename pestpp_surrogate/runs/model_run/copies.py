"""Makes and removes a worker's copy of the model folder, and watches the disk that holds it."""

import errno
import os
import shutil
import stat
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

from ...files import patiently
from ..units import size_text
from .folder import ModelFolder

_FULL_DISK_BYTES = 4 * 2**20
"""With less room than this, a failed run is put down to the disk. File systems refuse writes a
little before they reach zero."""
_MOST_COMPANION_BYTES = 50 * 10**6
_FULL_DISK_WORDS = (b"No space left on device", b"Disk quota exceeded", b"not enough space on the")


def make_copy(folder: ModelFolder, source: Path, place: Path) -> None:
    """Copies the files from `source`, to be the case folder `place`. Replaces what is there."""
    original = Path(folder.path)
    place.mkdir(parents=True, exist_ok=True)
    for name in [*folder.around, *folder.folders]:
        _at(place, name).mkdir(parents=True, exist_ok=True)
    for name, mode in folder.folders.items():
        _at(place, name).chmod(stat.S_IMODE(mode) | stat.S_IRWXU)
    linked = {name for name in folder.shared if _share(_at(original, name), _at(place, name))}
    for name, (_, mode, changed) in folder.files.items():
        if name in linked:
            continue
        with suppress(*[FileNotFoundError] * (name in folder.guessed)):
            target = _cleared(_at(place, name))
            patiently(partial(shutil.copyfile, _at(source, name), target))
            target.chmod(stat.S_IMODE(mode) | stat.S_IRUSR | stat.S_IWUSR)
            # With the old time, even a coarse clock shows which files a run has written.
            os.utime(target, ns=(changed, changed))
    for name, other in folder.hard_links.items():
        _hard_link(_at(place, other), _cleared(_at(place, name)))
    for name, other in folder.links.items():
        _link_inside(_at(place, other), _cleared(_at(place, name)))
    for name in folder.around:
        with suppress(OSError):  # A worker on another machine may not have this folder.
            for entry in _at(original, name).iterdir():
                if not os.path.lexists(link := _at(place, name) / entry.name):
                    _link(entry, link, entry.is_dir())
    programs = folder.files.keys() & set(folder.shared)
    for name in {os.path.dirname(program) for program in programs}.intersection(folder.around):
        _copy_companions(_at(original, name), _at(place, name))


def remove_outer_links(folder: ModelFolder, place: Path) -> None:
    """For a copy that stays: whoever copies the case folder would follow them without end."""
    for name in folder.around:
        with suppress(OSError):
            for entry in _at(place, name).iterdir():
                if not entry.resolve().is_relative_to(_at(place, name).resolve()):
                    entry.unlink()


def remove_folder(folder: Path) -> None:
    """Links are removed, never followed."""
    # Windows holds a killed process's files for a moment.
    for pause in (0.0, 0.2, 1.0):
        time.sleep(pause)
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return
        _make_writable(folder)


def lack_of_space(folder: ModelFolder, root: Path, copies: int) -> str:
    """Why that many copies do not fit under `root`, or nothing."""
    existing = next(path for path in (root, *root.parents) if path.exists())
    needed, free = copies * folder.size, shutil.disk_usage(existing).free
    if needed <= free:
        return ""
    return (
        f"{existing}: {copies} copies of the model's folder need {size_text(needed)}, and "
        f"{size_text(free)} are free. Name a larger disk in the setting scratch, use fewer "
        f"--workers, or list what runs do not need under ignore: {largest_parts(folder)}."
    )


def largest_parts(folder: ModelFolder) -> str:
    """The three largest, and the largest subfolder if it is not among them."""
    parts = folder.largest()
    shown = dict([*parts[:3], *[part for part in parts if part[0].endswith("/")][:1]])
    return ", ".join(f"{name} ({size_text(size)})" for name, size in shown.items())


def is_disk_full(folder: Path, last_lines: bytes) -> bool:
    """A quota does not show in the free space, so this also tries a write."""
    if shutil.disk_usage(folder).free < _FULL_DISK_BYTES:
        return True
    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            # Zeros would take no room on a file system that compresses.
            probe.write(os.urandom(_FULL_DISK_BYTES))
            probe.flush()
            os.fsync(probe.fileno())
    except OSError as error:
        return error.errno in (errno.ENOSPC, errno.EDQUOT)
    return any(words in last_lines for words in _FULL_DISK_WORDS)


def _at(folder: Path, name: str) -> Path:
    return Path(os.path.normpath(folder / name))


def _cleared(path: Path) -> Path:
    """Writing to an old link would change its target."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with suppress(OSError):
        path.unlink()
    return path


def _share(original: Path, link: Path) -> bool:
    if not original.exists():
        return False
    if not _link(original, _cleared(link), original.is_dir()):
        (shutil.copytree if original.is_dir() else shutil.copy2)(original, link)
    return True


def _copy_companions(original: Path, copy: Path) -> None:
    """A program may read a licence or settings beside itself, which no text names. Where they
    could not be linked to, the smallest files there are copied."""
    with suppress(OSError):
        lacking = (path for path in original.iterdir() if not os.path.lexists(copy / path.name))
        files = (path for path in lacking if path.is_file() and path.suffix.lower() != ".exe")
        total = 0
        for size, path in sorted((path.stat().st_size, path) for path in files):
            if (total := total + size) <= _MOST_COMPANION_BYTES:
                with suppress(PermissionError):
                    shutil.copy2(path, copy / path.name)


def _link_inside(target: Path, link: Path) -> None:
    if _link(Path(os.path.relpath(target, link.parent)), link, target.is_dir()):
        return
    if target.is_dir():
        raise OSError(errno.EPERM, "this disk holds no links; name another as scratch", str(link))
    # Template files are written in place, so the two names stay one file.
    target.touch()
    _hard_link(target, link)


def _link(target: Path, link: Path, is_folder: bool) -> bool:
    with suppress(OSError):
        link.symlink_to(target, is_folder)
        return True
    # Windows allows symbolic links in Developer Mode only, but junctions to everyone.
    return is_folder and _junction(link.parent / target, link)


def _junction(target: Path, link: Path) -> bool:
    if sys.platform == "win32" and not os.path.lexists(link):
        import _winapi

        try:
            _winapi.CreateJunction(os.path.abspath(target), str(link))
            return True
        except OSError:
            # Network drives and exFAT refuse only after the junction's empty folder is made.
            with suppress(OSError):
                link.rmdir()
    return False


def _hard_link(target: Path, link: Path) -> None:
    try:
        link.hardlink_to(target)
    except OSError:
        shutil.copy2(target, link)


def _make_writable(folder: Path) -> None:
    with suppress(OSError):
        folder.chmod(stat.S_IRWXU)
        for path in folder.iterdir():
            if path.resolve() == folder.resolve() / path.name:
                _make_writable(path)
