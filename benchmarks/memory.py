"""Peak memory against the number of runs, and with 100,000 parameters from a CSV file.

Any control files that are given are measured too, in copies, with a budget of 300.
"""

import multiprocessing
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from harness import WORK, markdown, once, timed
from size import CONTROL, SIZES, measure

import pestpp_surrogate

PARAMETERS, DATA, FORECASTS, MODES, NOISE_SD = 40, 100, 10, 8, 0.02


def small_job(folder: Path, runs: int) -> None:
    """A hydrograph that is too nonlinear for the job to stop early."""
    rng, times = np.random.default_rng(0), np.linspace(0, 1, DATA + FORECASTS)
    mixing = rng.standard_normal((MODES, PARAMETERS)) / np.sqrt(PARAMETERS)
    shapes = np.array([np.cos(np.pi * mode * times) / (1 + mode) for mode in range(MODES)])

    def model(values: pd.Series) -> np.ndarray:
        amplitudes = mixing @ np.asarray(values)
        return (amplitudes + 0.3 * np.sin(4 * amplitudes)) @ shapes

    columns = {"partrans": "none", "parchglim": "relative", "parval1": 0.0, "pargp": "k"}
    columns |= {"parlbnd": -9.0, "parubnd": 9.0, "scale": 1.0, "offset": 0.0, "dercom": 1}
    table = pd.DataFrame(columns, [f"k{number}" for number in range(PARAMETERS)])
    table.to_csv(folder / "par.csv", index_label="parnme")
    observed = model(rng.standard_normal(PARAMETERS)) + NOISE_SD * rng.standard_normal(len(times))
    weights = (np.arange(len(times)) < DATA) / NOISE_SD
    table = pd.DataFrame({"obsval": observed, "weight": weights, "obgnme": "head"})
    table.rename(lambda at: f"well_t{at}").to_csv(folder / "obs.csv", index_label="obsnme")
    (folder / "case.pst").write_text(CONTROL.format(options="par_sigma_range 18", sites=1))
    settings = {"budget": runs, "reals": runs // 4, "surrogate": "kernel"}
    result = pestpp_surrogate.run(folder / "case.pst", model=model, **settings)  # type: ignore[arg-type]
    assert result.runs["spent"] > 0.9 * runs, result.runs


def of_runs(runs: int) -> dict[str, float]:
    shutil.rmtree(folder := WORK / "memory", ignore_errors=True)
    folder.mkdir(parents=True)
    job = multiprocessing.get_context("spawn").Process(target=small_job, args=(folder, runs))
    job.start()
    process, peak, processor = psutil.Process(job.pid), 0, 0.0
    while job.is_alive():
        with suppress(psutil.Error):
            peak, processor = max(peak, process.memory_info().rss), sum(process.cpu_times()[:2])
        time.sleep(0.02)
    if job.exitcode:
        raise SystemExit(f"the job of {runs} runs failed in {folder}")
    return {"processor, s": processor, "GiB": peak / 2**30}


def of_case(case: Path) -> dict[str, float]:
    shutil.rmtree(folder := WORK / "memory", ignore_errors=True)
    shutil.copytree(case.parent, folder, ignore=shutil.ignore_patterns("*_kldnn*"))
    return timed(folder, case.name, "--budget", 300)


if __name__ == "__main__":
    found = {f"{runs:,} runs": once(f"memory {runs}", of_runs, runs) for runs in (200, 2000)}
    found["100,000 parameters from CSV"] = once("memory csv", measure, SIZES[0], "pestpp-surrogate")
    for case in (Path(name).absolute() for name in sys.argv[1:]):
        found[case.parent.name] = once(f"memory {case.parent.name}", of_case, case)
    table = pd.DataFrame(found).T[["processor, s", "GiB"]]
    print(markdown(table.rename_axis("job").reset_index()))
