"""What a job holds while it runs: the case's lock, the log file, the store and the workers."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager

from ..case.simulator import Simulator
from ..errors import SurrogateError
from ..pest.control import stated_forecasts
from ..runs.launchers.panther.master import Master
from ..runs.log_file import logging_to
from ..runs.manager import RunManager
from ..runs.rules import Rules
from ..runs.scheduling.overdue import overdue_rules
from ..runs.store.locks import Taken, claimed
from ..settings import ours


@contextmanager
def open_session(
    simulator: Simulator, budget: int, show_bar: bool, *, supplied: Collection[str] = ()
) -> Iterator[RunManager]:
    """`supplied` holds the labels of the prior's own realizations, if others may be made up."""
    control, settings = simulator.control, simulator.settings
    folder = ours(control.path, ".store")
    folder.mkdir(exist_ok=True)
    with ExitStack() as outer, ExitStack() as stack:
        outer.enter_context(logging_to(ours(control.path, ".log")))
        try:
            # An agent in this folder takes the lock for an instant, to see whether a job is here.
            stack.enter_context(claimed(folder / "lock", patience=0.2))
        except Taken as taken:
            outer.close()  # The log is the other job's.
            text = (
                f"{folder}: another job is already running on this case. Wait for it, or stop it."
            )
            raise SurrogateError(f"{text} {taken}".strip()) from None
        store = simulator.open_store()
        rules = Rules(
            budget=budget,
            attempts=control.attempts,
            give_up_after=settings.give_up_after,
            weights=control.observations["weight"],
            is_forecast=control.observations.names.isin(stated_forecasts(control)),
            stop_file=control.folder / "pest.stp",
            show_bar=show_bar,
            overdue=overdue_rules(control, under_agents=settings.port is not None),
            hints=simulator.hints,
            supplied=frozenset(() if settings.supplied_only else supplied),
        )
        manager = RunManager(store, simulator.start, rules, simulator.run_here)
        stack.push(lambda error, *_: manager.close(is_finished=error is None))
        # Agents that were started with the job must be ended with it, even if it runs nothing.
        master = manager.connect() if settings.port is not None else None
        if isinstance(master, Master) and store.launches():
            master.check_budget_of_agents(budget)
        yield manager
