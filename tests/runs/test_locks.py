"""A file system with no locks stops no job, and still lets only one run at a time."""

import errno
import json
import os
import socket

import pytest
from runs.launching import assert_right, launch, log_of, run_batch, session

from pestpp_surrogate import SurrogateError
from pestpp_surrogate.runs.store.locks import is_claimed

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(params=[errno.ENOLCK, errno.ENOSYS])
def no_locks(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    return lambda: monkeypatch.setattr(fcntl, "flock", refuse)


def test_the_job_goes_on_with_a_note_and_a_second_is_refused(toy, no_locks):
    launch(toy, 1)
    no_locks()
    lock = toy.folder / "case_kldnn.store" / "lock"
    with session(toy) as manager:
        with pytest.raises(SurrogateError, match=r"already running.*remove .*lock\.holder"):
            launch(toy, 1)
        assert is_claimed(lock)
        assert_right(toy, run_batch(manager, toy, 2))
    assert ("no locks" in log_of(toy), is_claimed(lock)) == (True, False)


def test_the_marker_of_a_job_that_has_died_is_taken_over(toy, no_locks):
    launch(toy, 0)
    no_locks()
    marker = toy.folder / "case_kldnn.store" / "lock.holder"
    marker.write_text(json.dumps([socket.gethostname(), os.getpid(), 0.0]))
    launch(toy, 0)
    marker.write_text(json.dumps(["another node", 1, 0.0]))
    with pytest.raises(SurrogateError, match="already running"):
        launch(toy, 0)
    os.utime(marker, (0, 0))
    assert_right(toy, launch(toy, 1))
