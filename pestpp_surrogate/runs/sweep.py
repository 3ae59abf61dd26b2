"""Hands each round to `pestpp-swp`, for users who already run PEST++ agents."""

import hashlib
import logging
import time
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from ..arrays import Floats
from ..errors import InputError, SurrogateError
from ..pest.control import ControlFile
from ..pest.ensembles import read_ensemble, write_ensemble
from ..pest.tables import numbers
from ..settings import ours
from ..text import decode, split_lines
from .local import POLL_SECONDS
from .processes import Launcher, command_line
from .protocol import Outcome, Request, Watcher
from .workspace import copy_files

log = logging.getLogger(__name__)
WAIT = "wait"
_FAILED_VALUE = -1e100


class SweepExecutor:
    """Works in a copy of the folder, since `pestpp-swp` overwrites model files and `CASE.rec`."""

    def __init__(self, control: ControlFile, names: list[str], command: str) -> None:
        self._control, self._command = control, command
        self._folder = ours(control.path, ".sweep")
        options = control.options
        dense = options.flag("save_dense")
        self._input = self._folder / options.text("sweep_parameter_file")
        self._output = self._folder / (
            "sweep_output.bin" if dense else options.text("sweep_output_file")
        )
        self._names = names
        self._launcher = Launcher()

    def execute(self, requests: list[Request], watcher: Watcher) -> None:
        # Ids come from the values, so another sweep's output is never taken for this one's.
        pending = {
            f"r{hashlib.sha256(r.row.tobytes()).hexdigest()[:20]}_{r.attempt}": r for r in requests
        }
        self._collect(pending, watcher)
        if not pending:
            return
        if not (self._command == WAIT and self._is_offered(pending)):
            self._prepare(pending)
        if self._command == WAIT:
            log.info(
                "Waiting for your sweep of %d runs: run pestpp-swp %s in %s, or put its %s there.",
                *(len(pending), self._control.path.name, self._folder, self._output.name),
            )
            while pending and watcher.wants_more():
                time.sleep(4 * POLL_SECONDS)
                self._collect(pending, watcher)
        else:
            self._run_command(pending, watcher)

    def close(self) -> None:
        self._launcher.close()

    def _is_offered(self, pending: dict[str, Request]) -> bool:
        """If so, the user's sweep may be under way, and its files must be left alone."""
        return self._input.exists() and pending.keys() <= set(read_ensemble(self._input).index)

    def _prepare(self, pending: dict[str, Request]) -> None:
        """The folder stays in place between rounds: the user's shell or master may be in it."""
        copy_files(self._control.folder, self._names, self._folder, keep=True)
        if self._output.exists():
            self._output.replace(self._output.with_name(f"previous_{self._output.name}"))
        rows = np.array([request.row for request in pending.values()])
        write_ensemble(self._input, list(pending), self._control.parameters.names, rows)

    def _run_command(self, pending: dict[str, Request], watcher: Watcher) -> None:
        arguments = command_line(self._command, self._folder, self._control.folder)
        screen = self._folder / "sweep-screen.log"
        with screen.open("wb") as stream, ThreadPoolExecutor(1) as pool:
            sweep = pool.submit(self._launcher.run, arguments, self._folder, stream, None)
            try:
                while not wait([sweep], 4 * POLL_SECONDS).done:
                    self._collect(pending, watcher)
                    watcher.wants_more()
            except BaseException:
                self._launcher.close()
                raise
            finally:
                self._collect(pending, watcher)
        if pending and watcher.wants_more():
            raise SurrogateError(
                f"'{self._command}' ended with status {sweep.result()} and {len(pending)} runs "
                f"missing from {self._output.name}. See {screen}, then repeat the command."
            )

    def _collect(self, pending: dict[str, Request], watcher: Watcher) -> None:
        for name, outputs in self._finished(set(pending)).items():
            failed = Outcome(failure="pestpp-swp reports that the run failed")
            watcher.finished(pending.pop(name), failed if outputs is None else Outcome(outputs))

    def _finished(self, wanted: set[str]) -> dict[str, Floats | None]:
        names = self._control.observations.names
        if not self._output.exists():
            return {}
        if self._output.suffix.lower() == ".bin":
            try:
                table = read_ensemble(self._output).reindex(columns=names)
            except InputError:
                return {}  # It is still being written.
            rows = {str(name): row.to_numpy() for name, row in table.iterrows() if name in wanted}
            return {
                name: None if (row == _FAILED_VALUE).all() else row for name, row in rows.items()
            }
        # The last line is whole only once its line end is there.
        lines = split_lines(decode(self._output.read_bytes()).rpartition("\n")[0] + "\n")
        header, *cells = ([cell.strip().lower() for cell in line.split(",")] for line in lines)
        if not cells:
            return {}
        # A group may share an observation's name; the observation is the later column.
        place = {name: column for column, name in enumerate(header)}
        if header[1:3] != ["input_run_id", "failed_flag"] or not names.isin(place).all():
            raise InputError(
                f"{self._output}: not the output of pestpp-swp for {self._control.path.name}. "
                "Put the file there as pestpp-swp wrote it."
            )
        columns = [place[name] for name in names]
        return {
            row[1]: numbers([row[column] for column in columns]) if row[2] == "0" else None
            for row in cells
            if len(row) > 2 and row[1] in wanted and (row[2] != "0" or len(row) >= len(header))
        }
