"""Ends the model's processes if the job dies without the chance to do so.

Run as a script, it reads `+pid` and `-pid` lines. Its input closes when the job ends, however
that happens, and it then kills whatever is still listed.
"""

import os
import signal
import sys
from contextlib import suppress

import psutil


def kill_tree(pid: int) -> None:
    family = []
    with suppress(psutil.Error):
        parent = psutil.Process(pid)
        family = [parent, *parent.children(recursive=True)]
    if sys.platform != "win32":
        # The group also holds descendants whose own parent has gone.
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
    for process in family:
        with suppress(psutil.Error):
            process.kill()


def _watch() -> None:
    running: set[int] = set()
    for line in sys.stdin:
        (running.add if line[0] == "+" else running.discard)(int(line[1:]))
    for pid in running:
        kill_tree(pid)


if __name__ == "__main__":
    _watch()
