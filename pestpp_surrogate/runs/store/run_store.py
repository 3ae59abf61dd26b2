"""Keeps every model run in a file of its own, with a record of the model that made it."""

import logging
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from statistics import fmean

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...errors import InputError, some
from ...files import replacing
from ...stored import runs as stored
from ...stored.runs import ExtraLaunch, ModelRecord, OutputSet, StoredRun
from ..protocol import Request, RunOutcome
from .fingerprint import EMPTY_FILES, FIXED_VALUES, TEMPLATE_LIST, Fingerprint, digest
from .readings import find_columns, relabelled
from .screen_output import is_screen_output

log = logging.getLogger(__name__)
_NO_RECORD = "its record, model.npz, which is missing"


class RunStore:
    """Reading changes nothing; `begin` must come before any run is added."""

    def __init__(
        self,
        folder: Path,
        parameters: pd.Index,
        observations: pd.Index,
        fingerprint: Fingerprint,
        is_unwatched: Callable[[str], bool],
    ) -> None:
        """`is_unwatched` tells a file that is no longer part of the model from one that is gone."""
        self.folder, self.fingerprint = folder, fingerprint
        self.changes: list[str] = []
        self.fits_names = True
        # Stored in the order of the names, so that the tables may be sorted anew.
        self._parameter_order = np.argsort(parameters.to_numpy(str))
        self._output_order = np.argsort(observations.to_numpy(str))
        self._columns = OutputSet(
            observations[self._output_order].tolist(),
            [fingerprint.readings[at] for at in self._output_order],
        )
        digests = fingerprint.of_parameters | fingerprint.of_model
        self._record = ModelRecord(
            parameters[self._parameter_order].tolist(),
            [self._columns],
            digests,
            identity=digest(sorted(digests.items()), self._columns),
        )
        self._attempts: dict[str, list[StoredRun]] = defaultdict(list)
        self._extras = stored.read_extras(folder)
        self._kept: ModelRecord | None = None
        """What the record becomes if the stored runs stay."""
        self._load(is_unwatched)

    @property
    def runs(self) -> list[StoredRun]:
        """The latest attempt at each parameter set."""
        return [attempts[-1] for _, attempts in sorted(self._attempts.items())]

    @property
    def has_success(self) -> bool:
        return any(attempts[-1].outputs is not None for attempts in self._attempts.values())

    @property
    def forgiven(self) -> set[str]:
        """The names of failed runs that no longer keep their parameters from being tried."""
        return self._current.forgiven

    @property
    def written(self) -> set[str]:
        """The files that the model is known to write."""
        return self._current.written

    @property
    def unconfirmed(self) -> set[str]:
        """Files in which the model that made the runs is known to differ from the one here."""
        return self._current.unconfirmed

    @property
    def identity(self) -> str:
        """Differs between models whose runs must not be mixed."""
        return self._current.identity

    def launches(self, in_budget: bool = True, up_to: tuple[str, int] = ("", 0)) -> int:
        """`up_to` names a job and an iteration; that job's later runs are not counted."""
        job, iteration = up_to
        counted: list[StoredRun | ExtraLaunch] = [*self._every_run()]
        counted += [
            launch for launch in self._extras if launch.reason in (stored.DUPLICATE, stored.REPEAT)
        ]
        return sum(
            launch.in_budget == in_budget and (launch.job != job or launch.iteration <= iteration)
            for launch in counted
        )

    def failures(self) -> int:
        return sum(bool(run.failure) and run.in_budget for run in self._every_run())

    def lost(self) -> int:
        """Launches that died with their worker. They are made again, and charged only then."""
        return sum(launch.reason == stored.LOST for launch in self._extras)

    def uncharged(self) -> int:
        """Launches that a faulty worker spoilt, or that checked a failure or a worker."""
        return sum(extra.reason in (stored.FAULTY_WORKER, stored.CHECK) for extra in self._extras)

    def mean_seconds(self) -> float | None:
        times = [run.seconds for run in self._every_run() if run.seconds is not None]
        return fmean(times) if times else None

    def key(self, row: Floats) -> str:
        return digest(row[self._parameter_order])

    def attempts(self, key: str) -> list[StoredRun]:
        return self._attempts.get(key, [])

    def row(self, run: StoredRun) -> Floats:
        return _unsorted(stored.read_parameters(self.folder, run), self._parameter_order)

    def is_usable(self, model_changed: str) -> bool:
        """Whether `begin` will leave the stored runs in place."""
        restart = self.changes and (model_changed == "restart" or not self.has_success)
        return bool(self._attempts) and not restart

    def check_model(self, model_changed: str) -> None:
        keeping = model_changed == "keep" and self.fits_names
        if not self.changes or not self.is_usable(model_changed) or keeping:
            return
        text = f"the model has changed since its {len(self.runs)} runs were made: "
        text += f"{some(self.changes)}."
        if self.changes == [_NO_RECORD]:
            text = f"model.npz is missing, so nothing shows which model made its {len(self.runs)} "
            text += "runs."
        text += " Add --model-changed restart to set those runs aside."
        if self.fits_names:
            text += " If the outputs cannot have changed, add --model-changed keep."
        if any(not change.startswith(("the ", "its ")) for change in self.changes):
            text += " Files that are no part of the model belong under the setting ignore."
        raise InputError(f"{self.folder}: {text}")

    def begin(self, model_changed: str) -> None:
        self.check_model(model_changed)
        changes = some(self.changes)
        if changes and not self.is_usable(model_changed):
            log.warning(
                "The model has changed (%s). Its old runs are in %s.", changes, self._set_aside()
            )
        elif changes:
            log.warning("Keeping the stored runs, although these have changed: %s.", changes)
        self.changes = []
        if not self._attempts:
            shutil.rmtree(self.folder / "rounds", ignore_errors=True)
        (self.folder / "runs").mkdir(parents=True, exist_ok=True)
        stored.write_record(self.folder, self._current)

    def forgive(self, runs: Iterable[StoredRun]) -> None:
        """These launches still count, but no longer keep their parameters from being tried."""
        self.forgiven.update(run.name for run in runs)
        stored.write_record(self.folder, self._current)

    def note_files(self, *, written: Iterable[str] = (), unconfirmed: Iterable[str] = ()) -> None:
        if not (self.written.issuperset(written) and self.unconfirmed.issuperset(unconfirmed)):
            self.written.update(written)
            self.unconfirmed.update(unconfirmed)
            stored.write_record(self.folder, self._current)

    def forget_screen_output(self) -> None:
        """A file that a pipe fills with our screen is still empty when the job first looks."""
        empty = (name for name, known in self._current.digests.items() if known in EMPTY_FILES)
        if names := [name for name in empty if is_screen_output(self.folder.parent / name)]:
            self.note_files(written=names)

    def add(self, request: Request, outcome: RunOutcome, job: str, in_budget: bool) -> StoredRun:
        key, outputs = self.key(request.row), outcome.outputs
        # Not the number of attempts: the file of an earlier one may have been removed.
        attempt = max((run.attempt for run in self.attempts(key)), default=0) + 1
        run = StoredRun(
            key=key,
            attempt=attempt,
            label=request.label,
            job=job,
            iteration=request.iteration,
            in_budget=in_budget,
            failure=outcome.failure,
            outputs=outputs,
            seconds=outcome.seconds,
            columns=len(self._current.columns) - 1,
        )
        in_order = replace(run, outputs=None if outputs is None else outputs[self._output_order])
        stored.write_run(self.folder, in_order, request.row[self._parameter_order])
        self._attempts[key].append(run)
        # The run is safe by now, and what follows is not worth ending the job for.
        with suppress(OSError):
            self.note_files(written=outcome.written)
            for name, content in outcome.evidence.items():
                path = self.evidence(run) / name.replace("../", "up/")
                path.parent.mkdir(parents=True, exist_ok=True)
                with replacing(path) as stream:
                    stream.write(content)
        return run

    def withdraw(self, request: Request) -> None:
        """Removes the latest attempt at these parameters, whose outputs have proved false."""
        attempts = self._attempts[key := self.key(request.row)]
        stored.remove_run(self.folder, attempts.pop())
        if not attempts:
            del self._attempts[key]

    def forget_iterations(self, job: str) -> None:
        stored.remove_rounds(self.folder, job)

    def flush(self) -> None:
        stored.flush_runs(self.folder)

    def add_extra(self, request: Request, launch: ExtraLaunch) -> None:
        self._extras.append(launch)
        stored.write_extra(self.folder, self.key(request.row), launch)

    def evidence(self, run: StoredRun) -> Path:
        name = f"{run.iteration}-{file_safe(run.label)}-{run.key[:6]}-{run.attempt}"
        return self.folder / "failed" / name

    @property
    def _current(self) -> ModelRecord:
        return self._kept or self._record

    def _every_run(self) -> Iterable[StoredRun]:
        return (run for attempts in self._attempts.values() for run in attempts)

    def _load(self, is_unwatched: Callable[[str], bool]) -> None:
        old = stored.read_record(self.folder)
        runs = sorted(stored.read_runs(self.folder), key=lambda run: run.attempt)
        places: dict[int, Ints]
        if old is None:
            changes, sets = [_NO_RECORD], {run.columns for run in runs}
            self.fits_names = len(sets) < 2 and all(self._has_right_sizes(run) for run in runs)
            places = dict.fromkeys(sets, np.arange(len(self._output_order)))
            self._record.columns *= max(sets, default=0) + 1
        else:
            columns, places, changes = self._matched_columns(old, runs)
            if old.parameters != self._record.parameters:
                self.fits_names = False
                changes.append("the names of the parameters")
            changes += self._changed_parts(old, runs, is_unwatched)
            if runs or not changes:
                self._kept = self._continued(old, columns, is_changed=bool(changes))
        self.changes = changes if runs else []
        for run in runs:
            if run.outputs is not None and self.fits_names:
                outputs = _unsorted(run.outputs[places[run.columns]], self._output_order)
                run = replace(run, outputs=outputs)
            self._attempts[run.key].append(run)

    def _matched_columns(
        self, old: ModelRecord, runs: list[StoredRun]
    ) -> tuple[list[OutputSet], dict[int, Ints], list[str]]:
        """The record's columns under today's names, where each set holds today's observations,
        and what speaks against taking them from there."""
        wanted, columns, places = self._columns, list(old.columns), {}
        lacking: dict[str, None] = {}
        moved: dict[str, None] = {}
        for number in {run.columns for run in runs if run.outputs is not None}:
            places[number], read_otherwise = find_columns(columns[number], wanted)
            columns[number] = relabelled(columns[number], wanted, places[number])
            lacking |= dict.fromkeys(wanted.names[at] for at in np.flatnonzero(places[number] < 0))
            moved |= dict.fromkeys(read_otherwise)
        self.fits_names = not lacking
        changes = [f"the observations that they lack ({some(lacking, 3)})"] * bool(lacking)
        changes += [f"the instructions that read {some(moved, 3)}"] * bool(moved)
        return columns + [wanted] * (columns[-1] != wanted), places, changes

    def _changed_parts(
        self, old: ModelRecord, runs: list[StoredRun], is_unwatched: Callable[[str], bool]
    ) -> list[str]:
        now = self._record.digests | self.fingerprint.of_instructions
        changes = [
            key
            for key, before in old.digests.items()
            if key not in old.written
            and now.get(key) != before
            and (key in now or not is_unwatched(key))
        ]
        # Freeing a parameter, for one, leaves the runs true.
        rows = (self.row(run) for run in runs)
        if FIXED_VALUES in changes and self.fits_names and all(map(self.fingerprint.admits, rows)):
            changes.remove(FIXED_VALUES)
        return changes

    def _continued(
        self, old: ModelRecord, columns: list[OutputSet], *, is_changed: bool
    ) -> ModelRecord:
        now, superseded = self._record.digests, self.fingerprint.of_instructions
        # Files that came later cannot have shaped the stored runs.
        digests = {key: value for key, value in old.digests.items() if key not in superseded}
        digests |= {
            key: value for key, value in now.items() if key in (FIXED_VALUES, TEMPLATE_LIST)
        }
        is_read_alike = not old.columns[-1].readings or old.columns[-1] == self._columns
        return replace(
            old,
            columns=columns,
            digests=now if is_changed else digests,
            identity=old.identity if is_read_alike else digest(old.identity, self._columns),
        )

    def _has_right_sizes(self, run: StoredRun) -> bool:
        return len(stored.read_parameters(self.folder, run)) == len(self._parameter_order) and (
            run.outputs is None or len(run.outputs) == len(self._output_order)
        )

    def _set_aside(self) -> Path:
        targets = (self.folder / f"old-{number}" for number in count(1))
        target = next(path for path in targets if not path.exists())
        target.mkdir()
        # The record goes last: an interrupted move must not leave old runs unmarked.
        for name in (*stored.RUN_FOLDERS, *stored.RECORD_FILES):
            if (self.folder / name).exists():
                (self.folder / name).rename(target / name)
        self._attempts.clear()
        self._extras.clear()
        self._kept = None
        return target


def file_safe(label: str) -> str:
    """Short, since Windows limits the length of a path."""
    return "".join(letter if letter.isalnum() else "_" for letter in label)[:24]


def _unsorted(values: Floats, order: Ints) -> Floats:
    restored = np.empty_like(values)
    restored[order] = values
    return restored
