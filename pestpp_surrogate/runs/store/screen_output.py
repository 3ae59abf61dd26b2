"""Recognizes a file that holds the screen output of this program or of PEST++."""

import os
import re
from contextlib import suppress
from pathlib import Path

from ...text import decode, encoding_of

_BYTES_READ = 2**15
"""At each end, since the screen may be appended to an older file."""
_OPENING = re.compile(
    r"(?m)^Case:?\s+\S[^:]*:\s+[\d,]+\s+adjustable\s+parameters\s+of\s+[\d,]+;"
    r"|^ +by the PEST\+\+ development team\r?$"
)


def is_screen_output(path: Path) -> bool:
    """By its text, since PowerShell's `>` and `tee` reach the file through a pipe."""
    with suppress(OSError):
        if any(os.path.samestat(os.fstat(stream), path.stat()) for stream in (1, 2)):
            return True
    with suppress(OSError), path.open("rb") as stream:
        start = stream.read(_BYTES_READ)
        # A multiple of four keeps UTF-16 and UTF-32 in step.
        stream.seek(max(stream.seek(0, os.SEEK_END) // 4 * 4 - _BYTES_READ, _BYTES_READ))
        end = stream.read()
        texts = decode(start), end.decode(encoding_of(end), "replace")
        return any(map(_OPENING.search, texts))
    return False
