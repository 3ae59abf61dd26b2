"""A master for PEST++ agents, pyEMU's `PyPestWorker`, and our own agent.

The agents are served by an event loop in a thread of its own, so they stay connected while the
job trains. All that concerns them is touched in that thread only.
"""

import asyncio
import ipaddress
import logging
import queue
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from ....errors import SurrogateError
from ....pest.control import ControlFile
from ....settings import Settings
from ...model import Model
from ...protocol import Outcome, Request, Running
from .. import Ended, next_from
from .peer import Peer, Terms

log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_TICK_SECONDS = 0.25
"""Between looks at whether an agent is due a ping, or is silent."""
_HELD_UP_SECONDS = 5.0
"""A tick that takes this long shows that our own process was paused."""
_LEAST_SILENCE_SECONDS, _MOST_SILENCE_SECONDS, _SILENCE_FACTOR = 30.0, 600.0, 3.0
"""An agent that ignores a ping is dropped after this many times the longest run, within these
limits. A Python model can keep its agent from answering for the length of a run."""
_RETRY_SECONDS = 2.0
"""Agents try to connect every second, so all that are waiting have done so by then."""
_PARTING_SECONDS = 5.0
"""For agents to finish sending files, and then to hang up."""
_SPARE_FILES = 128
"""Of the system's limit on open files, these are kept from agents, so the store can be written."""
_BACKLOG = 1000
"""Connections that may wait to be accepted: a cluster's agents all come at once."""


def describe_master(settings: Settings) -> str:
    where = f"on {settings.listen}" if settings.listen else "on all network interfaces"
    return f"port {settings.port} {where}"


class Master:
    def __init__(self, control: ControlFile, model: Model, settings: Settings, store: Path) -> None:
        self._terms = Terms.of(control, model, store)
        self._allowed = [ipaddress.ip_network(net, strict=False) for net in settings.allow]
        self._refused: set[str] = set()
        self._most_peers = _most_open_files() - _SPARE_FILES
        self._peers: dict[Peer, asyncio.StreamWriter] = {}
        self._events: queue.SimpleQueue[Ended | None] = queue.SimpleQueue()
        """None when an agent comes free."""
        self._longest_run: float | None = None
        self._is_closing = self._is_waiting = False
        listener = _listening(settings)
        self._opened = time.monotonic()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        opening = asyncio.start_server(self._serve, sock=listener, backlog=_BACKLOG)
        self._server = asyncio.run_coroutine_threadsafe(opening, self._loop).result()
        text = f"Listening for agents at {describe_master(settings)}."
        if settings.allow:
            text += f" Only {', '.join(settings.allow)} may connect."
        elif not ipaddress.ip_address(listener.getsockname()[0].partition("%")[0]).is_loopback:
            text += " The protocol has no authentication: see the settings listen and allow."
        log.info("%s", text)

    def start(self, requests: Sequence[Request]) -> int:
        def hand_out() -> int:
            # A retry has its best chance on an agent that has not just failed.
            free = sorted((p for p in self._peers if p.is_free), key=lambda peer: peer.failures)
            for peer, request in zip(free, requests, strict=False):
                peer.start(request)
            was_waiting = self._is_waiting
            self._is_waiting = not any(peer.has_joined for peer in self._peers)
            if self._is_waiting and not was_waiting:
                log.info("Waiting for agents to join.")
            return min(len(free), len(requests))

        return self._in_loop(hand_out)

    def wait(self, seconds: float) -> Ended | None:
        return next_from(self._events, seconds)

    def running(self) -> dict[Request, Running]:
        return self._in_loop(lambda: {p.request: p.running for p in self._peers if p.request})

    def kill(self, request: Request) -> bool:
        def tell_agent() -> None:
            for peer in self._peers:
                if peer.request is request:
                    peer.kill()

        self._in_loop(tell_agent)
        return True

    def close(self) -> None:
        try:
            asyncio.run_coroutine_threadsafe(self._dismiss_all(), self._loop).result()
        finally:
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def _in_loop(self, action: Callable[[], _Result]) -> _Result:
        async def act() -> _Result:
            return action()

        return asyncio.run_coroutine_threadsafe(act(), self._loop).result()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        host = (writer.get_extra_info("peername") or ("0.0.0.0",))[0]
        if refusal := self._refusal(host):
            if host not in self._refused:
                self._refused.add(host)
                log.warning("Refused a connection from %s: %s.", host, refusal)
            writer.transport.abort()
            return
        peer = Peer(self._terms, host, writer.write, self._report)
        self._peers[peer] = writer
        if self._is_closing:
            peer.dismiss()
        try:
            await self._converse(peer, reader)
        except Exception as error:
            # Whatever went wrong with this peer, its run must go to another.
            self._part_with(peer, str(error))
        finally:
            del self._peers[peer]
            writer.transport.abort()

    async def _converse(self, peer: Peer, reader: asyncio.StreamReader) -> None:
        while True:
            began = time.monotonic()
            try:
                async with asyncio.timeout(_TICK_SECONDS):
                    data = await reader.read(2**20)
            except TimeoutError:
                if reader.exception():
                    raise
            else:
                if not data:
                    raise ConnectionError("the connection was closed")
                had_joined, was_free = peer.has_joined, peer.is_free
                peer.receive(data)
                if peer.is_free and not was_free:
                    self._events.put(None)
                if peer.has_joined and not had_joined:
                    log.info("Agent %s has joined.", peer.name, extra={"file_only": True})
            # If we were held up ourselves, the agent's answer may still be waiting to be read.
            if time.monotonic() - began < _HELD_UP_SECONDS:
                peer.keep_alive(self._most_silence())

    def _refusal(self, host: str) -> str:
        address = ipaddress.ip_address(host.partition("%")[0])
        if self._allowed and not any(address in network for network in self._allowed):
            return "it is not in the setting allow"
        if len(self._peers) >= self._most_peers:
            return "the system's limit on open files is reached; raise it with ulimit -n"
        return ""

    def _most_silence(self) -> float:
        if self._longest_run is None:
            return _MOST_SILENCE_SECONDS
        seconds = max(_SILENCE_FACTOR * self._longest_run, _LEAST_SILENCE_SECONDS)
        return min(seconds, _MOST_SILENCE_SECONDS)

    def _report(self, request: Request, outcome: Outcome) -> None:
        if outcome.seconds is not None:
            self._longest_run = max(self._longest_run or 0.0, outcome.seconds)
        self._events.put((request, outcome))

    def _part_with(self, peer: Peer, reason: str) -> None:
        if self._is_closing:
            return
        log.warning(
            "%s %s is dropped: %s.", "Agent" if peer.has_joined else "Peer", peer.name, reason
        )
        if peer.request is not None:
            failure = f"agent {peer.name} has gone"
            self._report(peer.request, Outcome(failure=failure, is_lost=True))

    async def _dismiss_all(self) -> None:
        async def until(is_done: Callable[[], bool]) -> None:
            deadline = time.monotonic() + _PARTING_SECONDS
            while not is_done() and time.monotonic() < deadline:
                await asyncio.sleep(0.02)

        # Even a job with nothing left to run must end the agents that were started for it.
        await asyncio.sleep(self._opened + _RETRY_SECONDS - time.monotonic())
        await until(lambda: not any(peer.may_send_files for peer in self._peers))
        self._is_closing = True
        for peer in self._peers:
            peer.dismiss()
        # An agent that is hung up on before it has read that would take it for an error.
        await until(lambda: not self._peers)
        self._server.close()
        for task in (others := asyncio.all_tasks() - {asyncio.current_task()}):
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)
        await asyncio.sleep(0)


def _listening(settings: Settings) -> socket.socket:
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


def _most_open_files() -> int:
    """Raises the limit as far as is allowed: the usual 1,024 is less than a cluster's agents."""
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
        soft = hard
    return sys.maxsize if soft == resource.RLIM_INFINITY else soft
