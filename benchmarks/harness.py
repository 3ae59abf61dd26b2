"""What the benchmarks share: their folder, their saved results, and the example's cases."""

import json
import os
import re
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import pestpp_surrogate
from pestpp_surrogate.files import write_text
from pestpp_surrogate.pest.ensembles import read_ensemble, write_ensemble
from pestpp_surrogate.report.scores import scores

WORK = Path(
    os.environ.get("PESTPP_SURROGATE_BENCHMARKS", Path(__file__).parent / "work")
).absolute()


def once(
    name: str, measure: Callable[..., dict[str, float]], *arguments: object
) -> dict[str, float]:
    """Measures, unless an earlier start has. A measurement that was cut short resumes its runs."""
    path = WORK / "results" / f"{name}.json"
    if not path.exists():
        print(f"measuring {name}", flush=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, json.dumps(measure(*arguments)))
    return dict(json.loads(path.read_text()))


def example(name: str, options: dict[str, object] | None = None, **build: Any) -> Path:
    """The example in a folder of its own, with these control-file options changed or removed."""
    # The scoreboard imports this module beside other commits' code, which has no example.
    from pestpp_surrogate.freyberg_example.setup_case import build_case

    case = WORK / name / "freyberg.pst"
    if not (WORK / name / "truth.obs.csv").exists():
        build_case(case.parent, **build)
    set_options(case, options or {})
    return case


def set_options(case: Path, options: dict[str, object]) -> None:
    """None removes an option."""
    text = case.read_text()
    for key, value in options.items():
        text = re.sub(rf"(?m)^{key} .*\n", "", text)
        if value is not None:
            text = text.replace("keyword\n", f"keyword\n{key} {value}\n", 1)
    case.write_text(text)


def prior_runs(count: int) -> str:
    """A folder with `count` prior runs, to reuse. They do not depend on the truth or the noise."""
    folder = WORK / f"prior-{count}"
    if not (folder / "freyberg.0.obs.bin").exists():
        options: dict[str, object] = {
            "noptmax": -1,
            "ies_num_reals": count,
            "ies_include_base": False,
            "save_dense": True,
        }
        result = pestpp_surrogate.run(example("prior", options, realizations=5000))
        folder.mkdir(exist_ok=True)
        for kind, ensemble in (("par", result.parameters), ("obs", result.observations)):
            write_ensemble(
                folder / f"freyberg.0.{kind}.bin",
                list(ensemble.index),
                ensemble.columns,
                ensemble.values,
            )
    return str(folder)


def against_truth(table: pd.DataFrame, case: Path, kind: str) -> dict[str, float]:
    """Scores parameters (as ln K) or outputs."""
    truth = read_ensemble(case.with_name(f"truth.{kind}.csv"))[table.columns].to_numpy()[0]
    transform = np.log if kind == "par" else np.asarray
    return scores(transform(table.to_numpy()), transform(truth))


def timed(folder: Path, *words: object, program: str | None = None) -> dict[str, float]:
    """Of one command, `pestpp-surrogate` unless another `program` is named. Processor time and peak
    memory are its own, without those of the model runs that it starts."""
    start, peak, processor = time.perf_counter(), 0, 0.0
    first = [program] if program else [sys.executable, "-m", "pestpp_surrogate"]
    with (folder / "screen.txt").open("w") as screen:
        process = psutil.Popen([*first, *map(str, words)], cwd=folder, stdout=screen)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
                processor = sum(process.cpu_times()[:2])
            time.sleep(0.02)
    if process.returncode:
        raise SystemExit(f"{process.args} failed in {folder}")
    return {"wall, s": time.perf_counter() - start, "processor, s": processor, "GiB": peak / 2**30}


def markdown(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in rows)
