"""Imports TensorFlow without its start-up chatter, and compiles functions where XLA exists."""

import functools
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
# oneDNN announces itself whatever the log level, and XLA does not use it.
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")

import tensorflow as tf

__all__ = ["Tensor", "compiled", "tf"]

Tensor = Any

logging.getLogger("tensorflow").addFilter(lambda record: "retracing" not in record.getMessage())


def _find_devices_quietly() -> None:
    """On a machine with no GPU the search prints a CUDA error, whatever the log level."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        stderr = os.dup(2)
        os.dup2(nowhere.fileno(), 2)
        try:
            tf.config.list_physical_devices()
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)


_find_devices_quietly()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles with XLA, once per shape; a build without XLA runs the plain graph."""
    return tf.function(function, jit_compile=_has_xla(), autograph=False)


@functools.cache
def _has_xla() -> bool:
    try:
        tf.function(tf.square, jit_compile=True, autograph=False)(tf.ones(1))
    except tf.errors.OpError:
        return False
    return True
