"""An agent's conversation with its master, for the length of one connection."""

import logging
import re
import select
import socket
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ....arrays import Ints
from ....errors import SurrogateError, some
from ....pest.control import ControlFile
from ....text import locate
from ...model_run.processes import Cancelled
from ...protocol import LAST_LINES, Request, RunOutcome
from .agent_folder import AgentFolder
from .frames import (
    CANNOT_WORK,
    FILE_PIECE_BYTES,
    OUR_AGENT,
    OUR_MASTER,
    UNFINISHED,
    Frame,
    FrameReader,
    Kind,
    ProtocolError,
    file_names,
    printable,
    unpacked_names,
)
from .inventory import packed_digests, stated_budget, unpacked_parts

log = logging.getLogger(__name__)
_PARTING_SECONDS = 10.0
"""For the master to read why we leave, and to hang up."""
_MOST_PAYLOAD_BYTES = 2**29
"""Room for the names of some millions of parameters."""
_TICK_SECONDS = 0.5
"""The longest wait in one piece, since Windows holds Ctrl-C back until it ends."""
_CYCLE = re.compile(r"(?i)da_cycle:(?!-9999\b)")
"""In the description of a run. The other programs of PEST++ send -9999."""
NO_CYCLES = (
    "this agent does not know the cycles of pestpp-da. Start pestpp-da itself as the agent of "
    "such a master."
)


class LostMaster(Exception):
    """By any fault of the network; unlike one of this machine's files, which ends the agent."""


def has_cycles(control: ControlFile) -> bool:
    return "cycle" in control.parameters.table or "cycle" in control.observations.table


def leave(connection: socket.socket, reason: str) -> None:
    """Reads on until the master hangs up: closing with unread data could discard our own."""
    with suppress(OSError):
        connection.settimeout(_PARTING_SECONDS)
        connection.sendall(Frame(Kind.NAME_MISMATCH, text=reason).encoded())
        deadline = time.monotonic() + _PARTING_SECONDS
        while connection.recv(2**20) and time.monotonic() < deadline:
            pass


class AgentSession:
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
        self._run: tuple[Frame, Request, Future[RunOutcome]] | None = None
        self._preparing: Future[dict[str, str]] | None = None
        self._parts: list[str] = []
        """Of the model, as our master has named them."""
        self._set_aside = ""

    def serve(self) -> None:
        try:
            self._converse()
        except (SurrogateError, OSError) as error:
            leave(self._connection, f"{CANNOT_WORK}{error}")
            raise SurrogateError(str(error)) from None
        if self._set_aside:
            raise SurrogateError(f"the master has set this agent aside: {self._set_aside}.")

    def _converse(self) -> None:
        limit = self._control.options.number("panther_agent_no_ping_timeout_secs")
        heard = time.monotonic()
        while True:
            ready = select.select([self._connection, self._alarm], [], [], _TICK_SECONDS)[0]
            if self._alarm in ready:
                self._alarm.recv(1)
                if self._preparing:
                    self._join()
                else:
                    self._report()
            if self._connection in ready:
                self._reader.feed(self._received())
                while frame := self._reader.take():
                    if frame.kind == Kind.TERMINATE and frame.text == UNFINISHED:
                        raise LostMaster("it has stopped before the end of the job")
                    if frame.kind == Kind.TERMINATE:
                        return
                    self._handle(frame)
            if ready or self._run or self._preparing:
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
        try:
            self._connection.sendall(frame.encoded())
        except OSError as error:
            raise LostMaster(error) from None

    def _received(self) -> bytes:
        try:
            data = self._connection.recv(2**20)
        except OSError as error:
            raise LostMaster(error) from None
        if not data:
            raise LostMaster("the connection was closed")
        return data

    def _handle(self, frame: Frame) -> None:
        control = self._control
        if frame.kind == Kind.ASK_FOLDER:
            self._is_our_master = frame.text == OUR_MASTER
            place = printable(str(control.folder)).encode()
            self._send(Frame(Kind.FOLDER, text=OUR_AGENT, payload=place))
        elif frame.kind == Kind.PARAMETER_NAMES:
            self._parameter_order = self._order(frame, control.parameters.names, "parameters")
        elif frame.kind == Kind.OBSERVATION_NAMES:
            self._output_order = self._order(frame, control.observations.names, "observations")
        elif frame.kind == Kind.ASK_DIGESTS:
            self._parts = unpacked_parts(frame.payload)
        elif frame.kind == Kind.ASK_BENCHMARK and not (self._preparing or self._run):
            self._preparing = self._thread.submit(self._folder.prepare, self._parts)
            self._preparing.add_done_callback(lambda _: self._bell.send(b"!"))
        elif frame.kind == Kind.SET_ASIDE:
            self._set_aside = frame.text
            log.warning("The master has set this agent aside: %s.", frame.text)
        elif frame.kind == Kind.PING:
            self._send(Frame(Kind.PING))
        elif frame.kind == Kind.KILL and self._run:
            self._folder.kill(self._run[1])
        elif frame.kind == Kind.START:
            self._start(frame)

    def _join(self) -> None:
        assert self._preparing is not None
        digests, self._preparing = self._preparing.result(), None
        if self._parts:
            packed, budget = packed_digests(self._parts, digests), stated_budget(self._control)
            self._send(Frame(Kind.DIGESTS, text=str(budget), payload=packed))
        self._send(Frame(Kind.BENCHMARK))

    def _order(self, frame: Frame, own: pd.Index, what: str) -> Ints:
        """The place among our names of each of the master's."""
        theirs = pd.Index(unpacked_names(frame.payload), dtype=object)
        if len(theirs) != len(own) or set(theirs) != set(own):
            names = printable(some(sorted(set(theirs) ^ set(own))))
            remedy = "Give the agent a copy of the master's folder."
            raise SurrogateError(
                f"{self._control.path}: the master's control file has other {what}: {names}. "
                + (f"Note that {NO_CYCLES}" if has_cycles(self._control) else remedy)
            )
        return own.get_indexer(theirs)

    def _start(self, frame: Frame) -> None:
        order = self._parameter_order
        if _CYCLE.search(frame.text):
            raise SurrogateError(NO_CYCLES)
        if self._run or self._preparing or order is None or self._output_order is None:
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
            outcome = future.result()
            answer = self._answer(asked, outcome)
            if written := set(outcome.written):
                self._send(Frame(Kind.WRITTEN, payload=bytes(n in written for n in self._parts)))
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

    def _answer(self, asked: Frame, outcome: RunOutcome) -> Frame:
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
                with suppress(OSError), path.open("rb") as stream:
                    while piece := stream.read(FILE_PIECE_BYTES):
                        self._send(Frame(Kind.FILE_PIECE, asked.group, asked.run, text, piece))
                self._send(Frame(Kind.FILE_END, asked.group, asked.run, text))
