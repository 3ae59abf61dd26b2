"""Keeps Dask workers running as jobs of Slurm, PBS or HTCondor.

dask-jobqueue writes the job scripts. We submit them one by one, since its `scale` neither reports
a rejected job nor replaces one that has ended.
"""

import logging
import re
import shlex
import shutil
import subprocess
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask

from ....errors import Faults, SurrogateError
from ....settings import ClusterSettings

log = logging.getLogger(__name__)
_COMMAND_SECONDS = 120
"""For a command of the batch system to answer; a busy one can take a minute."""
_QUERY_SECONDS = 60.0
"""Between questions to the batch system, and between submissions that it rejects. Administrators
ask for no more."""
_RESTART_SECONDS = 15.0
"""A job whose worker is gone this long has ended; its nanny would have started a new one sooner."""
_FRUITLESS_ROUNDS = 3
"""If all jobs have been replaced this often with no run finished, more would only burn time."""
_NO_STATUS_PAGE = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
"""Workers serve a status page, by default to everyone."""


@dataclass(frozen=True)
class _System:
    cluster_class: str
    submit: str
    query: tuple[str, ...]
    """With a job's id, shows that job."""
    ended: str
    """Matches the answer for a job that has ended."""


_SYSTEMS = {
    "slurm": _System("SLURMCluster", "sbatch", ("squeue", "-h", "-j"), r"\A\s*\Z|Invalid job id"),
    "pbs": _System("PBSCluster", "qsub", ("qstat",), r"Unknown Job|has finished|\d [CF] "),
    "htcondor": _System(
        "HTCondorCluster",
        "condor_submit",
        ("condor_q", "-af:j", "JobStatus"),
        r"\A\s*\Z|\d [345]\s",
    ),
}


@dataclass
class _Job:
    handle: Any
    workers: list[str] = field(default_factory=list)
    """Their addresses."""
    last_seen: float | None = None
    """When it last had a worker at the scheduler."""


def check_cluster(settings: ClusterSettings, faults: Faults) -> None:
    """Without a walltime, dask-jobqueue asks for 30 minutes, and longer runs never end."""
    directives = str(settings.options.get("job_extra_directives", ""))
    own_default = dask.config.get(f"jobqueue.{settings.kind}.walltime", None)
    if not (
        settings.kind == "htcondor"
        or settings.options.get("walltime")
        or own_default not in (None, "00:30:00")
        or re.search(r"""walltime|--time\b(?!-)|['"]-t""", directives)
    ):
        faults.add(
            "setting cluster.options: there is no walltime. State one that holds many runs, such "
            'as walltime = "24:00:00".'
        )


class BatchJobs:
    def __init__(self, settings: ClusterSettings, store: Path) -> None:
        """Starts the scheduler. Without an `interface` or `host`, it listens on loopback."""
        import dask_jobqueue

        self._system, self._wanted = _SYSTEMS[settings.kind], settings.jobs
        if not shutil.which(self._system.submit):
            raise SurrogateError(
                f"[cluster]: there is no '{self._system.submit}' on PATH. Run the job on a login "
                "node."
            )
        try:
            kind = getattr(dask_jobqueue, self._system.cluster_class)
            self.cluster = kind(**_cluster_options(settings, store))
        except (ValueError, TypeError, RuntimeError, OSError, ImportError) as error:
            raise SurrogateError(
                f"[cluster.options]: dask-jobqueue refused them: {error}"
            ) from None
        if settings.options.get("security") is True:
            # dask-jobqueue puts the paths of its temporary certificates in the script unquoted.
            files = self.cluster.new_spec["options"]["security"]
            for name in ("tls_ca_file", "tls_worker_key", "tls_worker_cert"):
                setattr(files, name, shlex.quote(getattr(files, name)))
        self._jobs: dict[str, _Job] = {}
        self._submitted = self._fruitless = 0
        self._next_query = time.monotonic() + _QUERY_SECONDS
        self._next_submission = 0.0

    def note_progress(self) -> None:
        self._fruitless = 0

    def note_workers(self) -> None:
        names = {a: str(state.name) for a, state in dict(self.cluster.scheduler.workers).items()}
        for name, job in self._jobs.items():
            job.workers = [address for address in names if names[address].startswith(name)]
            job.last_seen = time.monotonic() if job.workers else job.last_seen

    def awaited(self) -> list[str]:
        """The jobs that have no worker at the scheduler now."""
        return [f"batch job {job.handle.job_id}" for job in self._jobs.values() if not job.workers]

    def replenish(self, unfit: dict[str, str]) -> None:
        """Submits jobs until there are enough. `unfit` gives the workers that are of no use."""
        for name, reason in self._ended(unfit).items():
            job = self._jobs.pop(name).handle
            self._cancel(job)
            self._fruitless += 1
            if self._fruitless >= _FRUITLESS_ROUNDS * self._wanted:
                raise SurrogateError(
                    f"[cluster]: {self._fruitless} batch jobs ended without finishing a run, the "
                    f"last ({job.job_id}) because {reason}. See their log files, and check the "
                    "walltime, the memory, the interface and job_script_prologue."
                )
            log.warning("Batch job %s has ended: %s. Another takes its place.", job.job_id, reason)
        while len(self._jobs) < self._wanted and time.monotonic() >= self._next_submission:
            self._submit()

    def close(self) -> None:
        for job in self._jobs.values():
            self._cancel(job.handle)
        self.cluster.close()

    def _submit(self) -> None:
        self._submitted += 1
        name, spec = f"kldnn-{self._submitted}-job", self.cluster.new_spec
        address = self.cluster.scheduler.contact_address or self.cluster.scheduler_address

        async def submit() -> Any:
            handle = spec["cls"](address, **spec["options"] | {"name": name})
            await handle.start()
            return handle

        try:
            self._jobs[name] = _Job(self.cluster.sync(submit, callback_timeout=_COMMAND_SECONDS))
        except (RuntimeError, ValueError, OSError) as error:
            said = " ".join(str(error).rpartition("stderr:")[2].split()) or "no answer"
            text = f"[cluster]: {self._system.submit} did not take a job: {said.rstrip('.')}."
            if not self._jobs:
                raise SurrogateError(f"{text} Correct [cluster.options].") from None
            if not self._next_submission:
                log.warning("%s Going on with %d, and trying again.", text, len(self._jobs))
            self._next_submission = time.monotonic() + _QUERY_SECONDS

    def _ended(self, unfit: dict[str, str]) -> dict[str, str]:
        """The names of the jobs that are of no more use, with the reason."""
        now, ended = time.monotonic(), {}
        may_ask = now >= self._next_query
        for name, job in self._jobs.items():
            if job.workers:
                if all(address in unfit for address in job.workers):
                    ended[name] = unfit[job.workers[0]]
            elif job.last_seen is not None and now - job.last_seen > _RESTART_SECONDS:
                ended[name] = "its worker has gone, perhaps at its walltime"
            elif job.last_seen is None and may_ask and self._has_left_queue(job.handle.job_id):
                ended[name] = "it never reached the scheduler"
        if may_ask:
            self._next_query = time.monotonic() + _QUERY_SECONDS
        return ended

    def _has_left_queue(self, job_id: str) -> bool:
        """False if the batch system does not say."""
        try:
            answer = subprocess.run(
                [*self._system.query, job_id],
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_COMMAND_SECONDS,
            )
        except (OSError, subprocess.TimeoutExpired):
            return False
        return bool(re.search(self._system.ended, answer.stdout + answer.stderr))

    def _cancel(self, handle: Any) -> None:
        try:
            self.cluster.sync(handle.close, callback_timeout=_COMMAND_SECONDS)
        except OSError as error:
            log.warning("Batch job %s could not be cancelled: %r.", handle.job_id, error)


def _cluster_options(settings: ClusterSettings, store: Path) -> dict[str, Any]:
    def stated(key: str) -> Any:
        return settings.options.get(key) or dask.config.get(f"jobqueue.{settings.kind}.{key}", None)

    options = {"processes": 1, **settings.options}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    scheduler |= stated("scheduler_options") or {}
    if not (stated("interface") or scheduler.get("interface") or scheduler.get("host")):
        scheduler["host"] = "127.0.0.1"
        log.warning("The scheduler listens on loopback only. For other nodes, set an interface.")
    return options | {
        "scheduler_options": scheduler,
        # The user's come last, so that they win if they name the same flag.
        "worker_extra_args": _NO_STATUS_PAGE + list(stated("worker_extra_args") or []),
        # dask-jobqueue turns TLS on for anything but None, even for false.
        "security": options.get("security") or None,
        "shared_temp_directory": stated("shared_temp_directory") or str(store),
    }
