"""Scores the working tree on quick simulators, and pairs each job with that of a named commit.

A repeated command measures only what is missing. What is scored is a copy of the code, so the
working tree may be edited meanwhile.
"""

import hashlib
import io
import json
import multiprocessing
import shutil
import subprocess
import sys
import tomllib
import zipfile
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import psutil
from harness import WORK
from scoreboard_jobs import KINDS, Job, checksum, measure
from scoreboard_tables import JOB, differences, levels, verdicts
from tqdm import tqdm

import pestpp_surrogate
from pestpp_surrogate.cores import available_cores
from pestpp_surrogate.files import write_text

LAST_RELEASE = "e1b203a"
ROOT, PACKAGE = Path(__file__).parents[1], "pestpp_surrogate"
STORED = Path(__file__).with_name("results")


@dataclass(frozen=True)
class Code:
    """A copy of the package, with the settings that its jobs get."""

    folder: Path
    settings: dict[str, Any]
    commit: str | None

    @classmethod
    def of(cls, source: str, settings: dict[str, Any]) -> "Code":
        """`source` is a commit, or a folder that holds the package."""
        commit, files = _files_of(source)
        digest = hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()[:12]
        folder = WORK / "scoreboard" / digest
        if not folder.exists():
            partial = folder.with_suffix(".partial")
            for name, content in files.items():
                (partial / name).parent.mkdir(parents=True, exist_ok=True)
                (partial / name).write_bytes(content)
            shutil.move(partial, folder)
        return cls(folder, settings, commit)

    @property
    def stored(self) -> Path | None:
        return STORED / f"{self.commit}.csv" if self.commit and not self.settings else None

    def results(self, jobs: list[Job]) -> pd.DataFrame:
        kept = self.folder / "-".join(["results", *(f"{k}={v}" for k, v in self.settings.items())])
        kept.mkdir(exist_ok=True)
        rows = [json.loads(path.read_text()) for path in kept.glob("*.json")]
        if self.stored and self.stored.exists():
            rows += pd.read_csv(self.stored).to_dict("records")
        wanted = {job: checksum(job) for job in jobs}
        found = {
            job: row
            for row in rows
            if np.isclose(row["checksum"], wanted.get(job := Job(*map(row.get, JOB)), np.nan))
        }
        if missing := [job for job in jobs if job not in found]:
            found |= self._measured(missing, kept)
        return pd.DataFrame([found[job] for job in jobs]).set_index(JOB)

    def _measured(self, jobs: list[Job], kept: Path) -> dict[Job, dict[str, Any]]:
        context, found = multiprocessing.get_context("spawn"), {}
        cores = context.Queue()
        for core in range(available_cores()):
            cores.put(core)
        # A new process takes over this path, and so imports the copy.
        sys.path.insert(0, str(self.folder))
        pool = ProcessPoolExecutor(available_cores(), context, _prepare, (self.folder, cores))
        try:
            longest_first = sorted(jobs, key=lambda job: -job.budget)
            futures = {pool.submit(measure, job, self.settings): job for job in longest_first}
            for future in tqdm(as_completed(futures), self.commit or "tested", len(jobs)):
                job = futures[future]
                found[job] = future.result()
                name = f"{job.kind}-{job.budget}-{job.truth}.json"
                write_text(kept / name, json.dumps(found[job]))
        finally:
            pool.shutdown(cancel_futures=True)
            sys.path.remove(str(self.folder))
        return found


def _files_of(source: str) -> tuple[str | None, dict[str, bytes]]:
    """The commit's short name, if `source` is one, and the package's files by their paths."""
    if (package := Path(source, PACKAGE)).is_dir():
        paths = (path for path in package.rglob("*.*") if "__pycache__" not in path.parts)
        return None, {path.relative_to(source).as_posix(): path.read_bytes() for path in paths}

    def git(*words: str) -> bytes:
        done = subprocess.run(["git", "-C", ROOT, *words], capture_output=True)
        if done.returncode:
            raise click.UsageError(f"{source} is no commit, and no folder that holds {PACKAGE}.")
        return done.stdout

    commit = git("rev-parse", "--short=7", f"{source}^{{commit}}").decode().strip()
    with zipfile.ZipFile(io.BytesIO(git("archive", "--format=zip", commit, PACKAGE))) as archive:
        return commit, {name: archive.read(name) for name in archive.namelist() if name[-1] != "/"}


def _prepare(folder: Path, cores: "multiprocessing.Queue[int]") -> None:
    """Each process keeps to one core, so that its threads do not add to the time."""
    if not Path(pestpp_surrogate.__file__).is_relative_to(folder):
        raise RuntimeError(f"{pestpp_surrogate.__file__} was imported, not the copy in {folder}")
    with suppress(AttributeError):  # macOS has no affinity.
        process = psutil.Process()
        process.cpu_affinity([process.cpu_affinity()[cores.get()]])


def chosen_jobs(kinds: str, budgets: str, truths: int | None) -> list[Job]:
    named = set(filter(None, kinds.split(",")))
    if unknown := named - {*KINDS, *(kind.group for kind in KINDS.values())}:
        raise click.UsageError(f"no kind {', '.join(unknown)}. There are {', '.join(KINDS)}.")
    return [
        Job(name, budget, truth)
        for name, kind in KINDS.items()
        if not named or named & {name, kind.group}
        for budget in kind.budgets
        if not budgets or str(budget) in budgets.split(",")
        for truth in range(truths or kind.truths)
    ]


@click.command(help=__doc__)
@click.option("--source", default=str(ROOT), help="A commit or folder to score instead.")
@click.option("--against", default=LAST_RELEASE, show_default=True, help="A commit or folder.")
@click.option("--kinds", default="", help="Only these kinds or rows, such as sound,records.")
@click.option("--budgets", default="", help="Only these, such as 60,150.")
@click.option("--truths", type=click.IntRange(1), help="Of every kind.")
@click.option("--set", "own", default="", help="Settings of the scored code: surrogate='kernel'.")
@click.option("--set-both", "shared", default="", help="Settings of both.")
@click.option("--store", is_flag=True, help="Keep the results of the --source commit in results/.")
def main(
    source: str,
    against: str,
    kinds: str,
    budgets: str,
    truths: int | None,
    own: str,
    shared: str,
    store: bool,
) -> None:
    own_settings, settings = (tomllib.loads(f"all = {{{text}}}")["all"] for text in (own, shared))
    code, jobs = Code.of(source, settings | own_settings), chosen_jobs(kinds, budgets, truths)
    if store and (not code.stored or kinds or budgets):
        raise click.UsageError("--store takes all jobs of a --source commit, with no settings.")
    tested, baseline = code.results(jobs), Code.of(against, settings).results(jobs)
    if store and code.stored:
        STORED.mkdir(exist_ok=True)
        tested.filter(regex="^(?!check )").to_csv(
            code.stored, float_format="%.7g", lineterminator="\n"
        )
    print(f"{len(jobs)} jobs.\n\n{levels(tested)}\n")
    print(f"Less those of {against}, with standard errors:\n\n{differences(tested, baseline)}\n")
    print(f"Scored code: {verdicts(tested)}\n{against}: {verdicts(baseline)}")


if __name__ == "__main__":
    main()
