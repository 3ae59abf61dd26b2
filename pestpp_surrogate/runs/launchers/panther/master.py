"""A master for PEST++ agents, pyEMU's `PyPestWorker`, and our own agent.

The agents are served by an event loop in a thread of its own, so they stay connected while the
job trains. All that concerns them is touched in that thread only.
"""

import asyncio
import ipaddress
import logging
import queue
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from ....errors import InputError, some
from ....settings import Settings, ours
from ...protocol import Request, Running, RunOutcome, Worker
from .. import Ended, next_from
from .inventory import stated_budget
from .peer import Peer, Unfit
from .port import describe_master, listening, most_open_files
from .terms import AgentTerms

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
_FIRST_AGENT_SECONDS = 10.0
"""For agents that were started with the job to read their files and join."""
_PARTING_SECONDS = 5.0
"""For agents to finish sending files, and then to hang up."""
_SPARE_FILES = 128
"""Of the system's limit on open files, these are kept from agents, so the store can be written."""


class Master:
    def __init__(self, terms: AgentTerms, settings: Settings) -> None:
        self._terms = terms
        self._allowed = [ipaddress.ip_network(net, strict=False) for net in settings.allow]
        self._refused: set[str] = set()
        self._most_peers = most_open_files() - _SPARE_FILES
        self._peers: dict[Peer, asyncio.StreamWriter] = {}
        self._events: queue.SimpleQueue[Ended | None] = queue.SimpleQueue()
        """None when an agent comes free."""
        self._longest_run: float | None = None
        self._is_closing, self._is_finished = False, True
        self._names: Counter[str] = Counter()
        self._unfit: list[Worker] = []
        """Agents that have left, and said why."""
        self._owing: set[str] = set()
        """Agents whose run has not yet come out of `wait`."""
        self._noted: set[str] = set()
        self._first_word = threading.Event()
        """Set when an agent has joined, or has said why it cannot."""
        self._listener = listener = listening(settings)
        self._opened = time.monotonic()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._accepting = asyncio.run_coroutine_threadsafe(self._accept(), self._loop)
        text = f"Listening for agents at {describe_master(settings)}."
        if settings.allow:
            text += f" Only {', '.join(settings.allow)} may connect."
        elif not ipaddress.ip_address(listener.getsockname()[0].partition("%")[0]).is_loopback:
            text += " The protocol has no authentication: see the settings listen and allow."
        log.info("%s", text)

    def check_budget_of_agents(self, budget: int) -> None:
        """For a resumed job. A budget that was raised in pyEMU's template reaches only the agents,
        and a peer's word must not decide how much is spent."""
        control = self._terms.control
        self._first_word.wait(_FIRST_AGENT_SECONDS)
        theirs = self._in_loop(lambda: max((peer.budget for peer in self._peers), default=0))
        if theirs > budget and stated_budget(control) in (0, budget):
            raise InputError(
                f"{ours(control.path, '.toml')}: the agents' copy of this file has budget = "
                f"{theirs}, but the master goes by its own, which allows {budget}. Write the same "
                "budget in both. With reuse_master=True, pyEMU does not copy the template to the "
                "master's folder."
            )

    def workers(self) -> list[Worker]:
        found = self._in_loop(lambda: [p.worker for p in self._peers if p.is_agent] + self._unfit)
        # What an agent gets next depends on its last result, so that must have been seen.
        return [replace(w, free=0) if w.free and w.name in self._owing else w for w in found]

    def start(self, requests: Sequence[Request]) -> int:
        def hand_out() -> None:
            free = {peer.name: peer for peer in self._peers if peer.is_free}
            for request in requests:
                if request.worker in free:
                    free[request.worker].start(request)
                else:
                    self._report(request, _gone(request.worker))

        self._owing.update(request.worker for request in requests)
        self._in_loop(hand_out)
        return len(requests)

    def set_aside(self, worker: str, reason: str) -> None:
        def tell_agent() -> None:
            for peer in self._peers:
                if peer.name == worker:
                    peer.set_aside(reason)

        self._in_loop(tell_agent)

    def expect_return(self) -> None:
        self._is_finished = False

    def wait(self, seconds: float) -> Ended | None:
        if ended := next_from(self._events, seconds):
            self._owing.discard(ended[0].worker)
        return ended

    def running(self) -> dict[Request, Running]:
        return self._in_loop(lambda: {p.request: p.running for p in self._peers if p.request})

    def kill(self, request: Request) -> bool:
        def tell_agent() -> None:
            for peer in self._peers:
                if peer.request is request:
                    peer.kill()
                    self._owing.discard(peer.name)

        self._in_loop(tell_agent)
        return True

    def close(self) -> None:
        try:
            asyncio.run_coroutine_threadsafe(self._dismiss_all(), self._loop).result()
        finally:
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()
            self._listener.close()

    def _in_loop(self, action: Callable[[], _Result]) -> _Result:
        async def act() -> _Result:
            return action()

        return asyncio.run_coroutine_threadsafe(act(), self._loop).result()

    async def _accept(self) -> None:
        """On Windows, asyncio's own server closes for good if one connection is reset too soon."""
        serving = set()
        self._listener.setblocking(False)
        while True:
            try:
                connection, _ = await self._loop.sock_accept(self._listener)
            except OSError:
                await asyncio.sleep(0.01)  # An error that lasts must not starve the agents.
            else:
                serving.add(task := asyncio.create_task(self._serve(connection)))
                task.add_done_callback(serving.discard)

    async def _serve(self, connection: socket.socket) -> None:
        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            reader, writer = await asyncio.open_connection(sock=connection)
        except OSError:
            connection.close()
            return
        host = (writer.get_extra_info("peername") or ("0.0.0.0",))[0]
        if refusal := self._refusal(host):
            if host not in self._refused:
                self._refused.add(host)
                log.warning("Refused a connection from %s: %s.", host, refusal)
            writer.transport.abort()
            return
        peer = Peer(self._terms, host, writer.write, self._report, self._unique)
        self._peers[peer] = writer
        if self._is_closing:
            self._let_go(peer)
        try:
            await self._converse(peer, reader, writer.transport)
        except Exception as error:
            # Whatever went wrong with this peer, its run must go to another.
            self._part_with(peer, error)
        finally:
            del self._peers[peer]
            writer.transport.abort()

    async def _converse(
        self, peer: Peer, reader: asyncio.StreamReader, transport: asyncio.WriteTransport
    ) -> None:
        while True:
            began, unsent = time.monotonic(), transport.get_write_buffer_size()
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
                    self._welcome(peer)
            if transport.get_write_buffer_size() < unsent:
                peer.note_reading()
            # If we were held up ourselves, the agent's answer may still be waiting to be read.
            if time.monotonic() - began < _HELD_UP_SECONDS:
                peer.keep_alive(self._most_silence())

    def _unique(self, name: str) -> str:
        self._names[name] += 1
        return name if self._names[name] == 1 else f"{name} ({self._names[name]})"

    def _welcome(self, peer: Peer) -> None:
        log.info("The %s has joined.", peer.name, extra={"file_only": True})
        self._first_word.set()
        note = ""
        if not peer.is_ours:
            note = (
                "Agents of PEST++ and pyEMU send no digest of their files, so it cannot be checked "
                "that they run the same model. Give each a fresh copy of this folder."
            )
        elif peer.other_set_up:
            note = (
                f"Agents differ from this folder in {some(peer.other_set_up)}. Only the master's "
                "count. With reuse_master=True, pyEMU does not copy your edits to the master."
            )
        if note and note not in self._noted:
            self._noted.add(note)
            log.warning("Note: %s", note)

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

    def _report(self, request: Request, outcome: RunOutcome) -> None:
        if outcome.seconds is not None:
            self._longest_run = max(self._longest_run or 0.0, outcome.seconds)
        self._events.put((request, outcome))

    def _part_with(self, peer: Peer, error: Exception) -> None:
        if self._is_closing:
            return
        log.warning("The %s%s is dropped: %s.", "peer " * (not peer.is_agent), peer.name, error)
        if reason := str(error) if isinstance(error, Unfit) else peer.unfit:
            self._unfit.append(replace(peer.worker, free=0, unfit=reason))
            self._first_word.set()
        if peer.request is not None:
            self._report(peer.request, _gone(peer.name))

    @property
    def _do_agents_wait(self) -> bool:
        options = self._terms.control.options
        return not self._is_finished and options.flag("panther_agent_restart_on_error")

    def _let_go(self, peer: Peer) -> None:
        """An agent of PEST++ waits for its master only if it is hung up on without a word."""
        if self._do_agents_wait and not peer.is_ours:
            self._peers[peer].close()
        else:
            peer.dismiss(is_finished=self._is_finished)

    async def _dismiss_all(self) -> None:
        async def until(is_done: Callable[[], bool]) -> None:
            deadline = time.monotonic() + _PARTING_SECONDS
            while not is_done() and time.monotonic() < deadline:
                await asyncio.sleep(0.02)

        # Even a job with nothing left to run must end the agents that were started for it.
        await asyncio.sleep(self._opened + _RETRY_SECONDS - time.monotonic())
        # An agent of PEST++ that loses its master in mid-run would end.
        for peer in self._peers if self._do_agents_wait else ():
            if peer.request is not None:
                peer.kill()
        await until(lambda: not any(peer.may_send_files for peer in self._peers))
        self._is_closing = True
        for peer in self._peers:
            self._let_go(peer)
        # An agent that is hung up on before it has read that would take it for an error.
        await until(lambda: not self._peers)
        for task in (others := asyncio.all_tasks() - {asyncio.current_task()}):
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)
        await asyncio.sleep(0)


def _gone(name: str) -> RunOutcome:
    return RunOutcome(failure=f"{name} has gone", is_lost=True)
