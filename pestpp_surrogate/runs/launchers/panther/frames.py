"""The messages of PANTHER, as bytes.

pyEMU's `NetPack` reads from a blocking socket and trusts any length that a peer claims.
"""

import re
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

from ....text import decode

_PREFIX = bytes([1, 3, 5, 7, 9])
_TEXT_BYTES = 1001
_HEADER = struct.Struct(f"<qIqq{_TEXT_BYTES}s")
"""The length from here to the payload's end, the kind, the group id, the run id and a text."""
FILE_PIECE_BYTES = 102_400
"""As PEST++ sends files."""
OUR_MASTER = "pestpp-surrogate"
"""In a master's first message: it takes NaN as output, and a failed model's last lines."""
OUR_AGENT = "pestpp-surrogate agent"
"""In an agent's first answer: it knows the kinds of message that are ours alone."""
UNFINISHED = "the job is not finished"
"""In a `TERMINATE`: an agent that is set to wait for its master should do so."""
CANNOT_WORK = "it cannot work: "
"""Starts the text of a `NAME_MISMATCH` that gives another reason. Any master shows that text."""


class Kind(IntEnum):
    READY = 3
    ASK_FOLDER = 4
    FOLDER = 5
    ASK_BENCHMARK = 6
    BENCHMARK = 7
    PARAMETER_NAMES = 8
    OBSERVATION_NAMES = 9
    START = 10
    FINISHED = 11
    FAILED = 12
    KILLED = 13
    TERMINATE = 14
    PING = 15
    KILL = 16
    NAME_MISMATCH = 17
    BAD_MESSAGE = 18
    FROZEN = 20
    FILE_START = 21
    FILE_PIECE = 22
    FILE_END = 23
    # Ours alone:
    ASK_DIGESTS = 100
    """The names of the parts of the master's model."""
    DIGESTS = 101
    """One for each of those names; the text is the budget in the agent's settings."""
    WRITTEN = 102
    """Ahead of a result, a byte for each of those names: 1 if the run has changed that file."""
    SET_ASIDE = 103


class ProtocolError(Exception):
    """The peer is of no further use; the message says what it did."""


@dataclass(frozen=True)
class Frame:
    kind: int
    """A `Kind`, or one of a later version."""
    group: int = 0
    run: int = 0
    text: str = ""
    payload: bytes = b""

    def encoded(self) -> bytes:
        text = printable(self.text)[: _TEXT_BYTES - 1].encode()
        length = _HEADER.size + len(self.payload)
        return _PREFIX + _HEADER.pack(length, self.kind, self.group, self.run, text) + self.payload


class FrameReader:
    """Takes bytes as they come. It never holds more than one allowed frame and the last feed."""

    def __init__(self, most_payload_bytes: int) -> None:
        self._most, self._buffer = most_payload_bytes, bytearray()

    @property
    def is_within_frame(self) -> bool:
        return bool(self._buffer)

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def take(self) -> Frame | None:
        """The next frame, if it is whole."""
        buffer, start = self._buffer, len(_PREFIX) + _HEADER.size
        if not _PREFIX.startswith(buffer[: len(_PREFIX)]):
            raise ProtocolError("it does not speak the protocol of PEST++ 5.2")
        if len(buffer) < len(_PREFIX) + 8:
            return None
        size = struct.unpack_from("<q", buffer, len(_PREFIX))[0] - _HEADER.size
        if size < 0:
            raise ProtocolError("its messages are too short, like those of an old PEST++")
        if size > self._most:
            raise ProtocolError(f"it announced {size:,} bytes, and {self._most:,} are the most")
        if len(buffer) < start + size:
            return None
        _, kind, group, run, text = _HEADER.unpack_from(buffer, len(_PREFIX))
        payload = bytes(buffer[start : start + size])
        del buffer[: start + size]
        return Frame(kind, group, run, text_of(text), payload)


def printable(text: str) -> str:
    """Agents leave if they get anything else, and a peer must not steer the user's terminal."""
    return re.sub(r"[^ -~]", "?", " ".join(text.split("\n")))


def text_of(data: bytes) -> str:
    return printable(data.partition(b"\0")[0][:_TEXT_BYTES].decode("latin-1"))


def packed_names(names: Iterable[str]) -> bytes:
    """In upper case, as PEST++ holds them."""
    return b"".join(name.encode().upper() + b"\0" for name in names)


def unpacked_names(payload: bytes) -> list[str]:
    return [decode(name).lower() for name in payload.split(b"\0") if name]


def file_names(option: str) -> list[str]:
    """Those of `panther_transfer_on_finish` or `panther_transfer_on_fail`."""
    return [name.strip() for name in option.split(",") if name.strip()]
