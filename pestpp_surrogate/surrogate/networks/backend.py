"""Imports TensorFlow without its start-up chatter, and compiles functions where XLA exists."""

import functools
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from .builds import explaining_mixed_builds, note_hidden_gpu_build

__all__ = ["Tensor", "compiled", "tf"]

Tensor = Any
_KERAS_PRELOAD = "keras.src.optimizers"


@contextmanager
def _environment_restored() -> Iterator[None]:
    """The user's model inherits our environment, and TensorFlow's import changes it: for one, it
    turns off the plugins that read compressed HDF5 and netCDF files.

    Do not import this module beside a thread that starts runs. On Linux a start can fail with
    "Bad address" while the environment changes.
    """
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _without_keras() -> Iterator[None]:
    """TensorFlow loads Keras ahead of need if it can, which takes a third of its import. We use
    none of it, and it still loads for a program that does."""
    if "keras" in sys.modules:
        yield
        return
    sys.modules[_KERAS_PRELOAD] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules[_KERAS_PRELOAD]


@contextmanager
def _quietly() -> Iterator[None]:
    """Whatever the log level, the search for a GPU prints a CUDA error, and XLA a greeting."""
    with ExitStack() as stack:
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            stack.callback(os.close, stderr := os.dup(2))
            stack.callback(os.dup2, stderr, 2)
            os.dup2(nowhere.fileno(), 2)
        yield


with _environment_restored(), _without_keras():
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # oneDNN announces itself whatever the log level, and XLA does not use it.
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")

    with explaining_mixed_builds():
        import tensorflow as tf

    with _quietly():
        tf.config.list_physical_devices()
    note_hidden_gpu_build(tf.test.is_built_with_cuda())

logging.getLogger("tensorflow").addFilter(lambda record: "retracing" not in record.getMessage())


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles with XLA, once per shape; a build without XLA runs the plain graph."""
    return tf.function(function, jit_compile=_has_xla(), autograph=False)


@functools.cache
def _has_xla() -> bool:
    try:
        with _quietly():
            tf.function(tf.square, jit_compile=True, autograph=False)(tf.ones(1))
    except tf.errors.OpError:
        return False
    return True
