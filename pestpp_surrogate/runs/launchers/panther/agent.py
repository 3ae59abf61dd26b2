"""An agent: makes the runs that a master asks for, be it ours or that of a PEST++ program."""

import logging
import select
import socket
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ....arrays import Ints
from ....errors import Faults, SurrogateError, some
from ....pest.control import ControlFile, read_control
from ....text import control_path, locate
from ...commands import missing_programs
from ...model import load_model
from ...processes import Cancelled
from ...protocol import LAST_LINES, Outcome, Request
from .agent_folder import AgentFolder
from .frames import (
    FILE_PIECE_BYTES,
    OUR_MASTER,
    Frame,
    FrameReader,
    Kind,
    ProtocolError,
    file_names,
    printable,
    unpacked_names,
)

log = logging.getLogger(__name__)
_MOST_PAYLOAD_BYTES = 2**29
"""Room for the names of some millions of parameters."""
_CONNECT_SECONDS = 10.0
"""For one try. A firewall that drops packets would otherwise make it last minutes."""
_TICK_SECONDS = 0.5
"""The longest wait in one piece, since Windows holds Ctrl-C back until it ends."""


def run_agent(case: str, host: str, port: int) -> None:
    """Returns when the master ends the job."""
    faults = Faults()
    control = read_control(control_path(case), faults, needs_data=False)
    model = load_model(control, faults)
    for fault in missing_programs(control.commands, control.folder):
        faults.add(f"{control.path}: {fault}")
    faults.stop_if_any()
    # A master sends the model's values, with scale and offset already applied.
    model = replace(model, scale=np.ones_like(model.scale), offset=np.zeros_like(model.offset))
    options = control.options
    pause = max(options.number("panther_poll_interval"), 0.1)
    with closing(AgentFolder(control, model)) as folder:
        while True:
            connection = _connected(host, port, pause)
            try:
                with connection, closing(_Session(control, folder, connection)) as session:
                    session.serve()
                log.info("The master has ended the job.")
                return
            except (ProtocolError, ConnectionError, TimeoutError) as error:
                text = f"lost the master at {host}:{port}: {error}."
                if not options.flag("panther_agent_restart_on_error"):
                    raise SurrogateError(
                        f"{text} With panther_agent_restart_on_error(true) in the control file, "
                        "agents wait for it to come back."
                    ) from None
                log.warning("The agent has %s", text)
                time.sleep(pause)


def _connected(host: str, port: int, pause: float) -> socket.socket:
    log.info("Waiting for the master at %s:%d.", host, port)
    while True:
        try:
            # IPv4 first, which is all that PEST++ listens on.
            addresses = sorted(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))
        except (socket.gaierror, UnicodeError) as error:
            if getattr(error, "errno", None) != socket.EAI_AGAIN:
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


class _Session:
    """One connection. The model runs in another thread, so that pings are answered meanwhile."""

    def __init__(
        self, control: ControlFile, folder: AgentFolder, connection: socket.socket
    ) -> None:
        self._control, self._folder, self._connection = control, folder, connection
        self._reader = FrameReader(_MOST_PAYLOAD_BYTES)
        self._thread = ThreadPoolExecutor(1)
        self._alarm, self._bell = socket.socketpair()
        """The end of a run rings the bell, which wakes the wait for the master."""
        self._is_our_master = False
        self._parameter_order: Ints | None = None
        self._output_order: Ints | None = None
        self._run: tuple[Frame, Request, Future[Outcome]] | None = None

    def serve(self) -> None:
        limit = self._control.options.number("panther_agent_no_ping_timeout_secs")
        heard = time.monotonic()
        while True:
            ready = select.select([self._connection, self._alarm], [], [], _TICK_SECONDS)[0]
            if self._alarm in ready:
                self._alarm.recv(1)
                self._report()
            if self._connection in ready:
                if not (data := self._connection.recv(2**20)):
                    raise ConnectionError("the connection was closed")
                self._reader.feed(data)
                while frame := self._reader.take():
                    if frame.kind == Kind.TERMINATE:
                        return
                    self._handle(frame)
            if ready or self._run:
                heard = time.monotonic()
            elif 0 < limit < time.monotonic() - heard:
                raise ProtocolError("it is silent past panther_agent_no_ping_timeout_secs")

    def close(self) -> None:
        if self._run:
            self._folder.kill(self._run[1])
        self._thread.shutdown()
        self._alarm.close()
        self._bell.close()

    def _send(self, frame: Frame) -> None:
        self._connection.sendall(frame.encoded())

    def _handle(self, frame: Frame) -> None:
        control = self._control
        if frame.kind == Kind.ASK_FOLDER:
            self._is_our_master = frame.text == OUR_MASTER
            self._send(Frame(Kind.FOLDER, payload=printable(str(control.folder)).encode()))
        elif frame.kind == Kind.PARAMETER_NAMES:
            self._parameter_order = self._order(frame, control.parameters.names, "parameters")
        elif frame.kind == Kind.OBSERVATION_NAMES:
            self._output_order = self._order(frame, control.observations.names, "observations")
        elif frame.kind == Kind.ASK_BENCHMARK:
            self._send(Frame(Kind.BENCHMARK))
        elif frame.kind == Kind.PING:
            self._send(Frame(Kind.PING))
        elif frame.kind == Kind.KILL and self._run:
            self._folder.kill(self._run[1])
        elif frame.kind == Kind.START:
            self._start(frame)

    def _order(self, frame: Frame, own: pd.Index, what: str) -> Ints:
        """The place among our names of each of the master's."""
        theirs = pd.Index(unpacked_names(frame.payload), dtype=object)
        if len(theirs) != len(own) or set(theirs) != set(own):
            names = printable(some(sorted(set(theirs) ^ set(own))))
            self._send(Frame(Kind.NAME_MISMATCH, text=f"{what} that only one side has: {names}"))
            raise SurrogateError(
                f"{self._control.path}: the master's control file has other {what}: {names}. "
                "Give the agent a copy of the master's folder."
            )
        return own.get_indexer(theirs)

    def _start(self, frame: Frame) -> None:
        order = self._parameter_order
        if self._run or order is None or self._output_order is None:
            raise ProtocolError("it asked for a run out of turn")
        if len(frame.payload) != 8 * len(order):
            raise ProtocolError("it sent another number of values than of names")
        row = np.empty(len(order))
        row[order] = np.frombuffer(frame.payload, "<f8")
        request = Request("", frame.group, frame.run, row)
        log.info("Run %d: %s", frame.run, frame.text.strip())
        # Models that read `run.info` find it in upper case under the agents of PEST++.
        future = self._thread.submit(self._folder.run, request, frame.text.upper() or " ")
        self._run = frame, request, future
        future.add_done_callback(lambda _: self._bell.send(b"!"))

    def _report(self) -> None:
        assert self._run is not None
        (asked, _, future), self._run = self._run, None
        try:
            answer = self._answer(asked, future.result())
        except Cancelled:
            answer = replace(asked, kind=Kind.KILLED, payload=b"")
        self._send(answer)
        has_finished = answer.kind == Kind.FINISHED
        if not has_finished:
            reason = answer.text.removeprefix(asked.text).strip() or "the master gave it up"
            log.warning("Run %d failed: %s.", asked.run, reason)
        self._send_files(asked, "finish" if has_finished else "fail")
        if answer.kind == Kind.FAILED and self._control.options.flag(
            "panther_agent_freeze_on_fail"
        ):
            self._send(Frame(Kind.FROZEN, asked.group, asked.run))
            log.warning("Frozen by panther_agent_freeze_on_fail, in %s.", self._folder.path)
            # Leaving would let a batch system clear the folder that the user wants to see.
            while True:
                time.sleep(_TICK_SECONDS)
        self._send(Frame(Kind.READY))

    def _answer(self, asked: Frame, outcome: Outcome) -> Frame:
        outputs, failure = outcome.outputs, outcome.failure
        # PEST++ fails a run with such output; our master judges it as it does any other run's.
        if outputs is not None and not self._is_our_master and not np.isfinite(outputs).all():
            outputs, failure = None, "an output is not a finite number"
        if outputs is None:
            lines = outcome.evidence.get(LAST_LINES, b"") if self._is_our_master else b""
            return replace(asked, kind=Kind.FAILED, text=f"{asked.text} {failure}", payload=lines)
        values = np.r_[outputs[self._output_order], outcome.seconds or 0.0].astype("<f8")
        return replace(asked, kind=Kind.FINISHED, payload=asked.payload + values.tobytes())

    def _send_files(self, asked: Frame, event: str) -> None:
        status = "completed" if event == "finish" else "failed"
        for name in file_names(self._control.options.text(f"panther_transfer_on_{event}")):
            if (path := locate(self._folder.path, name)).is_file():
                text = f"{asked.text} agent_filename:{name} run_status:{status}"
                self._send(Frame(Kind.FILE_START, asked.group, asked.run, text))
                with path.open("rb") as stream:
                    while piece := stream.read(FILE_PIECE_BYTES):
                        self._send(Frame(Kind.FILE_PIECE, asked.group, asked.run, text, piece))
                self._send(Frame(Kind.FILE_END, asked.group, asked.run, text))
