"""A small linear model behind real template and instruction files, with an exact posterior."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import pestpp_surrogate
from pestpp_surrogate.case.reading import Sources, load_case

MODEL = """import os, sys, time
label = open("run.info").read().lower().partition("realization:")[2].strip()
with open({tally!r}, "a") as tally:
    tally.write(f"{{label or '?'}} {{os.getpid()}}\\n")
x = [float(line) for line in open("model.in")]
y = [sum(a * b for a, b in zip(row, x)) for row in {matrix!r}]
{hook}
open("model.out", "w").write("".join(f"{{value!r}}\\n" for value in y))
"""
CURVED = "y = [v + v * v / 9 for v in y]\n"


class Toy:
    """Edit `par`, `obs`, `options` or `hook`, then call `write`. The last output has no weight."""

    def __init__(self, folder: Path, parameters=4, observations=6, noise=0.3):
        self.folder, self.path = folder, folder / "case.pst"
        self.tally = folder.parent / f"{folder.name}-launches.txt"
        rng = np.random.default_rng(7)
        self.matrix = rng.standard_normal((observations + 1, parameters))
        self.truth = 0.7 * rng.standard_normal(parameters)
        self.par = pd.DataFrame(
            {
                "partrans": "none",
                "parchglim": "relative",
                "parval1": 0.0,
                "parlbnd": -8.0,
                "parubnd": 8.0,
                "pargp": "p",
                "scale": 1.0,
                "offset": 0.0,
                "dercom": 1,
            },
            pd.Index([f"p{i}" for i in range(parameters)], name="parnme"),
        )
        observed = self.matrix @ self.truth + noise * rng.standard_normal(observations + 1)
        self.obs = pd.DataFrame(
            {
                "obsval": observed,
                "weight": [1 / noise] * observations + [0.0],
                "obgnme": ["data"] * observations + ["future"],
            },
            pd.Index([f"o{i}" for i in range(observations)] + ["forecast"], name="obsnme"),
        )
        self.options = {"noptmax": 3, "par_sigma_range": 16, "ies_num_reals": 12}
        self.commands = ["python -S model.py"]
        self.hook = ""

    def write(self, classic=False):
        self.folder.mkdir(parents=True, exist_ok=True)
        script = MODEL.format(tally=str(self.tally), matrix=self.matrix.tolist(), hook=self.hook)
        self.put("model.py", script)
        self.put("model.tpl", "ptf ~\n" + "".join(f"~{name:<22}~\n" for name in self.par.index))
        self.put("model.ins", "pif ~\n" + "".join(f"l1 !{name}!\n" for name in self.obs.index))
        self.put("case.pst", self._classic() if classic else self._version2())
        return self

    def put(self, name, text):
        (self.folder / name).write_text(text, encoding="utf-8", newline="\n")
        return self.folder / name

    def _version2(self):
        self.par.to_csv(self.folder / "par.csv")
        self.obs.to_csv(self.folder / "obs.csv")
        self.put("in.csv", "pest_file,model_file\nmodel.tpl,model.in\n")
        self.put("out.csv", "pest_file,model_file\nmodel.ins,model.out\n")
        lines = [
            *("pcf version=2", "* control data keyword"),
            *(f"{key} {value}" for key, value in self.options.items()),
            *("* parameter data external", "par.csv", "* observation data external", "obs.csv"),
            *("* model command line", *self.commands),
            *("* model input external", "in.csv", "* model output external", "out.csv"),
        ]
        return "\n".join(lines) + "\n"

    def _classic(self):
        tied = self.par[self.par["partrans"] == "tied"]
        lines = [
            *("pcf", "* control data", "restart estimation"),
            *(f"{len(self.par)} {len(self.obs)} 1 0 2", "1 1 single point 1 0 0"),
            *(
                "10 2 0.3 0.03 10",
                "10 10 0.001",
                "0.1",
                f"{self.options['noptmax']} 0.01 3 3 0.01 3",
                "0 0 0",
            ),
            *("* parameter groups", "p relative 0.01 0 switch 2 parabolic", "* parameter data"),
            *(" ".join(map(str, row)) for row in self.par.iloc[:, :9].itertuples()),
            *(f"{name} {row.partied}" for name, row in tied.iterrows()),
            *("* observation groups", *self.obs["obgnme"].unique(), "* observation data"),
            *(" ".join(map(str, row)) for row in self.obs.iloc[:, :3].itertuples()),
            *("* model command line", *self.commands, "* model input/output"),
            *("model.tpl model.in", "model.ins model.out"),
            *(f"++{key}({value})" for key, value in self.options.items() if key != "noptmax"),
        ]
        return "\n".join(lines) + "\n"

    def supply_prior(self, count, name="prior.csv"):
        draws = np.random.default_rng(3).standard_normal((count, len(self.par)))
        prior = pd.DataFrame(draws, [f"{row:03d}" for row in range(count)], self.par.index)
        self.folder.mkdir(parents=True, exist_ok=True)
        prior.to_csv(self.folder / name, index_label="real_name")
        self.options["ies_par_en"] = name
        return prior

    def case(self, **settings):
        return load_case(Sources(self.path, settings))

    def run(self, **settings):
        return pestpp_surrogate.run(self.path, **{"workers": 2, **settings})

    def run_function(self, function=None, **settings):
        """The same model with no files, and by default no networks, for quick tests of the
        maths."""
        linear = function or (lambda x: self.matrix @ x.to_numpy())
        return pestpp_surrogate.run(self.path, model=linear, **{"surrogate": "kernel", **settings})

    def start(self, *words):
        command = [sys.executable, "-m", "pestpp_surrogate", *map(str, words)]
        return subprocess.Popen(
            command, cwd=self.folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    def cli(self, *words, status=0):
        process = self.start(*words)
        screen = process.communicate(timeout=300)[0]
        assert process.returncode == status, screen
        assert "Traceback" not in screen.replace("| Traceback", "")
        return " ".join(screen.split())

    @property
    def launches(self):
        return (
            [line.split()[0] for line in self.tally.read_text().splitlines()]
            if self.tally.exists()
            else []
        )

    def result(self, ending, stem="case_kldnn"):
        path = self.folder / f"{stem}.{ending}.csv"
        return pd.read_csv(
            path, index_col=0, dtype={"real_name": str}, float_precision="round_trip"
        )

    def exact(self, prior=None, noise=None, rows=None, values=None):
        """The posterior mean and sd, for a zero-mean Gaussian prior."""
        weighted = (self.obs["weight"] > 0).to_numpy()
        rows = self.matrix[weighted] if rows is None else rows
        values = self.obs["obsval"].to_numpy()[weighted] if values is None else values
        noise = np.diag(self.obs["weight"][weighted] ** -2.0) if noise is None else noise
        prior = np.eye(len(self.par)) if prior is None else prior
        gain = prior @ rows.T @ np.linalg.inv(rows @ prior @ rows.T + noise)
        return gain @ values, np.sqrt(np.diag(prior - gain @ rows @ prior))


def edit(toy, old, new, name="case.pst"):
    text = (toy.folder / name).read_text()
    assert old in text
    toy.put(name, text.replace(old, new))


def frame(ensemble):
    return ensemble._df


def assert_posterior(samples, mean, sd, shift=0.25, spread=0.15):
    samples = np.asarray(samples)
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - mean) / sd, shift)
    np.testing.assert_allclose(samples.std(axis=0, ddof=1), sd, rtol=spread)


def matrix_text(names, matrix):
    rows = "\n".join(" ".join(f"{value:.12e}" for value in row) for row in matrix)
    return (
        f"{len(names)} {len(names)} 1\n{rows}\n* row and column names\n" + "\n".join(names) + "\n"
    )


def decaying(size, ratio):
    return ratio ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until(condition, seconds=120):
    """The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
