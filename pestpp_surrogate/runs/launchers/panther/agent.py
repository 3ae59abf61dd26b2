"""An agent: makes the runs that a master asks for, be it ours or that of a PEST++ program."""

import logging
import math
import socket
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np

from ....errors import Faults, InputError, SurrogateError
from ....pest.control import ControlFile, read_control
from ....settings import ours
from ....text import control_path
from ...log_file import logging_to
from ...model_run.commands import missing_programs
from ...model_run.model import Model, load_model
from ...units import duration_text
from .agent_folder import AgentFolder
from .agent_session import NO_CYCLES, AgentSession, LostMaster, has_cycles, leave
from .frames import (
    CANNOT_WORK,
    Frame,
    Kind,
    ProtocolError,
    printable,
)

log = logging.getLogger(__name__)
_CONNECT_SECONDS = 10.0
"""For one try. A firewall that drops packets would otherwise make it last minutes."""
_TELLING_SECONDS = 60.0
"""How long an agent that cannot work looks for its master, which may still be reading the case."""
_NOTICE_SECONDS = 600.0


def run_agent(case: str, host: str, port: int) -> None:
    """Returns when the master ends the job."""
    path = control_path(case)
    with ExitStack() as stack:
        # Those who start agents often discard their screens.
        with suppress(OSError):
            stack.enter_context(logging_to(ours(path, ".agent.log"), is_shared=True))
        try:
            control, model = _loaded(path)
        except InputError as error:
            log.warning("This agent cannot work, and tries to tell its master why: %s", error)
            _tell_master(host, port, path.parent, error)
            raise
        _serve(control, model, host, port)


def _loaded(path: Path) -> tuple[ControlFile, Model]:
    faults = Faults()
    control = read_control(path, faults, needs_data=False)
    model = load_model(control, faults)
    for fault in missing_programs(control.commands, control.folder):
        faults.add(f"{control.path}: {fault}")
    if faults.found and has_cycles(control):
        faults.add(f"{control.path}: {NO_CYCLES}")
    faults.stop_if_any()
    # A master sends the model's values, with scale and offset already applied.
    plain = replace(model, scale=np.ones_like(model.scale), offset=np.zeros_like(model.offset))
    return control, plain


def _serve(control: ControlFile, model: Model, host: str, port: int) -> None:
    options = control.options
    pause = max(options.number("panther_poll_interval"), 0.1)
    with closing(AgentFolder(control, model)) as folder:
        for session_number in count():
            connection = _connected(host, port, pause, is_known=session_number > 0)
            try:
                with connection, closing(AgentSession(control, folder, connection)) as session:
                    session.serve()
                log.info("The master has ended the job.")
                return
            except (ProtocolError, LostMaster) as error:
                text = f"lost the master at {host}:{port}: {error}."
                if not options.flag("panther_agent_restart_on_error"):
                    raise SurrogateError(
                        f"{text} With panther_agent_restart_on_error(true) in the control file, "
                        "agents wait for it to come back."
                    ) from None
                log.warning("The agent has %s", text)
                time.sleep(pause)


def _tell_master(host: str, port: int, folder: Path, error: Exception) -> None:
    """Otherwise it would wait for agents that have ended."""
    with (
        suppress(OSError, SurrogateError),
        _connected(host, port, pause=0.5, seconds=_TELLING_SECONDS) as connection,
    ):
        connection.sendall(Frame(Kind.FOLDER, payload=printable(str(folder)).encode()).encoded())
        leave(connection, f"{CANNOT_WORK}{error}")


def _connected(
    host: str, port: int, pause: float, *, is_known: bool = False, seconds: float = math.inf
) -> socket.socket:
    """If the host `is_known` to exist, it is the network that fails to find it."""
    log.info("Waiting for the master at %s:%d.", host, port)
    start = noticed = time.monotonic()
    while (now := time.monotonic()) < start + seconds:
        if now - noticed > _NOTICE_SECONDS:
            noticed = now
            log.warning(
                "Still no master at %s:%d, after %s.", host, port, duration_text(now - start)
            )
        try:
            # IPv4 first, which is all that PEST++ listens on.
            addresses = sorted(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        except (socket.gaierror, UnicodeError) as error:
            if not is_known and getattr(error, "errno", None) != socket.EAI_AGAIN:
                raise SurrogateError(f"there is no host '{host}'. Check the name.") from None
            addresses = []
        for *_, address in addresses:
            with suppress(OSError):
                connection = socket.create_connection((str(address[0]), port), _CONNECT_SECONDS)
                connection.settimeout(None)
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                log.info("Connected.")
                return connection
        time.sleep(pause)
    raise TimeoutError
