import pytest
from hypothesis import given
from hypothesis import strategies as st

from pestpp_surrogate.inverse.auto.budget import plan_budget
from pestpp_surrogate.inverse.auto.revision import with_enough_passes
from pestpp_surrogate.inverse.paper import Paper
from pestpp_surrogate.inverse.plan import FINAL, Resources
from pestpp_surrogate.settings import PaperSettings

RESOURCES = st.builds(
    Resources,
    available=st.integers(0, 5000),
    known=st.integers(0, 500),
    terms=st.integers(1, 999),
    usual=st.integers(1, 1000),
    realizations=st.none() | st.integers(2, 1000),
    batch=st.none() | st.integers(1, 400),
)


@given(RESOURCES, st.booleans())
def test_a_plan_spends_its_budget_exactly_and_ends_with_the_final_realizations(resources, first):
    auto = plan_budget(resources, first)
    revised = [with_enough_passes(auto, error) for error in (30.0, float("inf"))]
    for plan in (auto, *revised, Paper(PaperSettings()).plan(resources, first)):
        assert plan.runs == resources.available
        assert min(step.runs for step in plan.steps) >= 0
        assert plan.steps[-1].kind == FINAL
        assert (
            plan.steps[-1].runs
            <= plan.realizations
            == (resources.realizations or plan.realizations)
        )


@pytest.mark.parametrize("budget", [72, 100, 150, 300, 1000, 5000])
def test_every_realization_gets_a_real_run(budget):
    plan = plan_budget(Resources(budget, 0, 700, 50), first=True)
    assert plan.steps[-1].runs == plan.realizations


@pytest.mark.parametrize(
    ("budget", "workers"), [(300, 50), (320, 50), (300, 32), (1000, 64), (120, 16)]
)
def test_a_batch_wastes_no_wave(budget, workers):
    plan = plan_budget(Resources(budget, 0, 700, 50, batch=workers), first=True)
    assert plan.waves(workers) == -(-budget // workers)
