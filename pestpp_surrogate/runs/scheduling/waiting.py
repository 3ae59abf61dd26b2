"""A job that waits for workers says so, and stops when there is none to wait for."""

import logging
import time

from ...errors import SurrogateError, some
from ..protocol import Worker
from ..units import duration_text

log = logging.getLogger(__name__)
_FIRST_NOTICE_SECONDS, _MOST_QUIET_SECONDS = 30.0, 600.0
_GRACE_SECONDS = 20.0
"""When no worker is of use, how long to hope for another. Those started together join within
seconds of each other."""
_RETURN_SECONDS = 600.0
"""In its place if good workers have left, which a batch system may be starting again."""


class Wait:
    """A stretch of time in which runs are due and none is under way."""

    def __init__(self) -> None:
        self._start = self._last_hope = time.monotonic()
        self._next_notice = _FIRST_NOTICE_SECONDS
        self._was_empty = False

    def tell(self, workers: list[Worker]) -> None:
        waited = time.monotonic() - self._start
        if not workers and not self._was_empty:
            self._was_empty = True
            log.info("Waiting for workers to join.")
        if waited > self._next_notice:
            self._next_notice = waited + min(waited, _MOST_QUIET_SECONDS)
            log.warning("Still waiting, after %s: %s.", duration_text(waited), _state(workers))

    def is_in_vain(self, *, has_hope: bool, may_return: bool) -> bool:
        if has_hope:
            self._last_hope = time.monotonic()
        patience = _RETURN_SECONDS if may_return else _GRACE_SECONDS
        return time.monotonic() - self._last_hope > patience


def no_fit_worker(workers: list[Worker]) -> SurrogateError:
    return SurrogateError(
        "no worker can run the model. Mend the cause, start them again and repeat the command; "
        "their failures are not charged." + "".join(f"\n  {line}." for line in _reasons(workers))
    )


def _state(workers: list[Worker]) -> str:
    if not workers:
        return (
            "no worker is connected. Check that they are running and can reach this machine; "
            "ours say why they have ended in CASE_kldnn.agent.log, or in Dask's log"
        )
    coming = [worker.name for worker in workers if not (worker.is_ready or worker.unfit)]
    others = [worker.name for worker in workers if worker.is_ready and not worker.unfit]
    parts = [f"not ready yet: {some(coming, 3)}"] * bool(coming)
    parts += [f"busy with a check, or failing: {some(others, 3)}"] * bool(others)
    return "; ".join([*parts, *_reasons(workers)])


def _reasons(workers: list[Worker], most: int = 4) -> list[str]:
    names: dict[str, list[str]] = {}
    for worker in workers:
        if worker.unfit:
            names.setdefault(worker.unfit, []).append(worker.name)
    return [f"{some(group, 3)}: {reason}" for reason, group in names.items()][:most]
