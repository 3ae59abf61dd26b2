"""When a run is overdue: when to warn of it, to start a duplicate, and to give it up."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean

from ...errors import Faults
from ...pest.control import ControlFile
from ..units import duration_text

_FACTORS = ("overdue_giveup_fac", "overdue_resched_fac")
_WARNING_FACTOR = 2.0
"""Times the mean run time. pestpp-ies would give a run up here, so users take it for unusual."""
_FIRST_WARNING_SECONDS = 5.0
"""Shorter delays are the noise of a busy machine."""
_UNTIMED_WARNING_SECONDS = 600.0
"""With no run to compare with, a sign of life is due after about a coffee break."""
_QUICK_MODEL_SECONDS = 0.6
"""For a lower mean, pestpp-ies applies neither factor: the run time is mostly noise."""
_QUICK_MODEL_LIMIT_SECONDS = 30.0
"""We then wait at least this long, far beyond that noise, so that a hung run still ends."""
_LAST_RESORT_FACTOR = 100.0
"""With no factor in force, a run this many times the mean is taken to hang. It is the default of
the PEST++ programs other than pestpp-ies."""
_LAST_RESORT_SECONDS = 1800.0
"""The least wait for that verdict, which leaves time to act on the warnings."""
_SLOWEST_MACHINE = 10.0
"""Times the mean: an old or crowded machine is slower than its neighbours by less than this."""


@dataclass(frozen=True)
class OverdueRules:
    give_up_minutes: float = math.inf
    give_up_factor: float | None = None
    duplicate_factor: float | None = None


def overdue_rules(control: ControlFile, under_agents: bool) -> OverdueRules:
    """Under agents the factors have the defaults of pestpp-ies; elsewhere they must be stated."""
    options = control.options
    factors = (
        options.number(key)
        if (under_agents or key in options.stated) and options.number(key) > 0
        else None
        for key in _FACTORS
    )
    return OverdueRules(options.number("overdue_giveup_minutes"), *factors)


def check_overdue_options(control: ControlFile, faults: Faults) -> None:
    if control.options.number("overdue_giveup_minutes") <= 0:
        faults.add(
            f"{control.path}: overdue_giveup_minutes is not positive. Raise it or remove it."
        )


def overdue_notes(control: ControlFile) -> list[str]:
    unusable = (key for key in _FACTORS if control.options.number(key) <= 0)
    return [f"{key} is not positive, so it is not applied." for key in unusable]


class Deadlines:
    """For one batch of runs. All times are seconds from a run's start.

    As in pestpp-ies, only this batch's runs set the mean by which a run is given up, since a later
    iteration may well be slower as a whole. A batch of one has only the `earlier` mean to go by.
    """

    def __init__(
        self,
        rules: OverdueRules,
        earlier: float | None,
        batch_size: int,
        pace: Callable[[str], float] = lambda worker: 0.0,
    ) -> None:
        """`pace` gives a worker's mean run time in the whole job, or 0."""
        self._pace = pace
        self._rules, self._earlier = rules, earlier
        self._mean = earlier if batch_size == 1 else None
        self._count = 0
        self._by_worker: dict[str, list[float]] = defaultdict(list)

    def record(self, seconds: float, worker: str) -> None:
        """Takes the time of a run that ended well."""
        self._count += 1
        before = self._mean or 0.0
        self._mean = before + (seconds - before) / self._count
        self._by_worker[worker].append(seconds)

    def mean(self, worker: str) -> float | None:
        """A slow machine is held to its own pace."""
        if self._mean is None:
            return None
        own = self._by_worker.get(worker)
        return max(fmean(own) if own else self._pace(worker), self._mean)

    def slowest(self, worker: str) -> float:
        """A run that takes longer is not explained by a slow machine."""
        mean = self.mean(worker) or self._earlier or math.inf
        seconds = max(_SLOWEST_MACHINE * mean, _QUICK_MODEL_LIMIT_SECONDS)
        return min(seconds, 60 * self._rules.give_up_minutes)

    def warning(self, worker: str) -> float:
        mean = self.mean(worker) or self._earlier
        if mean is None:
            return _UNTIMED_WARNING_SECONDS
        return max(_WARNING_FACTOR * mean, _FIRST_WARNING_SECONDS)

    def duplicate(self, worker: str) -> float:
        return self._by_factor(self._rules.duplicate_factor, worker)

    def give_up(self, worker: str) -> tuple[float, str]:
        """The limit, and what sets it."""
        rules, mean = self._rules, self.mean(worker)
        limits = [(60 * rules.give_up_minutes, "overdue_giveup_minutes")]
        if mean is not None:
            usual = f"the mean run time of {duration_text(mean)}"
            if rules.give_up_factor is not None:
                reason = f"overdue_giveup_fac, {rules.give_up_factor:g} times {usual}"
                limits.append((self._by_factor(rules.give_up_factor, worker), reason))
            elif math.isinf(rules.give_up_minutes):
                seconds = max(_LAST_RESORT_FACTOR * mean, _LAST_RESORT_SECONDS)
                limits.append((seconds, f"the limit for a hung run, given {usual}"))
        return min(limits)

    def _by_factor(self, factor: float | None, worker: str) -> float:
        mean = self.mean(worker)
        if factor is None or mean is None:
            return math.inf
        return max(factor * mean, _QUICK_MODEL_LIMIT_SECONDS * (mean <= _QUICK_MODEL_SECONDS))
