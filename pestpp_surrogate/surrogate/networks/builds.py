"""The packages `tensorflow` and `tensorflow-cpu` write the same folder, and the later one wins."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata

from ...errors import SurrogateError

log = logging.getLogger(__name__)
_UNINSTALL = "pip uninstall -y tensorflow tensorflow-cpu"


@contextmanager
def explaining_mixed_builds() -> Iterator[None]:
    """For the import, which fails if files of two versions are mixed."""
    try:
        yield
    except Exception as error:
        if not _has_both():
            raise
        raise SurrogateError(
            f"TensorFlow does not load ({str(error).strip().splitlines()[0][:200]}), since two "
            f"builds of it lie over each other. Run '{_UNINSTALL}', then 'pip install "
            "tensorflow-cpu', or 'pip install tensorflow' for a GPU. Finished runs are stored."
        ) from None


def note_hidden_gpu_build(has_gpu_code: bool) -> None:
    if not has_gpu_code and _has_both():
        log.warning(
            "Note: tensorflow-cpu was installed over tensorflow, so no GPU is used. To use one, "
            "run '%s', then 'pip install tensorflow'.",
            _UNINSTALL,
        )


def _has_both() -> bool:
    return all(any(metadata.distributions(name=name)) for name in ("tensorflow", "tensorflow-cpu"))
