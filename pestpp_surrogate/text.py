"""The one place that finds and decodes users' files, however they were saved."""

import codecs
import locale
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LARGE_BYTES = 2**25
"""Larger files are streamed, since their text and its lines would take several times their size."""
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))")


def locate(folder: Path, name: str) -> Path:
    """The file that `name` means on Windows: either slash, and any case if only one file fits."""
    path = folder / name.strip().strip("\"'").replace("\\", "/")
    return _any_case(path)


def control_path(name: str | os.PathLike[str]) -> Path:
    """As in pestpp-ies, `.pst` may be left off."""
    path = locate(Path.cwd(), os.fspath(name))
    if path.suffix.lower() != ".pst" and not path.is_file():
        path = locate(path.parent, path.name + ".pst")
    return Path(os.path.abspath(path))


def path_within(path: Path, folder: Path) -> Path | None:
    """The part of an absolute path below `folder`, even if it leads there by another spelling: a
    link, a mapped or `subst` drive, or a short name."""
    if path.is_relative_to(folder):
        return path.relative_to(folder)
    starts = (start for start in (path, *path.parents) if _is_same_folder(start, folder))
    return next((path.relative_to(start) for start in starts), None)


def _is_same_folder(one: Path, other: Path) -> bool:
    with suppress(OSError, ValueError):
        # Some network drives give every file the number 0.
        return one.resolve() == other.resolve() or (one.samefile(other) and one.stat().st_ino != 0)
    return False


def _any_case(path: Path) -> Path:
    if path.exists() or path.parent == path:
        return path
    parent = _any_case(path.parent)
    alike = (
        [p for p in parent.iterdir() if p.name.lower() == path.name.lower()]
        if parent.is_dir()
        else []
    )
    if len(alike) > 1 and parent / path.name not in alike:
        names = " and ".join(sorted(p.name for p in alike))
        raise InputError(f"{path}: could mean {names}. Spell the name as one of them.")
    return alike[0] if len(alike) == 1 else parent / path.name


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        is_held = isinstance(error, PermissionError) and path.is_file()
        remedy = "Close it if it is open elsewhere" if is_held else "Check the name and the folder"
        raise InputError(f"{path}: {error.strerror}. {remedy}.") from None


def encoding_of(data: bytes) -> str:
    """By the byte-order mark; else the first that fits of UTF-8, the system's and Windows-1252."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if data.isascii():
        return "utf-8"
    for encoding in ("utf-8", locale.getencoding(), "cp1252"):
        try:
            data.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"


def decode(data: bytes) -> str:
    # Ctrl-Z ends the text files of some DOS programs.
    return data.decode(encoding_of(data), "replace").lstrip("\ufeff").rstrip("\x1a")


def split_lines(text: str) -> list[str]:
    """Unlike str.splitlines, keeps the form feeds of listing files inside their lines."""
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return lines[:-1] if lines[-1] == "" else lines


def read_lines(path: Path) -> list[str]:
    return split_lines(decode(read_bytes(path)))


def stream_lines(path: Path) -> Iterator[str]:
    """Like `read_lines`, without holding a large file whole; its start then tells the encoding."""
    if not path.is_file() or path.stat().st_size < _LARGE_BYTES:
        yield from read_lines(path)
        return
    with path.open("rb") as raw:
        encoding = encoding_of(b"".join(raw.readlines(2**20)))
    with path.open(encoding=encoding, errors="replace") as stream:
        yield from (line.rstrip("\n") for line in stream)


def lacks_line_end(path: Path) -> bool:
    """Whether the file stops in the middle of a line, as one does whose writing was cut short."""
    with path.open("rb") as stream:
        stream.seek(max(path.stat().st_size - 8, 0))
        # Dropping zero bytes makes this hold for UTF-16 and UTF-32 as well.
        return not stream.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))


def number(text: str) -> float:
    """Also reads Fortran's `1.5D+02` and `1.5-100`. Raises ValueError for anything else."""
    if "_" in text:
        raise ValueError(text)
    try:
        return float(text)
    except ValueError:
        return float(_FORTRAN_EXPONENT.sub("e", text.strip().replace("\u2212", "-"), count=1))
