"""What the model's scripts and text files say about other files.

A model cannot be asked which files it reads, so its text is the only evidence before a run.
"""

import os
import re
import string
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ...text import decode

_MOST_BYTES = 2**22
"""Read of each file. Scripts and name files are far smaller, and the rest is arrays."""
_NOT_READ_BY_MODELS = (".pst", ".md", ".ipynb", ".html", ".log", ".rec", ".rmr", ".lst", ".list")
_COMMON = (".csv", ".txt", ".dat", ".bin")
"""Most scripts hold these extensions for the model's own files, so they alone say nothing."""
_NUMBER_BYTES = b"0123456789+-.eEdD \t\r\n,"
_NOT_IN_WORDS = bytes(
    byte if byte > 127 or chr(byte) in string.ascii_letters + string.digits + "._-" else 32
    for byte in range(256)
)
"""A table for `bytes.translate`, which finds words ten times faster than a pattern does."""
_PARENT_IN_PYTHON = re.compile(
    r"\.parent\.parent|cwd\(\)\.parent|\.parents\[1\]|os\.pardir|dirname\(os\.getcwd\(\)"
)
_JOINED = re.compile(r"""["']\)* *[,/] *[rf]?["']""")
_UP = r"\.\.(?:[/\\]+\.\.)*"
_BARE_PATH = re.compile(rf"""(?<![\w.]){_UP}(?:[/\\][^\s"'`<>|;,()*?$%{{}}]*|(?![\w.]))""")
_QUOTED_PATH = re.compile(rf"""["']({_UP}[/\\][^"'\n*?$%{{}}]*)""")


class FileReferences:
    def __init__(self, names: Iterable[str], folder_spellings: Iterable[str]) -> None:
        """Looks out for these file names, and for the absolute path of the case folder."""
        self._wanted = {
            word
            for name in map(os.path.basename, names)
            for part in (name, *os.path.splitext(name))
            for word in _words_of(part)
        }
        self._found: set[bytes] = set()
        self._folder = [
            re.compile(re.escape(_plain(spelling.encode(errors="replace"))) + rb"(?![\w.-])")
            for spelling in folder_spellings
        ]
        self.with_absolute_path: list[str] = []
        """The files that hold the absolute path of the case folder."""
        self._words_beside_up: set[bytes] = set()

    def read(self, path: Path, name: str) -> set[str]:
        """Takes note of a file's text, and returns the paths in it that go up."""
        data = b""
        if path.suffix.lower() not in _NOT_READ_BY_MODELS:
            with suppress(OSError), path.open("rb") as stream:
                data = stream.read(1024)
                data = b"" if b"\0" in data else data + stream.read(_MOST_BYTES)
        if not data.translate(None, _NUMBER_BYTES):
            return set()
        if b"/" in data or b"\\" in data:
            plain = _plain(data)
            if any(pattern.search(plain) for pattern in self._folder):
                self.with_absolute_path.append(name)
        return self.read_text(data)

    def read_text(self, data: bytes) -> set[str]:
        self._found |= self._wanted.intersection(_words(data))
        may_go_up = any(hint in data for hint in (b"dirname", b".parent", b"pardir"))
        if not (may_go_up or b".." in data):
            return set()
        text = _JOINED.sub("/", _PARENT_IN_PYTHON.sub('".."', decode(data)))
        paths = {*_BARE_PATH.findall(text), *_QUOTED_PATH.findall(text), *[".."] * may_go_up}
        paths = {re.sub(r"[/\\]+", "/", path) for path in paths}
        if any(not path.strip("./") for path in paths):
            self._words_beside_up.update(_words(data))
        return paths

    def hints_at(self, name: str) -> bool:
        """Whether a text that goes up without saying where to, as in `cd ..`, holds this name."""
        words = _words_of(name)
        return bool(words) and self._words_beside_up.issuperset(words)

    def names(self, name: str) -> bool:
        """Whether any text holds this name, or may build it, as with `*.ins` or `stem + ".csv"`."""
        stem, extension = os.path.splitext(os.path.basename(name))
        if self._holds(stem + extension):
            return True
        return self._holds(extension) and (extension.lower() not in _COMMON or self._holds(stem))

    def _holds(self, text: str) -> bool:
        return bool(text) and self._found.issuperset(_words_of(text))


def _words(data: bytes) -> list[bytes]:
    return data.lower().translate(_NOT_IN_WORDS).split()


def _words_of(text: str) -> list[bytes]:
    return _words(text.encode(errors="replace"))


def _plain(data: bytes) -> bytes:
    return data.lower().replace(b"\\\\", b"/").replace(b"\\", b"/")
