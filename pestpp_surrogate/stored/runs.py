"""The format of the store of model runs. No other module knows its file names or its keys.

Each file is an archive of `files.save_arrays`. Keys marked * are absent from older stores.

`model.npz`, and the same in `model-backup.npz`*; kind "model record":
    parameters, observations  the names, sorted; they give the order of all arrays
    prints                    a digest of each thing that the outputs depend on, by description
    written                   the files that the model writes
    forgiven                  the names of failed runs that may be tried again
    identity*                 tells this model from those whose runs were set aside
`runs/KEY-ATTEMPT.npz`; kind "run":
    key, attempt              a digest of the parameter values; 1 for their first launch
    label, job, iteration     the realization, and who asked for it
    in_budget, failure        whether it counts against the budget; why it failed, or ""
    seconds*                  how long it took, or null
    arrays                    `parameters` (native), and `outputs` unless it failed
`extra/KEY-NUMBER.npz`*; kind "extra launch", for a launch that has no result of its own:
    reason                    "lost" with its worker, or a "duplicate" of an overdue run
    job, iteration, in_budget as for a run
"""

from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from ..arrays import Floats
from ..errors import InputError
from ..files import load_arrays, save_arrays

LOST, DUPLICATE = "lost", "duplicate"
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

    @property
    def name(self) -> str:
        return f"{self.key}-{self.attempt}"


@dataclass(frozen=True)
class ExtraLaunch:
    reason: str
    job: str
    iteration: int
    in_budget: bool


@dataclass
class ModelRecord:
    parameters: list[str]
    observations: list[str]
    digests: dict[str, str]
    identity: str
    written: set[str] = field(default_factory=set)
    forgiven: set[str] = field(default_factory=set)


def write_record(store: Path, record: ModelRecord) -> None:
    notes = {
        "parameters": record.parameters,
        "observations": record.observations,
        "prints": record.digests,
        "identity": record.identity,
        "written": sorted(record.written),
        "forgiven": sorted(record.forgiven),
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
            observations=notes["observations"],
            digests=notes["prints"],
            identity=notes.get("identity", ""),
            written=set(notes["written"]),
            forgiven=set(notes["forgiven"]),
        )
    if faults:
        raise InputError(*(f"{fault} No run is lost either way." for fault in faults))
    return None


def write_run(store: Path, run: StoredRun, parameters: Floats) -> None:
    """Both arrays are in the order of the sorted names."""
    notes = {
        "key": run.key,
        "attempt": run.attempt,
        "label": run.label,
        "job": run.job,
        "iteration": run.iteration,
        "in_budget": run.in_budget,
        "failure": run.failure,
        "seconds": run.seconds,
    }
    arrays = {"parameters": parameters} | ({} if run.outputs is None else {"outputs": run.outputs})
    (store / "runs").mkdir(exist_ok=True)
    save_arrays(store / "runs" / f"{run.name}.npz", "run", notes, arrays)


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
    }
    (store / "extra").mkdir(exist_ok=True)
    paths = (store / "extra" / f"{key}-{number}.npz" for number in count(1))
    save_arrays(next(path for path in paths if not path.exists()), "extra launch", notes, {})


def read_extras(store: Path) -> list[ExtraLaunch]:
    found = (load_arrays(path, "extra launch")[0] for path in (store / "extra").glob("*.npz"))
    return [ExtraLaunch(n["reason"], n["job"], n["iteration"], n["in_budget"]) for n in found]
