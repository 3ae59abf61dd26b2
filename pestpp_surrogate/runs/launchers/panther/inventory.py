"""What our master and our agents compare of their folders, and how that travels."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ....errors import InputError
from ....pest.control import ControlFile
from ....settings import ours, read_settings
from ...store.fingerprint import file_digest
from .frames import ProtocolError

DIGEST_BYTES = 16
ENVIRONMENT = "the environment"
"""Asked for beside the parts of the model, and compared only between agents."""


def set_up_digests(control: ControlFile) -> dict[str, str]:
    """Of the control file, its tables and the settings. Only those of the master count."""
    paths = [*control.files, ours(control.path, ".toml")]
    return digests_of({f"the set-up's {path.name}": path for path in paths})


def digests_of(paths: dict[str, Path]) -> dict[str, str]:
    """Leaves out what cannot be read."""
    digests = {}
    for name, path in paths.items():
        with suppress(OSError):
            digests[name] = file_digest(path)
    return digests


def stated_budget(control: ControlFile) -> int:
    """In the settings file, or 0."""
    with suppress(InputError):
        return read_settings(control.path, {}).budget or 0
    return 0


def packed_parts(names: Iterable[str]) -> bytes:
    return "\0".join(names).encode(errors="replace")


def unpacked_parts(payload: bytes) -> list[str]:
    return payload.decode(errors="replace").split("\0")


def packed_digests(names: list[str], own: dict[str, str]) -> bytes:
    return b"".join(bytes.fromhex(own.get(name, "")).ljust(DIGEST_BYTES, b"\0") for name in names)


def differing(own: dict[str, str], payload: bytes) -> dict[str, str]:
    """The other side's digests where they are not ours.

    A file that it lacks is none of these: a master's folder holds much that no run needs, and a
    run that does need it fails.
    """
    if len(payload) != DIGEST_BYTES * len(own):
        raise ProtocolError("it sent another number of digests than it was asked for")
    pieces = (payload[at : at + DIGEST_BYTES] for at in range(0, len(payload), DIGEST_BYTES))
    pairs = zip(own.items(), pieces, strict=True)
    return {name: its.hex() for (name, mine), its in pairs if any(its) and its.hex() != mine}
