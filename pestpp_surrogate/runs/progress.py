"""Progress with the time left: a bar in a terminal, and plain lines for logs."""

import logging
import sys
import time

from tqdm import tqdm

log = logging.getLogger(__name__)
_QUIET_SECONDS = 15
"""Between progress lines: often enough to show life, and some 6,000 lines a day at most."""


class Progress:
    def __init__(self, title: str, count: int, later: int, bar: bool) -> None:
        """`later` is the number of runs that are planned after these."""
        self._title, self._count, self._later = title, count, later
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
        status = f"{self._failed} failed, about {tqdm.format_interval(left)} left in the job"
        self._bar.set_postfix_str(status, refresh=False)
        self._bar.update()
        # One run, whose time includes the start of its worker, foretells nothing.
        if self._count > 1 and (
            now - self._last_line > _QUIET_SECONDS or self._done == self._count
        ):
            self._last_line = now
            line = f"{self._title}: {self._done}/{self._count} runs, {status}"
            log.info(line, extra={"file_only": self._shown})

    def close(self) -> None:
        self._bar.close()
