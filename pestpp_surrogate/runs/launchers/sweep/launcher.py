"""Hands each batch of runs to `pestpp-swp`: a command that we start, or the user's own sweep."""

import hashlib
import logging
import re
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ....errors import Faults, InputError, SurrogateError
from ....files import replace_text
from ....pest.control import ControlFile
from ....pest.ensembles import read_ensemble, write_ensemble
from ....settings import ours
from ...model_run.commands import command_line
from ...model_run.copies import make_copy, remove_outer_links
from ...model_run.folder import ModelFolder
from ...model_run.processes import Processes
from ...protocol import Request, Running, RunOutcome
from ...rules import stop_code
from ...units import duration_text
from .. import Ended
from .sweep_output import RunFile, read_output, run_under_way

log = logging.getLogger(__name__)
WAIT = "wait"
"""In place of a command: the user runs each sweep."""
_READ_SECONDS = 0.5
"""Between looks at the sweep's files, which can be large."""
_CSV_DIGITS, _EXACT_DIGITS = 15, 17
_LEAVING_SECONDS = 30
"""For a finished sweep to dismiss its agents and end by itself."""
_SILENCE_FACTOR = 3.0
"""When other machines make the runs, their start is hidden from us. A silence this many times the
longest so far then stands for an overdue run."""
_SILENCE_SECONDS = 30.0
"""Shorter silences are normal while agents start."""
_COPIED = "pestpp-surrogate-files.txt"
"""Lists what we copied, so that a file which leaves the model leaves the copy too."""


def sweep_files(control: ControlFile) -> tuple[str, str]:
    """The names of the input and the output of `pestpp-swp`."""
    options = control.options
    is_dense = options.flag("save_dense") and "sweep_output_file" not in options.stated
    output = "sweep_output.bin" if is_dense else options.text("sweep_output_file")
    return options.text("sweep_parameter_file").replace("\\", "/"), output.replace("\\", "/")


def check_sweep_files(control: ControlFile, faults: Faults) -> None:
    faults.name(
        (name for name in sweep_files(control) if Path(name).anchor or ".." in Path(name).parts),
        control.path,
        "sweep files outside the folder, which we would overwrite",
        "Give sweep_parameter_file and sweep_output_file plain names.",
    )


class SweepLauncher:
    """Works in a copy of the folder, since `pestpp-swp` overwrites model files and `CASE.rec`."""

    def __init__(
        self, control: ControlFile, files: ModelFolder, command: str, identity: str
    ) -> None:
        """`identity` is that of the model, in the store."""
        # The user's own sweep expects the plain folder, so a mere hint of `..` does not move it.
        if command == WAIT and not files.outside:
            files = replace(files, around=[])
        self._control, self._files, self._command = control, files, command
        self._identity = identity
        root = ours(control.path, ".sweep")
        self._folder = files.place(root) if files.around else root
        self._input, self._output = (self._folder / name for name in sweep_files(control))
        self._run_path = self._folder / f"{control.path.stem}.rns"
        self._processes, self._thread = Processes(), ThreadPoolExecutor(1)
        self._sweep: Future[int] | None = None
        self._sweeps = 0
        self._is_offered = False
        self._run_file: RunFile | None = None
        self._pending: dict[str, Request] = {}
        self._ended: list[Ended] = []
        self._current: tuple[str, int, float] | None = None
        """The run that is under way in this folder: its id, its stamp, and when we first saw it."""
        self._last_read = self._last_end = self._longest_silence = self._warned = 0.0

    def start(self, requests: Sequence[Request]) -> int:
        if self._pending or self._ended or (self._sweep and not self._sweep.done()):
            return 0
        self._pending = {self._run_id(request): request for request in requests}
        self._sweep, self._last_end = None, time.monotonic()
        # An earlier command may have left these very runs, finished or under way.
        earlier = self._run_file = None
        with suppress(InputError):
            earlier = read_ensemble(self._input)
        if earlier is not None and not self._pending.keys().isdisjoint(earlier.index):
            self._watch(earlier)
            self._collect()
        # If so, the user's own sweep may be running, and its files must be left alone.
        self._is_offered = (
            self._command == WAIT
            and earlier is not None
            and self._pending.keys() <= set(earlier.index)
            and not stop_code(self._folder / "pest.stp")
        )
        if self._is_offered and self._pending:
            self._ask_user()
        return len(requests)

    def wait(self, seconds: float) -> Ended | None:
        # Offering replaces files, so it waits until all that was read from them has been stored.
        if not self._ended:
            if self._pending and seconds and not self._is_offered:
                self._offer()
            time.sleep(seconds)
            has_ended = self._sweep is not None and self._sweep.done()
            if has_ended or not seconds or time.monotonic() - self._last_read > _READ_SECONDS:
                self._collect()
            if has_ended and self._pending and not self._ended:
                raise self._ended_early()
            self._warn_of_silence()
        return self._ended.pop(0) if self._ended else None

    def running(self) -> dict[Request, Running]:
        if self._current is None or self._current[0] not in self._pending:
            return {}
        name, _, start = self._current
        return {self._pending[name]: Running(self._last_read - start, f"in {self._folder}")}

    def kill(self, request: Request) -> bool:
        """Ends the whole sweep; the next `wait` starts another for the remaining runs."""
        if self._sweep is None:
            return False
        self._processes.kill(self._sweeps)
        wait([self._sweep])
        self._pending.pop(self._run_id(request), None)
        self._collect()
        self._sweep, self._is_offered = None, False
        return True

    def close(self) -> None:
        if self._sweep is not None and not self._pending:
            wait([self._sweep], _LEAVING_SECONDS)
        self._processes.close()
        self._thread.shutdown()
        if not (self._command == WAIT and self._pending):
            remove_outer_links(self._files, self._folder)

    def _run_id(self, request: Request) -> str:
        """From the values and the model, so that no other sweep's output is taken for this one."""
        hashed = hashlib.sha256(request.row.tobytes() + self._identity.encode())
        return f"r{hashed.hexdigest()[:20]}_{request.attempt}"

    def _offer(self) -> None:
        self._refresh_copy()
        for path in (self._run_path, self._folder / "run.info", self._folder / "pest.stp"):
            path.unlink(missing_ok=True)
        for path in (self._input, self._output):
            path.parent.mkdir(parents=True, exist_ok=True)
        if self._output.exists():
            self._output.replace(self._output.with_name(f"previous_{self._output.name}"))
        names = self._control.parameters.names
        rows = np.array([request.row for request in self._pending.values()])
        write_ensemble(self._input, list(self._pending), names, rows)
        self._watch(pd.DataFrame(rows, list(self._pending), names))
        self._is_offered, self._current = True, None
        if self._command == WAIT:
            self._ask_user()
        else:
            self._sweeps += 1
            arguments = command_line(self._command, self._folder, self._control.folder)
            self._sweep = self._thread.submit(self._run_command, arguments)

    def _refresh_copy(self) -> None:
        """The folder stays in place between rounds: the user's shell or master may be in it."""
        files, listing = self._files, self._folder / _COPIED
        if listing.exists():
            for name in set(listing.read_text("utf-8").splitlines()) - files.files.keys():
                if not name.startswith(".."):
                    (self._folder / name).unlink(missing_ok=True)
        make_copy(files, Path(files.path), self._folder)
        replace_text(listing, "\n".join(files.files))
        copy = self._folder / self._control.path.name
        if copy.exists():
            text = without_retries(copy.read_bytes())
            copy.unlink()
            copy.write_bytes(text)

    def _watch(self, offered: pd.DataFrame) -> None:
        parameters = self._control.parameters
        values = offered.reindex(columns=parameters.names) * parameters["scale"]
        digits = _EXACT_DIGITS if self._output.name.lower().endswith("bin") else _CSV_DIGITS
        self._run_file = RunFile(
            self._run_path, values + parameters["offset"], self._control.observations.names, digits
        )

    def _ask_user(self) -> None:
        log.info(
            "Waiting for your sweep of %d runs: run pestpp-swp %s in %s, or put its %s there.",
            *(len(self._pending), self._control.path.name, self._folder, self._output.name),
        )

    def _run_command(self, arguments: list[str]) -> int:
        with (self._folder / "sweep-screen.log").open("wb") as screen:
            return self._processes.run(arguments, self._folder, screen, self._sweeps)

    def _collect(self) -> None:
        self._last_read = now = time.monotonic()
        under_way = run_under_way(self._folder / "run.info")
        found, ids = self._run_file.read(set(self._pending)) if self._run_file else ({}, [])
        if self._pending and self._run_file:
            found |= read_output(self._output, self._control.observations.names)
        # Once stopped, pestpp-swp reports every run that it has not made as failed.
        is_stopped = bool(stop_code(self._folder / "pest.stp"))
        for name in [name for name in self._pending if name in found]:
            if found[name] is not None or not is_stopped:
                is_timed = self._current is not None and self._current[0] == name
                outcome = RunOutcome(
                    found[name],
                    "pestpp-swp reports that the run failed" if found[name] is None else "",
                    seconds=now - self._current[2] if self._current and is_timed else None,
                    worker=f"in {self._folder}",
                )
                self._ended.append((self._pending.pop(name), outcome))
        if self._ended:
            self._longest_silence = max(self._longest_silence, now - self._last_end)
            self._last_end, self._warned = now, 0.0
        if under_way and under_way[0] < len(ids):
            name, stamp = ids[under_way[0]], under_way[1]
            if self._current is None or self._current[1] != stamp:
                self._current = name, stamp, now

    def _warn_of_silence(self) -> None:
        silence = time.monotonic() - self._last_end
        limit = max(_SILENCE_FACTOR * self._longest_silence, _SILENCE_SECONDS, 2 * self._warned)
        if self._pending and self._longest_silence and not self.running() and silence > limit:
            self._warned = silence
            log.warning(
                "The sweep is overdue: none of its last %d runs has ended for %s. As a master, "
                "pestpp-swp gives runs up by overdue_giveup_fac and overdue_giveup_minutes.",
                *(len(self._pending), duration_text(silence)),
            )

    def _ended_early(self) -> SurrogateError:
        assert self._sweep is not None
        return SurrogateError(
            f"'{self._command}' ended with status {self._sweep.result()} and "
            f"{len(self._pending)} runs missing from {self._output.name}. See "
            f"{self._folder / 'sweep-screen.log'}, then repeat the command."
        )


def without_retries(control_file: bytes) -> bytes:
    """With `max_run_fail` 1. Retries are ours to make, or the budget would not see them."""
    stated = rb"(?im)^([^#\r\n]*?\bmax_run_fail[ \t(]+)\d+"
    if re.search(stated, control_file):
        return re.sub(stated, rb"\g<1>1", control_file)
    keywords = rb"(?im)^[ \t]*\*[ \t]*control data keyword.*?(\r?\n)"
    if re.search(keywords, control_file):
        return re.sub(keywords, rb"\g<0>max_run_fail 1\1", control_file, count=1)
    return control_file.rstrip(b"\r\n\x1a") + b"\n++max_run_fail(1)\n"
