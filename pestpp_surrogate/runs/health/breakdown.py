"""Notices that runs are being wasted, and says why and what to do."""

from collections.abc import Callable

from ...errors import SurrogateError, some
from ..protocol import Request, RunOutcome
from ..rules import Rules
from ..store.run_store import RunStore, StoredRun

_SHOWN_LINES = 15
"""Of the model's screen output: enough for a Python traceback or the error report of MODFLOW."""
_MEND = "Mend the cause and repeat the command, which tries again."
_BE_PATIENT = "If so many failures are normal, raise the setting give_up_after."


class Breakdown:
    """For one batch. Goes by the order of launch, since a failure often ends before a good run."""

    def __init__(
        self,
        store: RunStore,
        rules: Rules,
        requests: list[Request],
        failed_before: int | None,
        still_works: Callable[[Request], bool],
    ) -> None:
        """`failed_before` counts the failures in a row that earlier batches ended with. It is None
        for retries, which are expected to fail. `still_works` repeats a good run under the name of
        a request, which tells a broken model from parameters that it cannot take."""
        self._still_works, self._is_cleared = still_works, False
        self._store, self._rules, self._failed_before = store, rules, failed_before
        self._numbers = [request.number for request in requests]
        self._unusable: dict[int, StoredRun] = {}
        # Once the model has worked, it takes more to believe that it has broken down.
        self._working = {run.label for run in store.runs if rules.is_usable(run.outputs)}
        self._first_made_up = self._first_with_new_names(requests)
        self._verdict: SurrogateError | None = None

    @property
    def failed_at_end(self) -> int:
        """The failures in a row that end this batch."""
        has_failed = self._numbers[-1] in self._unusable and not self._is_cleared
        return self._in_a_row(self._numbers[-1])[1] if has_failed else 0

    def judge(self, request: Request, run: StoredRun, outcome: RunOutcome) -> SurrogateError | None:
        """Takes each run as it is stored. The error, once the job should stop."""
        if self._rules.is_usable(run.outputs):
            self._working.add(run.label)
            return self._verdict
        self._unusable[request.number] = run
        first, in_a_row = self._in_a_row(request.number)
        if self._verdict is None:
            if self._have_first_runs_failed(run):
                self._verdict = self.of_first_runs(outcome)
            elif self._have_new_names_failed() and self._is_broken(request):
                self._verdict, first = self._of_new_names(outcome), self._first_made_up[0]
            elif (
                self._failed_before is not None
                and in_a_row >= 2 * self._rules.give_up_after
                and self._is_broken(request)
            ):
                opening = f"{in_a_row} runs in a row all failed."
                self._verdict = _error(opening, outcome, [_MEND, _BE_PATIENT])
        if self._verdict is not None:
            # The fault lies with the model, not with these parameters, so they may be tried again.
            self._store.forgive(run for n, run in self._unusable.items() if n >= first)
        return self._verdict

    def of_first_runs(self, last: RunOutcome) -> SurrogateError:
        advice = [*self._rules.hints("\n".join(last.last_lines)), _MEND]
        if len(self._numbers) == 1:
            return _error("the run failed.", last, advice)
        return _error("the first runs all failed.", last, [*advice, _BE_PATIENT])

    def _is_broken(self, request: Request) -> bool:
        self._is_cleared = self._is_cleared or self._still_works(request)
        return not self._is_cleared

    def _in_a_row(self, number: int) -> tuple[int, int]:
        """The first of this batch's failures around that one, and how many there are in all."""
        first = last = number
        while first - 1 in self._unusable:
            first -= 1
        while last + 1 in self._unusable:
            last += 1
        return first, last - first + 1 + (first == self._numbers[0]) * (self._failed_before or 0)

    def _have_first_runs_failed(self, latest: StoredRun) -> bool:
        first = self._numbers[: self._rules.give_up_after]
        may_retry = len(first) < self._rules.give_up_after and latest.attempt < self._rules.attempts
        return not (self._working or may_retry) and all(n in self._unusable for n in first)

    def _first_with_new_names(self, requests: list[Request]) -> list[int]:
        """The launches that will bring the failures under our own names to `give_up_after`."""
        rules, store = self._rules, self._store
        earlier = [run for run in store.runs if run.name not in store.forgiven]
        lacking = max(rules.give_up_after - sum(rules.is_made_up(r.label) for r in earlier), 1)
        numbers = [request.number for request in requests if rules.is_made_up(request.label)]
        return numbers[:lacking] if len(numbers) >= lacking else []

    def _have_new_names_failed(self) -> bool:
        return (
            bool(self._first_made_up and self._working)
            and all(number in self._unusable for number in self._first_made_up)
            and not any(map(self._rules.is_made_up, self._working))
        )

    def _of_new_names(self, last: RunOutcome) -> SurrogateError:
        labels = some(
            (run.label for run in self._store.runs if self._rules.is_made_up(run.label)), 3
        )
        opening = (
            f"{len(self._working)} of the prior's own realizations ran, but none of those that we "
            f"added to them under new names ({labels})."
        )
        advice = (
            "If the model picks its input by the name in run.info, add --supplied-only, or the "
            "setting supplied_only = true, to keep to the prior's own. Otherwise mend the cause "
            "and repeat the command."
        )
        return _error(opening, last, [advice, _BE_PATIENT])


def cause_of(outcome: RunOutcome) -> str:
    return outcome.failure or "its output is not finite"


def _error(opening: str, last: RunOutcome, advice: list[str]) -> SurrogateError:
    place = [f"It was made {last.worker}."] * bool(last.worker)
    rest = " ".join([f"The last run failed because {cause_of(last)}.", *place, *advice])
    return SurrogateError(f"{opening} {last.quoted_lines(_SHOWN_LINES)}{rest}")
