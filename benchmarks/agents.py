"""How much time a master adds to each run, with 100 quick agents on loopback.

The agents are threads of a second process and answer at once, so the time is the master's own:
sending, receiving and storing each run. Run it on an idle machine.
"""

import multiprocessing
import shutil
import socket
import threading
import time

import numpy as np
from harness import WORK, example, once

from pestpp_surrogate.case.reading import Sources, load_case
from pestpp_surrogate.job.session import open_session
from pestpp_surrogate.runs.launchers.panther.frames import Frame, FrameReader, Kind

AGENTS, RUNS = 100, 1000
ANSWERS = {Kind.ASK_FOLDER: Kind.FOLDER, Kind.ASK_BENCHMARK: Kind.BENCHMARK, Kind.PING: Kind.PING}


def agent(port: int, outputs: bytes) -> None:
    reader = FrameReader(2**30)
    with socket.create_connection(("127.0.0.1", port)) as connection:
        while data := connection.recv(2**20):
            reader.feed(data)
            while frame := reader.take():
                if frame.kind == Kind.TERMINATE:
                    return
                if frame.kind == Kind.START:
                    result = Frame(
                        Kind.FINISHED, frame.group, frame.run, "", frame.payload + outputs
                    )
                    connection.sendall(result.encoded() + Frame(Kind.READY).encoded())
                elif frame.kind in ANSWERS:
                    connection.sendall(Frame(ANSWERS[Kind(frame.kind)]).encoded())


def agents(port: int, outputs: bytes) -> None:
    threads = [threading.Thread(target=agent, args=(port, outputs)) for _ in range(AGENTS)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def measure() -> dict[str, float]:
    shutil.rmtree(WORK / "agents", ignore_errors=True)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    case = load_case(Sources(example("agents"), {"port": port, "listen": "127.0.0.1"}))
    rows = case.prior.native(np.arange(AGENTS + RUNS))
    labels = [str(number) for number in range(len(rows))]
    outputs = case.control.observations["obsval"].tobytes()
    crowd = multiprocessing.get_context("spawn").Process(target=agents, args=(port, outputs))
    with open_session(case.simulator, len(rows), show_bar=False) as manager:
        manager.begin("agents", "stop")
        crowd.start()
        # The first batch covers the start of the agents.
        manager.run(labels[:AGENTS], rows[:AGENTS], 0, AGENTS)
        start, processor = time.perf_counter(), time.process_time()
        manager.run(labels[AGENTS:], rows[AGENTS:], 1, RUNS)
        elapsed, processor = time.perf_counter() - start, time.process_time() - processor
        assert manager.store.launches() == len(rows)
    crowd.join()
    return {
        "elapsed time per run, ms": 1000 * elapsed / RUNS,
        "the master's processor time per run, ms": 1000 * processor / RUNS,
    }


if __name__ == "__main__":
    for name, value in once("agents", measure).items():
        print(f"{name}: {value:.1f}")
