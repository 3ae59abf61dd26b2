"""A job on made-up outputs of three parameters, from a table and a function."""

import json

import numpy as np
import pandas as pd
from toy import Toy

TRUTH = np.array([0.6, -0.4, 0.3])
SITE, TIME = np.divmod(np.arange(6 * 16), 16)
IS_DATA = (SITE < 5) & (TIME < 12)


def heads(x):
    return 3 * SITE + x[0] * np.cos(SITE) + (1 + 0.2 * x[1]) * np.sin(TIME / 2) + 0.1 * x[2] * TIME


def measured_heads(seed=0):
    """The model lacks a level at each well, and a slow swing."""
    rng = np.random.default_rng(seed)
    error = 0.5 * rng.standard_normal(6)[SITE] + 0.2 * np.sin(TIME / 3 + SITE)
    return heads(TRUTH) + error + 0.02 * rng.standard_normal(len(SITE))


def table_of(values, name="mw{site}_t{time}", group="heads", weight=50.0 * IS_DATA, **columns):
    names = [name.format(site=site, time=time) for site, time in zip(SITE, TIME, strict=True)]
    return pd.DataFrame({"obsval": values, "weight": weight, "obgnme": group, **columns}, names)


def set_up(folder, table):
    toy = Toy(folder, parameters=3)
    toy.obs = table.rename_axis("obsnme")
    return toy.write()


def run(folder, table, model, **settings):
    def function(values):
        return model(values.to_numpy())

    return set_up(folder, table).run_function(function, **({"budget": 60} | settings))


def summary(folder):
    return json.loads((folder / "case_kldnn.summary.json").read_text())


def record(folder):
    return " ".join((folder / "case_kldnn.rec").read_text("utf-8").split())
