"""The port at which a master listens."""

import socket
import sys
from contextlib import suppress

from ....errors import SurrogateError
from ....settings import Settings

_BACKLOG = 1000
"""Connections that may wait to be accepted: a cluster's agents all come at once."""


def describe_master(settings: Settings) -> str:
    where = f"on {settings.listen}" if settings.listen else "on all network interfaces"
    return f"port {settings.port} {where}"


def listening(settings: Settings) -> socket.socket:
    host = settings.listen or ""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, settings.port), family=family, backlog=_BACKLOG)
    except OSError as error:
        reason = str(error.strerror).partition(" (")[0]
        raise SurrogateError(
            f"cannot listen at {describe_master(settings)}: {reason}. "
            "Choose a free port, and for the setting listen an address of this machine."
        ) from None


def most_open_files() -> int:
    """Raises the limit as far as is allowed: the usual 1,024 is less than a cluster's agents."""
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
        soft = hard
    return sys.maxsize if soft == resource.RLIM_INFINITY else soft
