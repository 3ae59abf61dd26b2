"""Decides what a worker's copy holds, so that the model finds there what it finds at home.

All names are relative to the case folder, with forward slashes. Some start with `..`.
"""

import fnmatch
import os
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath

from ...errors import InputError
from ...pest.control import ControlFile
from ...pest.ies_files import written_by_pestpp
from ...settings import SUFFIX, Settings
from ...text import locate
from .file_references import FileReferences
from .model import Model

NEVER_COPIED = (
    *(".git", "__pycache__", ".ipynb_checkpoints", "pest.stp", f"*{SUFFIX}.*"),
    # There only while a file is open: in Office, LibreOffice, ArcGIS, QGIS, an editor, or over NFS.
    *("~$*", "~*.tmp", "*.laccdb", "*.ldb", ".~lock.*#", "*.sr.lock", "*.rd.lock", "*.wr.lock"),
    *("*.ed.lock", "*.gpkg-shm", "*.gpkg-wal", ".*.sw[op]", ".#*", ".nfs0*"),
)
_PEST_SUFFIXES = (".pst", ".jcb", ".jco", ".rns")
_MOST_OUTSIDE_BYTES = 100 * 10**6
"""A script may name a large folder that no run needs, such as the raw data that the case was built
from. Beyond this size, what lies outside is linked to instead of copied."""
_PROGRAM_STARTS = (
    b"\x7fELF",
    b"MZ\x90\x00",
    b"MZP\x00",
    b"MZx\x00",
    b"\xcf\xfa\xed\xfe",
    b"\xca\xfe\xba\xbe",
)
"""Of compiled programs on Linux, Windows and macOS."""


@dataclass
class ModelFolder:
    """Self-contained, so that it can travel to a worker on another system."""

    path: str
    """Of the user's folder, with links resolved."""
    folders: dict[str, int] = field(default_factory=dict)
    """With their permissions."""
    files: dict[str, tuple[int, int, int]] = field(default_factory=dict)
    """With their size, permissions and time of change."""
    links: dict[str, str] = field(default_factory=dict)
    """With their targets, which are in the copy too."""
    hard_links: dict[str, str] = field(default_factory=dict)
    shared: list[str] = field(default_factory=list)
    """Links to the user's own. Those that are among `files` are copied where that cannot be."""
    around: list[str] = field(default_factory=list)
    """Folders outside the case. Whatever the copy lacks in them is a link to the user's own."""
    guessed: set[str] = field(default_factory=set)
    """Copied only if they are still there, and not watched. A survey lists those outside the case
    that are copied just in case the model writes to them."""
    only_for_pest: list[str] = field(default_factory=list)
    """Left out, unless the copy is for pestpp-swp."""
    old_copies: list[str] = field(default_factory=list)
    """Left out: the folders of earlier masters and agents."""
    unreadable: list[str] = field(default_factory=list)
    with_absolute_path: list[str] = field(default_factory=list)
    """Files that name the user's folder by its absolute path."""

    @property
    def size(self) -> int:
        return sum(size for size, _, _ in self.files.values())

    @property
    def outside(self) -> list[str]:
        """What the model is known to use outside its folder."""
        names = [*self.folders, *self.files, *self.shared]
        above = (name for name in dict.fromkeys(names) if name.startswith("../"))
        return [name for name in above if name.rpartition("/")[0] not in self.folders]

    def in_use(self) -> "ModelFolder":
        """For a copy of a folder in which files may come and go meanwhile."""
        return replace(self, guessed=self.guessed.union(self.files))

    def largest(self) -> list[tuple[str, int]]:
        """The sizes of the folders and files at the top level, largest first."""
        sizes: Counter[str] = Counter()
        for name, (size, _, _) in self.files.items():
            top = re.match(r"(\.\./)*[^/]+/?", name)
            sizes[top[0] if top else name] += size
        return sizes.most_common()

    def reached(self, names: set[str], commands: list[str], first: Iterable[str] = ()) -> set[str]:
        """Those of `names` that the commands or the `first` files name, or a file they lead to."""
        if not names:
            return set()
        unread, named = names.union(self.files), set(first)
        references = FileReferences(unread, [])
        references.read_text(" ".join(commands).encode(errors="replace"))
        while True:
            unread -= named
            for name in named:
                references.read(Path(self.path, name), name)
            # Python imports a script by its stem.
            named = {
                n for n in unread if references.names(n) or references.names(n.removesuffix(".py"))
            }
            if not named:
                return names - unread

    def place(self, root: Path) -> Path:
        """Where the case folder lies in a copy: as deep as its paths go up, with the same names."""
        depth = max((name.split("/").count("..") for name in self.around), default=0)
        return root.joinpath(*PurePosixPath(self.path).parts[1:][-depth - 1 :])


def matches(name: str, patterns: Iterable[str]) -> bool:
    """By the whole name or its last part, in any case."""
    forms = (name.lower(), name.lower().rpartition("/")[2])
    cleaned = (pattern.lower().replace("\\", "/").rstrip("/") for pattern in patterns)
    return any(fnmatch.fnmatchcase(form, pattern) for pattern in cleaned for form in forms)


def survey(
    control: ControlFile,
    model: Model,
    settings: Settings,
    pest_inputs: Iterable[Path],
) -> ModelFolder:
    """`pest_inputs` are the prior and the like."""
    pest_files = [locate(control.folder, n) for n, _ in control.templates + control.instructions]
    return _Survey(control, model, settings).run([*pest_inputs, *control.files, *pest_files])


class _Survey:
    def __init__(self, control: ControlFile, model: Model, settings: Settings) -> None:
        self._control, self._model, self._settings = control, model, settings
        self._root = control.folder.resolve()
        self._found = ModelFolder(self._root.as_posix())
        self._seen: set[str] = set()
        self._homes = {self._root: "."}
        """The name in the copy of each real folder or file that was reached by a link."""
        self._inodes: dict[tuple[int, int], str] = {}
        self._is_result = written_by_pestpp(control)

    def run(self, pest_paths: list[Path]) -> ModelFolder:
        found = self._found
        self._add_entries(".")
        own = {self._name(path.resolve()) for path in pest_paths}
        own |= {name for name in found.files if name.lower().endswith(_PEST_SUFFIXES)}
        own -= {*self._model.files, *found.links.values(), *found.hard_links.values()}
        references = FileReferences(
            [*own, *found.old_copies], {str(self._root), str(self._control.folder)}
        )
        for name in self._model.files:
            if name.startswith("../"):
                self._add_outside(os.path.dirname(name), must_copy=True)
                self._add_outside(name, must_copy=True)
        for command in self._model.commands:
            self._follow(references.read_text(command.encode(errors="replace")), ".")
        # Templates are read too: they stand for model inputs that may not be there yet.
        templates = {self._name(locate(self._root, name)) for name, _ in self._control.templates}
        self._read_all(references, own - templates)
        self._add_guesses(references)
        self._leave_out_pest_files(own, references)
        found.with_absolute_path = references.with_absolute_path
        found.around = sorted(set(found.around) - found.folders.keys(), key=len)
        found.shared = [name for name in found.shared if name not in found.around]
        return found

    def _read_all(self, references: FileReferences, skipped: set[str]) -> None:
        """Until nothing more turns up, since what a file names may name further files."""
        found, done = self._found, set(skipped)
        while True:
            for name in [name for name in found.old_copies if self._is_needed(name, references)]:
                found.old_copies.remove(name)
                self._add_folder(name)
            for target in list(found.links.values()):
                self._add_target(target)
            if not (unread := [name for name in found.files if name not in done]):
                return
            done.update(unread)
            for name in unread:
                self._follow(references.read(self._root / name, name), os.path.dirname(name))

    def _add_guesses(self, references: FileReferences) -> None:
        found = self._found
        certain = {*found.folders, *found.files, *found.shared}
        for folder in sorted({name for name in found.around if not name.strip("./")}):
            with suppress(OSError):
                for entry in filter(references.hints_at, sorted(os.listdir(self._path(folder)))):
                    self._add_outside(self._name(self._path(folder) / entry))
        found.guessed = {*found.folders, *found.files, *found.shared} - certain

    def _is_needed(self, folder: str, references: FileReferences) -> bool:
        used = [*self._model.files, *self._found.links.values()]
        return references.names(folder) or any(f"{name}/".startswith(f"{folder}/") for name in used)

    def _leave_out_pest_files(self, own: set[str], references: FileReferences) -> None:
        found, control = self._found, self._control
        kept = {name for name in own if references.names(name)}
        if control.path.name in kept:
            # A script that loads the control file needs its tables too.
            kept |= {self._name(path.resolve()) for path in control.files}
        found.only_for_pest = sorted(own.intersection(found.files) - kept)
        for name in () if self._settings.sweep else found.only_for_pest:
            del found.files[name]

    def _name(self, path: Path) -> str:
        with suppress(ValueError):  # On another drive.
            return Path(os.path.relpath(path, self._root)).as_posix()
        return path.as_posix()

    def _path(self, name: str) -> Path:
        return Path(os.path.normpath(self._root / name))

    def _add_entries(self, folder: str) -> None:
        for entry in sorted(os.listdir(self._path(folder))):
            if folder != "." or not self._is_result(entry):
                # A model that is running here may remove its scratch files at any moment.
                with suppress(FileNotFoundError):
                    self._add(entry if folder == "." else f"{folder}/{entry}")

    def _add(self, name: str) -> None:
        found, path = self._found, self._path(name)
        is_shared = matches(name, self._settings.share)
        is_ignored = matches(name, self._settings.ignore) and not is_shared
        if name in self._seen or is_ignored or matches(name, NEVER_COPIED):
            return
        self._seen.add(name)
        is_folder = os.path.isdir(path)
        if is_shared or (is_folder and _is_environment(path)):
            found.shared.append(name)
        elif _is_link(path) and self._add_link(name, path):
            return
        elif _is_unreadable(path):
            found.unreadable.append(name)
        elif is_folder and self._is_old_copy(path) and not name.startswith("../"):
            found.old_copies.append(name)
        else:
            self._add_content(name)

    def _add_folder(self, name: str) -> None:
        self._found.folders[name] = self._path(name).stat().st_mode
        self._add_entries(name)

    def _add_file(self, name: str, path: Path) -> None:
        found, facts = self._found, path.stat()
        first = self._inodes.setdefault((facts.st_dev, facts.st_ino), name)
        if facts.st_nlink > 1 and facts.st_ino and first != name:
            found.hard_links[name] = first
            return
        found.files[name] = facts.st_size, facts.st_mode, facts.st_mtime_ns
        # A program that is installed elsewhere looks for its libraries beside its real self.
        if (name.startswith("../") or path.is_symlink()) and _is_program(path):
            found.shared.append(name)
            self._add_dlls(name)

    def _add_dlls(self, program: str) -> None:
        """Without symbolic links a program is copied, and Windows looks beside the copy."""
        folder = os.path.dirname(program)
        if program.startswith("../") and not program.lower().endswith(".dll"):
            for entry in sorted(os.listdir(self._path(folder))):
                if entry.lower().endswith(".dll"):
                    self._add(f"{folder}/{entry}")

    def _add_link(self, name: str, path: Path) -> bool:
        """False if the link leads away, so that its target is to be copied in its place."""
        target = Path(os.path.realpath(path))
        for real, home in self._homes.items():
            if target.is_relative_to(real):
                inner = PurePosixPath(home, target.relative_to(real).as_posix())
                self._found.links[name] = str(inner)
                return True
        is_near = not os.path.isabs(os.readlink(path)) and self._name(target).startswith("..")
        if is_near or self._root.is_relative_to(target):
            self._found.links[name] = self._name(target)
            return True
        self._homes[target] = name
        return False

    def _add_target(self, name: str) -> None:
        if name.startswith(".."):
            self._add_outside(name, must_copy=True)
        elif name != "." and name not in self._seen and os.path.exists(self._path(name)):
            # It is ignored under its own name, but the model may need it under the link's.
            self._seen.add(name)
            if not any(name.startswith(f"{folder}/") for folder in self._found.shared):
                self._add_content(name)

    def _add_content(self, name: str) -> None:
        if os.path.isdir(self._path(name)):
            self._add_folder(name)
        elif os.path.isfile(self._path(name)):
            self._add_file(name, self._path(name))

    def _follow(self, paths: set[str], folder: str) -> None:
        """A path may be meant from the case folder, or from the folder of the file it is in."""
        for text in sorted(paths):
            for start in dict.fromkeys([folder or ".", "."]):
                with suppress(InputError, OSError, ValueError):
                    path = locate(self._root, str(self._path(f"{start}/{text}")))
                    is_there = os.path.exists(path)
                    while not os.path.exists(path) and path != path.parent:
                        path = path.parent
                    self._add_outside(self._name(path))
                    if is_there:
                        break

    def _add_outside(self, name: str, must_copy: bool = False) -> None:
        found, parts = self._found, name.split("/")
        if parts[0] != ".." or name in self._seen:
            return
        for length in range(1, len(parts) + 1):
            step = "/".join(parts[:length])
            path = self._path(step)
            if step in found.shared:
                return
            is_last = length == len(parts) and parts[-1] != ".."
            if not (is_last or _is_environment(path) or matches(step, self._settings.share)):
                found.around.append(step)
            elif is_last and not must_copy and (self._is_old_copy(path) or _is_large(path)):
                self._seen.add(step)
                found.shared.append(step)
            else:
                self._add(step)
                return

    def _is_old_copy(self, path: Path) -> bool:
        marks = (self._control.path.name, "panther_worker.rec")
        return any(os.path.isfile(path / mark) for mark in marks)


def _is_link(path: Path) -> bool:
    """Windows junctions included."""
    return os.path.islink(path) or (
        os.path.isdir(path) and path.resolve() != path.parent.resolve() / path.name
    )


def _is_unreadable(path: Path) -> bool:
    """Found by trying, since `os.access` knows nothing of the locks and permissions of Windows."""
    try:
        if os.path.isdir(path):
            os.scandir(path).close()
            return not os.access(path, os.X_OK)
        if os.path.isfile(path):
            with path.open("rb", buffering=0) as stream:
                stream.read(1)
    except PermissionError:
        return True
    return False


def _is_environment(path: Path) -> bool:
    """A virtual or conda environment is large, and holds its own absolute path."""
    return os.path.exists(path / "pyvenv.cfg") or os.path.isdir(path / "conda-meta")


def _is_program(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(4) in _PROGRAM_STARTS


def _is_large(path: Path) -> bool:
    size = path.stat().st_size if path.is_file() else 0
    for folder, _, files in os.walk(path):
        # Each file counts for a disk block, so that very many small ones end the walk too.
        size += sum(os.lstat(Path(folder, file)).st_size + 4096 for file in files)
        if size > _MOST_OUTSIDE_BYTES:
            break
    return size > _MOST_OUTSIDE_BYTES
