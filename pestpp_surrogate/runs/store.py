"""Keeps every model run in a file of its own, with a record of the model that made it."""

import logging
import shutil
import threading
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import InputError, some
from ..files import load_arrays, replacing, save_arrays
from .fingerprint import digest
from .protocol import Outcome, Request

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StoredRun:
    key: str
    """A digest of the parameter values."""
    attempt: int
    label: str
    job: str
    iteration: int
    in_budget: bool
    failure: str
    outputs: Floats | None

    @property
    def name(self) -> str:
        return f"{self.key}-{self.attempt}"


class RunStore:
    """Reading changes nothing; `begin` must come before any run is added."""

    def __init__(
        self, folder: Path, parameters: pd.Index, observations: pd.Index, prints: dict[str, str]
    ) -> None:
        self.folder = folder
        self.changes: list[str] = []
        self.fits_names = True
        self.forgiven: set[str] = set()
        self._lock = threading.Lock()
        self._attempts: dict[str, list[StoredRun]] = defaultdict(list)
        self._prints, self._written = prints, set[str]()
        # Stored in the order of the names, so that the tables may be sorted anew.
        self._orders = [np.argsort(names.to_numpy(str)) for names in (parameters, observations)]
        self._names = {
            "parameters": parameters[self._orders[0]].tolist(),
            "observations": observations[self._orders[1]].tolist(),
        }
        if (folder / "model.npz").exists():
            self._load()

    @property
    def runs(self) -> list[StoredRun]:
        """The latest attempt at each parameter set."""
        return [attempts[-1] for _, attempts in sorted(self._attempts.items())]

    @property
    def has_success(self) -> bool:
        return any(attempts[-1].outputs is not None for attempts in list(self._attempts.values()))

    def launches(self, in_budget: bool = True, up_to: tuple[str, int] = ("", 0)) -> int:
        """`up_to` names a job and an iteration; that job's later runs are not counted."""
        job, iteration = up_to
        return sum(
            run.in_budget == in_budget and (run.job != job or run.iteration <= iteration)
            for attempts in self._attempts.values()
            for run in attempts
        )

    def failures(self) -> int:
        return sum(
            bool(r.failure) and r.in_budget for runs in self._attempts.values() for r in runs
        )

    def key(self, row: Floats) -> str:
        return digest(row[self._orders[0]])

    def attempts(self, key: str) -> list[StoredRun]:
        return self._attempts.get(key, [])

    def row(self, run: StoredRun) -> Floats:
        return _unsorted(load_arrays(self._path(run), "run")[1]["parameters"], self._orders[0])

    def is_usable(self, model_changed: str) -> bool:
        """Whether `begin` will leave the stored runs in place."""
        restart = self.changes and (model_changed == "restart" or not self.has_success)
        return bool(self._attempts) and not restart

    def check_model(self, model_changed: str) -> None:
        keeping = model_changed == "keep" and self.fits_names
        if self.changes and self.is_usable(model_changed) and not keeping:
            keep = " If the outputs cannot have changed, add --model-changed keep."
            raise InputError(
                f"{self.folder}: the model has changed since its {len(self.runs)} runs were made: "
                f"{some(self.changes)}. Add --model-changed restart to set those runs aside."
                + keep
                * self.fits_names
            )

    def begin(self, model_changed: str) -> None:
        self.check_model(model_changed)
        changes = some(self.changes)
        if changes and not self.is_usable(model_changed):
            log.warning(
                "The model has changed (%s). Its old runs are in %s.", changes, self._set_aside()
            )
        elif changes:
            log.warning("Keeping the stored runs, although these have changed: %s.", changes)
        if not self._attempts:
            shutil.rmtree(self.folder / "rounds", ignore_errors=True)
        (self.folder / "runs").mkdir(parents=True, exist_ok=True)
        self._save_model()

    def forgive(self, runs: Iterable[StoredRun]) -> None:
        """These launches still count, but no longer keep their parameters from being tried."""
        with self._lock:
            self.forgiven.update(run.name for run in runs)
            self._save_model()

    def add(self, request: Request, outcome: Outcome, job: str, in_budget: bool) -> StoredRun:
        key = self.key(request.row)
        notes = {
            "key": key,
            "attempt": len(self.attempts(key)) + 1,
            "label": request.label,
            "job": job,
            "iteration": request.iteration,
            "in_budget": in_budget,
            "failure": outcome.failure,
        }
        run = StoredRun(**notes, outputs=outcome.outputs)  # type: ignore[arg-type]
        arrays = {"parameters": request.row[self._orders[0]]}
        if outcome.outputs is not None:
            arrays["outputs"] = outcome.outputs[self._orders[1]]
        save_arrays(self._path(run), "run", notes, arrays)
        with self._lock:
            self._attempts[key].append(run)
        # The run is safe by now, and what follows is not worth ending the job for.
        with self._lock, suppress(OSError):
            if not self._written.issuperset(outcome.written):
                self._written.update(outcome.written)
                self._save_model()
            for name, content in outcome.evidence.items():
                path = self.evidence(run) / name
                path.parent.mkdir(parents=True, exist_ok=True)
                with replacing(path) as stream:
                    stream.write(content)
        return run

    def evidence(self, run: StoredRun) -> Path:
        label = "".join(c if c.isalnum() else "_" for c in run.label)[:24]
        return self.folder / "failed" / f"{run.iteration}-{label}-{run.key[:6]}-{run.attempt}"

    def _path(self, run: StoredRun) -> Path:
        return self.folder / "runs" / f"{run.name}.npz"

    def _save_model(self) -> None:
        notes: dict[str, object] = {
            **self._names,
            "prints": self._prints,
            "written": sorted(self._written),
        }
        notes["forgiven"] = sorted(self.forgiven)
        save_arrays(self.folder / "model.npz", "model record", notes, {})

    def _load(self) -> None:
        record = load_arrays(self.folder / "model.npz", "model record")[0]
        renamed = [
            f"the names of the {key}" for key, names in self._names.items() if record[key] != names
        ]
        self.fits_names = not renamed
        for path in (self.folder / "runs").glob("*.npz"):
            notes, arrays = load_arrays(path, "run")
            outputs = arrays.get("outputs")
            if outputs is not None and self.fits_names:
                outputs = _unsorted(outputs, self._orders[1])
            fields = {key: notes[key] for key in StoredRun.__dataclass_fields__ if key != "outputs"}
            self._attempts[notes["key"]].append(StoredRun(**fields, outputs=outputs))
        for attempts in self._attempts.values():
            attempts.sort(key=lambda run: run.attempt)
        if self._attempts:
            self._written, self.forgiven = set(record["written"]), set(record["forgiven"])
            # A file that is there but no longer watched, such as a new prior, has not changed.
            self.changes = renamed + [
                key
                for key, old in record["prints"].items()
                if key not in self._written
                and self._prints.get(key) != old
                and (key in self._prints or not (self.folder.parent / key).is_file())
            ]
            if not self.changes:
                # Files that came later cannot have shaped the stored runs.
                self._prints = record["prints"]

    def _set_aside(self) -> Path:
        number = 1
        while (target := self.folder / f"old-{number}").exists():
            number += 1
        target.mkdir()
        # The record goes last: an interrupted move must not leave old runs unmarked.
        for name in ("rounds", "runs", "failed", "model.npz"):
            if (self.folder / name).exists():
                (self.folder / name).rename(target / name)
        self._attempts.clear()
        self._written.clear()
        self.forgiven.clear()
        return target


def _unsorted(values: Floats, order: np.ndarray) -> Floats:
    restored = np.empty_like(values)
    restored[order] = values
    return restored
