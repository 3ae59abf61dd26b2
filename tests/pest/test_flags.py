import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pestpp_surrogate.pest.flags import ABOVE, BELOW, Flags
from pestpp_surrogate.pest.observations import Observations
from pestpp_surrogate.settings import Settings

RNG = np.random.default_rng(0)
HEADS, DECADES = 35 + RNG.normal(size=30) / 2, 10 ** (1.5 * RNG.normal(size=30))


def flags(name="y", obsval=35.0, weight=0.0, **settings):
    table = pd.DataFrame({"obsval": obsval, "weight": weight, "obgnme": "g"}, [name])
    return Flags(Observations(table, ["g"]), Settings(**settings))


def missing(values, **more):
    return np.flatnonzero(np.isnan(flags(**more).removed(np.array(values)[:, None]))).tolist()


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30, 3.3e29, np.float32(1e20), -1e15, -999.0])
@pytest.mark.parametrize("others", [HEADS, DECADES, HEADS[:0]])
@pytest.mark.parametrize("weight", [10.0, 0.0])
def test_a_flag_is_found_among_any_values(value, others, weight):
    assert missing([value, value, *others], weight=weight) == [0, 1]


@given(
    st.floats(1, 1e28).filter(
        lambda size: f"{size:.3e}"[2:5] not in ("000", "999", "990", "770", "880", "888")
    )
)
def test_a_large_value_is_no_flag(size):
    assert missing([size, size, -size, *HEADS]) == []


def test_a_value_that_the_others_reach_is_real_unless_it_recurs_among_them():
    assert missing([-999.0] * 19 + [-990.0, -960.0, -940.0, -700.0]) == []
    assert missing([-999.0, *np.linspace(-3000, 3000, 29)]) == []
    assert missing([-999.0] * 4 + [*np.linspace(-3000, 3000, 26)]) == [0, 1, 2, 3]
    assert missing([-999.0] * 5, obsval=-998.2, weight=1.0) == []
    assert missing([2.5e30, 3.1e30], obsval=2.7e30, weight=1e-29) == []


def test_the_usual_flags_can_be_turned_off_and_others_declared():
    values = [-999.0, 1e30, np.nan, -7.5, *HEADS]
    assert missing(values, usual_flags=False, missing_values=[-7.5]) == [2, 3]


@pytest.mark.parametrize(
    ("name", "flag", "settings", "side"),
    [
        ("days", 1e30, {}, ABOVE),
        ("days", -888.0, {}, BELOW),
        ("head_1", 1e30, {}, BELOW),
        ("drawdown_1", -1e30, {}, ABOVE),
        ("days", np.nan, {}, 0),
        ("days", np.nan, {"missing_means": {"DAY*": "Above"}}, ABOVE),
        ("days", 1e30, {"missing_means": {"g": "below"}}, BELOW),
    ],
)
def test_the_side_on_which_a_missing_value_lies(name, flag, settings, side):
    outputs, found = np.r_[flag, HEADS][:, None], flags(name, **settings)
    assert found.sides(outputs, found.removed(outputs)).tolist() == [side]
    assert found.sides(outputs[1:], outputs[1:]).tolist() == [0]
