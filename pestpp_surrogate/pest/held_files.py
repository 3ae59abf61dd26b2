"""Goes on when a result file cannot be changed, as on Windows while a spreadsheet has it open."""

import logging
from collections.abc import Callable
from pathlib import Path

from ..errors import noted

log = logging.getLogger(__name__)


class HeldFiles:
    """Remembers the last change that each such file refused, to try it again."""

    def __init__(self) -> None:
        self._waiting: dict[Path, Callable[[], object]] = {}

    def change(self, path: Path, action: Callable[[], object]) -> None:
        try:
            action()
        except PermissionError:
            # With no such file, it is the folder that refuses, and nothing could be written.
            if not path.exists():
                raise
            if path not in self._waiting:
                log.warning("Could not update %s; is it open in another program?", path.name)
            self._waiting[path] = action
        else:
            self._waiting.pop(path, None)

    def remove(self, path: Path) -> None:
        self.change(path, lambda: path.unlink(missing_ok=True))

    def try_again(self) -> list[str]:
        """A note on the files that are still held."""
        for path, action in list(self._waiting.items()):
            self.change(path, action)
        return noted(
            "Result files that are out of date, since another program has them open",
            (path.name for path in self._waiting),
            "Close them and repeat the command; no run is made twice.",
        )
