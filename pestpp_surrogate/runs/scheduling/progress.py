"""Progress with the time left: a bar in a terminal, and plain lines for logs."""

import logging
import math
import sys
import time
from collections import Counter
from statistics import fmean

from tqdm import tqdm

log = logging.getLogger(__name__)
_QUIET_SECONDS = 15
"""Between progress lines: often enough to show life, and some 6,000 lines a day at most."""


class OwnWork:
    """The time that the job takes between iterations, when no model runs."""

    def __init__(self) -> None:
        self._runs: Counter[int] = Counter()
        self._last_end: float | None = None
        self._pause: float | None = None

    def begin(self, iteration: int, runs: int) -> None:
        if self._last_end is not None and iteration not in self._runs:
            self._pause = time.monotonic() - self._last_end
        self._runs[iteration] += runs

    def end(self) -> None:
        self._last_end = time.monotonic()

    def ahead(self, later_runs: int) -> float | None:
        """The latest pause, for each iteration to come and for the end. None until one is seen."""
        if self._pause is None:
            return None
        # The first batch is the prior's, whose size says little of the others.
        usual_size = fmean(list(self._runs.values())[1:])
        return self._pause * (math.ceil(later_runs / usual_size) + 1)


class Progress:
    def __init__(
        self, title: str, count: int, *, later: int, own_seconds: float | None, bar: bool
    ) -> None:
        """`later` runs are planned after these, and `own_seconds` of other work, if known."""
        self._title, self._count, self._later, self._own = title, count, later, own_seconds
        self._done = self._failed = 0
        self._start = self._last_line = time.monotonic()
        shown = bar and sys.stdout is not None and sys.stdout.isatty()
        layout = "{desc} {bar:24} {n}/{total}{postfix}"
        self._bar = tqdm(
            total=count,
            desc=title,
            file=sys.stdout,
            disable=not shown,
            leave=False,
            bar_format=layout,
        )
        self._shown = shown

    def advance(self, failed: bool) -> None:
        self._done += 1
        self._failed += failed
        now = time.monotonic()
        left = (now - self._start) / self._done * (self._count - self._done + self._later)
        status = f"{self._failed} failed, about {tqdm.format_interval(left + (self._own or 0))} "
        status += "of runs left, plus any training" if self._own is None else "left in the job"
        self._bar.set_postfix_str(status, refresh=False)
        self._bar.update()
        # One run, whose time includes the start of its worker, foretells nothing.
        if self._count > 1 and (
            now - self._last_line > _QUIET_SECONDS or self._done == self._count
        ):
            self._last_line = now
            line = f"{self._title}: {self._done}/{self._count} runs, {status}"
            log.info(line, extra={"file_only": self._shown})

    def take_back(self) -> None:
        self._done -= 1
        self._bar.update(-1)

    def close(self) -> None:
        self._bar.close()
