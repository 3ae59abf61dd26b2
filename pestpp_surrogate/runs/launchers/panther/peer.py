"""The master's conversation with one agent. It knows no socket: bytes go in and bytes go out."""

import math
import re
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import compress
from pathlib import Path, PureWindowsPath

import numpy as np

from ....pest.templates import FieldError
from ...protocol import LAST_LINES, Request, Running, RunOutcome, Worker
from ...store.run_store import file_safe
from .frames import (
    CANNOT_WORK,
    OUR_AGENT,
    OUR_MASTER,
    UNFINISHED,
    Frame,
    FrameReader,
    Kind,
    ProtocolError,
    file_names,
    printable,
    text_of,
)
from .inventory import ENVIRONMENT, differing
from .terms import AgentTerms

_GREETING_SECONDS = 30.0
"""An agent reads its control file before it connects, so it answers at once. The same holds for
the rest of a message that it has begun."""
_IDLE_PING_SECONDS = 30.0
"""Often enough to keep a firewall from forgetting the connection."""
_BUSY_PING_SECONDS, _BUSY_PING_SHARE = 1.0, 0.05
"""A run's time counts only up to the agent's last answer, so that a dead machine's run is made
again and not failed as overdue. These keep that time within a second, or 5%, of the true one."""
_TRAILER_BYTES = 16
"""After its results PEST++ sends the run time, and pyEMU a zero byte."""
_PREPARING_SECONDS = 600.0
"""For one that has answered as an agent to join, from its last sign of life. It may be sharing the
network with hundreds of others, or copying its folder."""
_UNFIT_WORDS = {
    Kind.NAME_MISMATCH: "its control file has other names",
    Kind.FROZEN: "it is frozen by panther_agent_freeze_on_fail",
}


class Unfit(ProtocolError):
    """The agent has said why it cannot work."""


class Peer:
    def __init__(
        self,
        terms: AgentTerms,
        address: str,
        send: Callable[[bytes], None],
        report: Callable[[Request, RunOutcome], None],
        unique: Callable[[str], str] = str,
    ) -> None:
        """`unique` turns its name into one that no other agent has had."""
        self.name = self._host = address
        self.unfit = ""
        self.is_ours = False
        self.other_set_up: list[str] = []
        self.budget = 0
        """In its own settings file."""
        self._unique = unique
        self._differing: dict[str, str] = {}
        self._environment = ""
        self._written: list[str] = []
        self.has_joined = self.is_free = False
        self.request: Request | None = None
        self._terms, self._send, self._report = terms, send, report
        self._reader = FrameReader(terms.most_payload_bytes + _TRAILER_BYTES)
        self._has_names = False
        self._last_request: Request | None = None
        self._file: Path | None = None
        self._connected = self._last_read = self._started = self._heard = time.monotonic()
        self._pinged: float | None = None
        """When the ping went out that is still unanswered."""
        send(Frame(Kind.ASK_FOLDER, text=OUR_MASTER).encoded())

    @property
    def running(self) -> Running:
        return Running(max(self._heard - self._started, 0.0), f"by {self.name}")

    @property
    def worker(self) -> Worker:
        return Worker(
            self.name,
            self._host,
            free=int(self.is_free),
            is_ready=self.has_joined,
            unfit=self.unfit,
            differing=self._differing,
            environment=self._environment,
        )

    @property
    def is_agent(self) -> bool:
        """Whether it has answered as one."""
        return self._has_names

    @property
    def may_send_files(self) -> bool:
        """They come between the end of a run and the word that the agent is ready."""
        return self._last_request is not None and self.request is None and not self.is_free

    def start(self, request: Request) -> None:
        model = self._terms.model
        self.request = self._last_request = request
        self.is_free, self._started = False, time.monotonic()
        values = (request.row * model.scale + model.offset).astype("<f8")
        self._tell(Kind.START, request.description, values.tobytes())

    def kill(self) -> None:
        self._tell(Kind.KILL)
        self.request = None

    def dismiss(self, *, is_finished: bool = True) -> None:
        self._tell(Kind.TERMINATE, "" if is_finished else UNFINISHED)

    def set_aside(self, reason: str) -> None:
        """It stays connected: if it ended, an outage would cost a cluster all its agents."""
        self.unfit = reason
        if self.is_ours:
            self._tell(Kind.SET_ASIDE, reason)

    def note_reading(self) -> None:
        """It is still taking in what we have sent, so it cannot have answered yet."""
        self._last_read = time.monotonic()

    def receive(self, data: bytes) -> None:
        self._heard, self._pinged = time.monotonic(), None
        self._reader.feed(data)
        while frame := self._reader.take():
            self._handle(frame)

    def keep_alive(self, most_silence: float) -> None:
        """Pings when it is time. Raises if the peer has been silent for too long."""
        now = time.monotonic()
        if not self.is_agent and now - self._connected > _GREETING_SECONDS:
            raise ProtocolError("it did not answer as an agent does")
        if not self.has_joined and now - max(self._heard, self._last_read) > _PREPARING_SECONDS:
            raise ProtocolError("it fell silent before it had joined")
        if self._reader.is_within_frame and now - self._heard > _GREETING_SECONDS:
            raise ProtocolError("it fell silent in the middle of a message")
        if self._pinged is not None and now - max(self._pinged, self._last_read) > most_silence:
            raise ProtocolError(f"it has not answered for {now - self._pinged:.0f} s")
        timeout = self._terms.control.options.number("panther_agent_no_ping_timeout_secs")
        pause = min(_IDLE_PING_SECONDS, timeout / 3 if timeout > 0 else math.inf)
        if self.request is not None:
            pause = min(pause, max(_BUSY_PING_SECONDS, _BUSY_PING_SHARE * (now - self._started)))
        if self.has_joined and self._pinged is None and now - self._heard > pause:
            self._pinged = now
            self._tell(Kind.PING)

    def _tell(self, kind: Kind, text: str = "", payload: bytes = b"") -> None:
        """Always with the run's ids: pyEMU's agent answers with the last that it saw."""
        run = self._last_request
        ids = (run.iteration, run.number) if run else (0, 0)
        self._send(Frame(kind, *ids, text, payload).encoded())

    def _handle(self, frame: Frame) -> None:
        said = f" ({frame.text.strip()})" if frame.text.strip() else ""
        if frame.kind == Kind.NAME_MISMATCH and frame.text.startswith(CANNOT_WORK):
            raise Unfit(frame.text.strip().rstrip("."))
        if frame.kind in _UNFIT_WORDS:
            raise Unfit(_UNFIT_WORDS[Kind(frame.kind)] + said)
        if frame.kind in (Kind.BAD_MESSAGE, Kind.TERMINATE):
            raise ProtocolError(f"it left{said}")
        if frame.kind == Kind.FOLDER and not self._has_names:
            self.name = self._unique(f"agent {self._host} in {text_of(frame.payload)}")
            self._has_names, self.is_ours = True, frame.text == OUR_AGENT
            self._send(self._terms.names)
            if self.is_ours:
                self._send(self._terms.question)
            self._tell(Kind.ASK_BENCHMARK)
        elif frame.kind == Kind.DIGESTS and not self.has_joined:
            found, set_up = differing(self._terms.digests, frame.payload), self._terms.set_up
            self._environment = found.pop(ENVIRONMENT, "")
            self._differing = {name: how for name, how in found.items() if name not in set_up}
            self.other_set_up = sorted(found.keys() & set_up)
            self.budget = int(frame.text) if frame.text.isdecimal() else 0
        elif frame.kind == Kind.WRITTEN:
            self._written = list(compress(self._terms.digests, frame.payload))
        elif frame.kind == Kind.BENCHMARK and self._has_names and not self.has_joined:
            self.has_joined = self.is_free = True
        elif frame.kind == Kind.READY:
            self.is_free = self.has_joined and self.request is None
        elif frame.kind in (Kind.FINISHED, Kind.FAILED, Kind.KILLED):
            if self.request is not None and frame.run == self.request.number:
                outcome = self._outcome(self.request, frame)
                request, self.request = self.request, None
                self._report(request, outcome)
        elif frame.kind in (Kind.FILE_START, Kind.FILE_PIECE, Kind.FILE_END):
            with suppress(OSError):  # These files are extras, and not worth a run or an agent.
                self._save(frame)

    def _outcome(self, request: Request, frame: Frame) -> RunOutcome:
        terms, worker = self._terms, self.running.worker
        if frame.kind == Kind.FINISHED:
            if not 0 <= len(frame.payload) - terms.result_bytes <= _TRAILER_BYTES:
                raise ProtocolError("its results do not have the size of this control file's")
            values = np.frombuffer(frame.payload, "<f8", terms.result_bytes // 8)
            outputs = values[len(request.row) :].astype(float)
            seconds = time.monotonic() - self._started
            return RunOutcome(outputs, written=self._written, seconds=seconds, worker=worker)
        # Agents repeat the run's description first. Only ours sends the model's last lines.
        said = re.sub(r"(?i)^.*realization:\S*", "", frame.text).strip()
        lines = frame.payload.decode(errors="replace").strip("\0").splitlines()
        evidence = {LAST_LINES: "\n".join(map(printable, lines or [frame.text])).encode()}
        with suppress(FieldError):
            evidence |= terms.model.input_files(request.row)
        failure = f"its agent reports: {said}" if said else "its agent reports a failure"
        return RunOutcome(failure=failure, evidence=evidence, worker=worker)

    def _save(self, frame: Frame) -> None:
        """Keeps a file only if our own control file asks for it, and under the name given there."""
        if frame.kind == Kind.FILE_PIECE and self._file is not None:
            with self._file.open("ab") as stream:
                stream.write(frame.payload)
            return
        self._file, run, options = None, self._last_request, self._terms.control.options
        if frame.kind != Kind.FILE_START or run is None:
            return
        for key in ("panther_transfer_on_finish", "panther_transfer_on_fail"):
            for name in file_names(options.text(key)):
                if f"agent_filename:{printable(name)} ".lower() in f"{frame.text} ".lower():
                    folder = f"{run.iteration}-{file_safe(run.label)}-{run.number}"
                    plain = "-".join(PureWindowsPath(name).parts).replace(":\\", "").lstrip("\\")
                    self._file = self._terms.transfers / folder / plain
                    self._file.parent.mkdir(parents=True, exist_ok=True)
                    self._file.write_bytes(b"")
