"""How much time we add to the model's own, on the example. Run it on an idle machine."""

import shutil
import subprocess
import sys
import time

import numpy as np
from harness import WORK, example, once, timed

from pestpp_surrogate.case.reading import Sources, load_case
from pestpp_surrogate.freyberg_example.modflow import find_mf6
from pestpp_surrogate.job.session import open_session

RUNS = 300
CONDITION = (
    "from pestpp_surrogate import Surrogate\n"
    "Surrogate.load('freyberg_kldnn.surrogate.npz').condition(weight={{{name!r}: 50.0}})"
)


def measure() -> dict[str, float]:
    for name in ("timed", "bare", "overhead"):
        shutil.rmtree(WORK / name, ignore_errors=True)
    case = example("timed")
    found = {
        "whole job, s": timed(case.parent, case.name, "--budget", RUNS, "--workers", 2)["wall, s"]
    }

    loaded = load_case(Sources(example("overhead")))
    rows = loaded.prior.native(np.arange(RUNS))
    with open_session(loaded.simulator, RUNS, show_bar=False) as manager:
        manager.begin("overhead", "stop")
        start = time.process_time()
        manager.run(loaded.prior.labels[:RUNS], rows, 0, RUNS)
        found["our processor time per run, ms"] = 1000 * (time.process_time() - start) / RUNS

    folder, program, seconds = example("bare").parent, find_mf6(), 0.0
    for row in rows:
        for name, content in loaded.simulator.model.input_files(row).items():  # type: ignore[union-attr]
            (folder / name).write_bytes(content)
        start = time.perf_counter()
        subprocess.run([program], cwd=folder, stdout=subprocess.DEVNULL, check=False)
        seconds += time.perf_counter() - start
    found["bare runs, one after another, s"] = seconds

    start = time.perf_counter()
    script = CONDITION.format(name=loaded.control.observations.names[-1])
    subprocess.run([sys.executable, "-c", script], cwd=case.parent, check=True)
    return found | {"start, load and condition on a new weight, s": time.perf_counter() - start}


if __name__ == "__main__":
    for name, value in once("timings", measure).items():
        print(f"{name}: {value:.1f}")
