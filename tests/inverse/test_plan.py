from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pestpp_surrogate.inverse.auto.budget import Outlook, Sizes, first_plan, plan_runs
from pestpp_surrogate.inverse.paper import Paper
from pestpp_surrogate.inverse.plan import EXPLORE, FINAL, Resources
from pestpp_surrogate.surrogate.networks.rkl_dnn import PaperChoices

RESOURCES = st.builds(
    Resources,
    available=st.integers(0, 5000),
    known=st.integers(5, 500),
    usual=st.integers(1, 1000),
    is_stated=st.booleans(),
    realizations=st.none() | st.integers(2, 1000),
    batch=st.none() | st.integers(1, 400),
)
OUTLOOKS = st.builds(
    Outlook,
    error=st.floats(0, 1e9),
    unused=st.floats(0.5, 9),
    unexplained=st.floats(0, 2),
    can_correct=st.booleans(),
)


@given(RESOURCES, OUTLOOKS)
def test_a_plan_spends_its_budget_exactly_and_ends_with_the_final_realizations(resources, outlook):
    revised = plan_runs(Sizes.of(resources), resources.available, resources.known, outlook)
    for plan in (first_plan(resources), revised, Paper(PaperChoices()).plan(resources)):
        assert plan.runs == resources.available
        assert min(step.runs for step in plan.steps) >= 0
        assert plan.steps[-1].kind == FINAL
        assert plan.steps[-1].runs <= plan.realizations
        assert plan.realizations + plan.extras == (
            resources.realizations or plan.realizations + plan.extras
        )


@pytest.mark.parametrize("usual", [12, 50, 200])
def test_a_larger_budget_never_plans_fewer_realizations(usual):
    sizes = [Sizes.of(Resources(budget, 0, usual)) for budget in range(5, 3000)]
    for counts in ([size.delivered for size in sizes], [size.run for size in sizes]):
        assert counts == sorted(counts)


@given(st.integers(5, 5000), st.integers(50, 10_000))
def test_the_length_of_the_priors_file_does_not_change_the_plan(budget, rows):
    usual = Resources(budget, 0)
    assert first_plan(replace(usual, usual=rows, is_stated=False)) == first_plan(usual)


@pytest.mark.parametrize(
    ("outlook", "passes"),
    [
        (Outlook(error=0.02), 1),
        (Outlook(error=1.0), 2),
        (Outlook(error=300.0, unexplained=0.3), 3),
        (Outlook(error=300.0, unexplained=1.0), 4),
    ],
)
def test_passes_get_more_runs_the_worse_new_draws_are_predicted(outlook, passes):
    kinds = [step.kind for step in plan_runs(Sizes.of(Resources(300, 0)), 250, 50, outlook).steps]
    assert kinds == [EXPLORE] * (10 - 2 * passes) + [FINAL] * passes


@pytest.mark.parametrize(
    ("budget", "workers"), [(300, 50), (320, 50), (300, 32), (1000, 64), (120, 16)]
)
def test_a_batch_leaves_no_worker_idle(budget, workers):
    plan = first_plan(Resources(budget, 0, batch=workers))
    assert plan.batches(workers) == -(-budget // workers)
