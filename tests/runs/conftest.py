import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from pestpp_surrogate.runs.watchdog import kill_tree


@pytest.fixture(autouse=True)
def _children_hear_ctrl_c():
    """A shell starts background jobs with SIGINT ignored, and their children inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def spawn():
    """Starts processes that end with the test, however that ends."""
    started = []

    def start(*words, cwd):
        command = [str(word) for word in words]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        started.append(subprocess.Popen(command, cwd=cwd, text=True, **streams))
        return started[-1]

    yield start
    for process in started:
        if process.poll() is None:
            kill_tree(process.pid)
        process.stdout.close()
        process.wait()


@pytest.fixture
def ours(spawn):
    return lambda *words, cwd: spawn(sys.executable, "-m", "pestpp_surrogate", *words, cwd=cwd)


@pytest.fixture
def meanwhile():
    """Calls a function in another thread, while the test's own makes runs. Its errors count."""
    with ThreadPoolExecutor() as threads:
        futures = []
        yield lambda function: futures.append(threads.submit(function))
    for future in futures:
        future.result()
