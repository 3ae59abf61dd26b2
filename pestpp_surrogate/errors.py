"""The errors that users are meant to read."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class SurrogateError(Exception):
    """The job cannot go on; the message says why and what to do."""


class InputError(SurrogateError):
    """One or more faults in the user's files or settings, listed in `faults`."""

    def __init__(self, *faults: str) -> None:
        super().__init__("\n".join(faults))
        self.faults = list(faults)


class Stopped(SurrogateError):
    """The user asked for it, by way of `pest.stp`."""


class Faults:
    """Gathers input faults, so that the user sees them all in one go."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, fault: str) -> None:
        if fault not in self.found:
            self.found.append(fault)

    def name(self, names: Iterable[object], where: object, problem: str, remedy: str) -> None:
        """Adds one fault for all of `names`, if there are any."""
        if listed := list(names):
            self.add(f"{where}: {problem}: {some(listed)}. {remedy}")

    @contextmanager
    def gathering(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            for fault in error.faults:
                self.add(fault)

    def stop_if_any(self) -> None:
        if self.found:
            raise InputError(*self.found)


def refuse(names: Iterable[object], where: object, problem: str, remedy: str) -> None:
    """Raises one fault for all of `names`, if there are any."""
    faults = Faults()
    faults.name(names, where, problem, remedy)
    faults.stop_if_any()


def some(names: Iterable[object], most: int = 8) -> str:
    listed = [str(name) for name in names]
    rest = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest


def noted(what: str, names: Iterable[object], remedy: str = "") -> list[str]:
    """One note for all of `names`, or none if there are none. Few are shown: they can be long."""
    listed = list(names)
    return [f"{what}: {some(listed, 5)}. {remedy}".strip()] if listed else []
