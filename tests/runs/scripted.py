"""Agents that are threads of the test, and do as it says."""

import shutil
import socket
import time
from contextlib import suppress

import numpy as np
import pytest

from pestpp_surrogate.runs.launchers.panther.frames import OUR_AGENT, Frame, FrameReader, Kind
from pestpp_surrogate.runs.launchers.panther.inventory import (
    ENVIRONMENT,
    packed_digests,
    unpacked_parts,
)

needs_pestpp = pytest.mark.skipif(not shutil.which("pestpp-ies"), reason="no pestpp-ies on PATH")
BOTH_AGENTS = ["ours", pytest.param("stock", marks=needs_pestpp)]


class Scripted:
    """A peer whose every message the test decides."""

    def __init__(self, here):
        self.socket = socket.create_connection(("127.0.0.1", here["port"]), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.reader = FrameReader(10**6)

    def send(self, *fields):
        self.socket.sendall(Frame(*fields).encoded())

    def until(self, *kinds):
        """None once the master has hung up."""
        with suppress(ConnectionError):
            while True:
                while found := self.reader.take():
                    if found.kind in kinds:
                        return found
                if not (data := self.socket.recv(10**5)):
                    break
                self.reader.feed(data)
        return self.socket.close()

    def join(self, name="scripted", environment=""):
        """With a digest of its `environment`, it passes for an agent of ours."""
        self.send(Kind.FOLDER, 0, 0, OUR_AGENT * bool(environment), name.encode())
        if environment:
            asked = unpacked_parts(self.until(Kind.ASK_DIGESTS).payload)
            self.send(Kind.DIGESTS, 0, 0, "", packed_digests(asked, {ENVIRONMENT: environment}))
        self.until(Kind.ASK_BENCHMARK)
        self.send(Kind.BENCHMARK)
        return self

    def serve(self, toy, deed=lambda label, row: "finish"):
        """`deed` says what becomes of each run: finish, fail, nan, hang, die, or seconds taken.
        An array is returned as its outputs."""
        with self.socket:
            while (run := self._answering_until(Kind.START)).kind == Kind.START:
                row = np.frombuffer(run.payload)
                what = deed(run.text.partition("realization:")[2].lower(), row)
                outputs = toy.matrix @ row
                if isinstance(what, np.ndarray):
                    outputs, what = what, "finish"
                if what == "die":
                    return
                if what == "hang" and self._answering_until(Kind.KILL).kind == Kind.TERMINATE:
                    return
                time.sleep(0 if isinstance(what, str) else what)
                outputs = outputs * (np.nan if what == "nan" else 1)
                kind = {"fail": Kind.FAILED, "hang": Kind.KILLED}.get(what, Kind.FINISHED)
                payload = run.payload + outputs.tobytes() if kind == Kind.FINISHED else b"no luck"
                self.send(kind, run.group, run.run, "", payload)
                self.send(Kind.READY)

    def _answering_until(self, kind):
        while (found := self.until(kind, Kind.TERMINATE, Kind.PING)) and found.kind == Kind.PING:
            self.send(Kind.PING)
        assert found is not None, "the master left without a word"
        return found
