"""Runs rows of the toy model through the run manager, with no surrogate and no TensorFlow."""

import socket
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from toy import is_running, wait_until

from pestpp_surrogate.case.reading import Sources, load_case
from pestpp_surrogate.job.session import open_session
from pestpp_surrogate.runs.model_run import copies

windows_only = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")


@contextmanager
def session(toy, function=None, supplied=(), **settings):
    settings = {"workers": 1, "budget": 100, **settings}
    case = load_case(Sources(toy.write().path, settings, function=function))
    with open_session(case.simulator, case.budget()[0], False, supplied=supplied) as manager:
        manager.begin("test", case.settings.model_changed)
        yield manager


def rows_of(toy, count, iteration=0):
    return np.random.default_rng(iteration).standard_normal((count, len(toy.par)))


def run_batch(manager, toy, count, iteration=0, allowed=None):
    labels = [str(number) for number in range(count)]
    allowed = manager.left if allowed is None else allowed
    return manager.run(labels, rows_of(toy, count, iteration), iteration, allowed)


def launch(toy, count, **settings):
    with session(toy, **settings) as manager:
        return run_batch(manager, toy, count)


def assert_right(toy, runs, iteration=0, failed=()):
    assert [int(run.label) for run in runs if run.failure] == list(failed)
    values = rows_of(toy, len(runs), iteration) * toy.par["scale"].array + toy.par["offset"].array
    for run, row in zip(runs, np.array(values, float), strict=True):
        if not run.failure:
            np.testing.assert_allclose(run.outputs, toy.matrix @ row, atol=1e-11)


def stored(toy):
    return toy.case().simulator.open_store()


def log_of(toy):
    path = toy.folder / "case_kldnn.log"
    return path.read_text() if path.exists() else ""


def hang_once(toy, label):
    """A hook: the first launch of this realization hangs, and later ones do not."""
    launches = f"[line.split()[0] for line in open({str(toy.tally)!r})]"
    return f"if label == {label!r} and {launches}.count(label) == 1: time.sleep(300)\n"


def pid_of(toy, label):
    """Of the realization's first launch, once there is one."""
    wait_until(lambda: label in toy.launches)
    return int(toy.tally.read_text().splitlines()[toy.launches.index(label)].split()[1])


def wait_for_end(pid):
    wait_until(lambda: not is_running(pid), 30)


def link_folder(link, target):
    """Skips the test on a disk that has neither symbolic links nor junctions."""
    if not copies._link(target, link, is_folder=True):
        pytest.skip("this disk holds no links")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
