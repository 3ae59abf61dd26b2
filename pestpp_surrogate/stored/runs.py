"""The format of the store of model runs. No other module knows its file names or its keys.

Each file is an archive of `files.save_arrays`. Keys marked * are absent from older stores.

`model.npz`, and the same in `model-backup.npz`*; kind "model record":
    parameters                the names, sorted; they give the order of that array
    observations, readings*   the name of each output, and a digest of how it is read
    later_columns*            the same two lists again, for each later set of observations
    prints                    a digest of each thing that the outputs depend on, by description
    written                   the files that the model writes
    forgiven                  the names of failed runs that may be tried again
    identity*                 tells this model from those whose runs were set aside
    unconfirmed*              files in which the agent that made the first run differed from us
`runs/KEY-ATTEMPT.npz`; kind "run":
    key, attempt              a digest of the parameter values; 1 for their first launch
    label, job, iteration     the realization, and who asked for it
    in_budget, failure        whether it counts against the budget; why it failed, or ""
    seconds*                  how long it took, or null
    columns*                  its outputs are the record's first set (0), or a later one
    arrays                    `parameters` (native), and `outputs` unless it failed
`extra/KEY-NUMBER.npz`*; kind "extra launch", for a launch that has no result of its own:
    reason                    "lost" with its worker; a "duplicate" of an overdue run; spoilt by a
                              "faulty worker"; a "check" of a failure or of a worker; or a "repeat"
                              of a good run, which tests the model or a kind of worker. Duplicates
                              and repeats count against the budget
    worker*, failure*         where it was made; why it failed, or ""
    job, iteration, in_budget as for a run
"""

import shutil
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from ..arrays import Floats
from ..errors import InputError
from ..files import flush_folder, load_arrays, patiently, save_arrays

LOST, DUPLICATE, FAULTY_WORKER, CHECK = "lost", "duplicate", "faulty worker", "check"
REPEAT = "repeat"
RECORD_FILES = ("model.npz", "model-backup.npz")
RUN_FOLDERS = ("rounds", "extra", "failed", "transfers", "runs")
"""Everything in a store that belongs to the runs of one model."""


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
    seconds: float | None = None
    columns: int = 0
    """Which of the record's `columns` its file holds."""

    @property
    def name(self) -> str:
        return f"{self.key}-{self.attempt}"


@dataclass(frozen=True)
class ExtraLaunch:
    reason: str
    job: str
    iteration: int
    in_budget: bool
    worker: str = ""
    failure: str = ""


@dataclass(frozen=True)
class OutputSet:
    """The outputs that a run's file holds, in order. No run is rewritten when they change."""

    names: list[str]
    readings: list[str]
    """Empty in older stores."""


@dataclass
class ModelRecord:
    parameters: list[str]
    columns: list[OutputSet]
    digests: dict[str, str]
    identity: str
    written: set[str] = field(default_factory=set)
    forgiven: set[str] = field(default_factory=set)
    unconfirmed: set[str] = field(default_factory=set)


def write_record(store: Path, record: ModelRecord) -> None:
    notes = {
        "parameters": record.parameters,
        "observations": record.columns[0].names,
        "readings": record.columns[0].readings,
        "later_columns": [[later.names, later.readings] for later in record.columns[1:]],
        "prints": record.digests,
        "identity": record.identity,
        "written": sorted(record.written),
        "forgiven": sorted(record.forgiven),
        "unconfirmed": sorted(record.unconfirmed),
    }
    for name in RECORD_FILES:
        save_arrays(store / name, "model record", notes, {})


def read_record(store: Path) -> ModelRecord | None:
    """From the backup if need be. None if there is neither file."""
    faults = []
    for path in filter(Path.exists, (store / name for name in RECORD_FILES)):
        try:
            notes = load_arrays(path, "model record")[0]
        except InputError as error:
            faults += error.faults
            continue
        return ModelRecord(
            parameters=notes["parameters"],
            columns=[
                OutputSet(notes["observations"], notes.get("readings", [])),
                *(OutputSet(*later) for later in notes.get("later_columns", [])),
            ],
            digests=notes["prints"],
            identity=notes.get("identity", ""),
            written=set(notes["written"]),
            forgiven=set(notes["forgiven"]),
            unconfirmed=set(notes.get("unconfirmed", [])),
        )
    if faults:
        raise InputError(*(f"{fault} No run is lost either way." for fault in faults))
    return None


def write_run(store: Path, run: StoredRun, parameters: Floats) -> None:
    """Both arrays are in the order of the record's names."""
    notes = {
        "key": run.key,
        "attempt": run.attempt,
        "label": run.label,
        "job": run.job,
        "iteration": run.iteration,
        "in_budget": run.in_budget,
        "failure": run.failure,
        "seconds": run.seconds,
        "columns": run.columns,
    }
    arrays = {"parameters": parameters} | ({} if run.outputs is None else {"outputs": run.outputs})
    (store / "runs").mkdir(exist_ok=True)
    save_arrays(store / "runs" / f"{run.name}.npz", "run", notes, arrays, is_one_of_many=True)


def remove_run(store: Path, run: StoredRun) -> None:
    patiently((store / "runs" / f"{run.name}.npz").unlink)


def remove_rounds(store: Path, job: str) -> None:
    """The job is then planned anew, from the runs that are stored."""
    shutil.rmtree(store / "rounds" / job, ignore_errors=True)


def flush_runs(store: Path) -> None:
    """Until then, a power cut may take the latest runs away, but damages none."""
    flush_folder(store / "runs")


def read_runs(store: Path) -> list[StoredRun]:
    runs = []
    for path in (store / "runs").glob("*.npz"):
        notes, arrays = load_arrays(path, "run")
        runs.append(
            StoredRun(
                key=notes["key"],
                attempt=notes["attempt"],
                label=notes["label"],
                job=notes["job"],
                iteration=notes["iteration"],
                in_budget=notes["in_budget"],
                failure=notes["failure"],
                outputs=arrays.get("outputs"),
                seconds=notes.get("seconds"),
                columns=notes.get("columns", 0),
            )
        )
    return runs


def read_parameters(store: Path, run: StoredRun) -> Floats:
    return load_arrays(store / "runs" / f"{run.name}.npz", "run")[1]["parameters"]


def write_extra(store: Path, key: str, launch: ExtraLaunch) -> None:
    notes = {
        "reason": launch.reason,
        "job": launch.job,
        "iteration": launch.iteration,
        "in_budget": launch.in_budget,
        "worker": launch.worker,
        "failure": launch.failure,
    }
    (store / "extra").mkdir(exist_ok=True)
    paths = (store / "extra" / f"{key}-{number}.npz" for number in count(1))
    save_arrays(next(path for path in paths if not path.exists()), "extra launch", notes, {})


def read_extras(store: Path) -> list[ExtraLaunch]:
    found = (load_arrays(path, "extra launch")[0] for path in (store / "extra").glob("*.npz"))
    return [
        ExtraLaunch(
            reason=notes["reason"],
            job=notes["job"],
            iteration=notes["iteration"],
            in_budget=notes["in_budget"],
            worker=notes.get("worker", ""),
            failure=notes.get("failure", ""),
        )
        for notes in found
    ]
