import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pestpp_surrogate.pest.observations import Observations
from pestpp_surrogate.pest.parameters import Parameters
from pestpp_surrogate.pest.places import observation_places, parameter_places, unread_names

NAN = np.nan


def parameters(names, **columns):
    return Parameters(pd.DataFrame({"pargp": "g", **columns}, pd.Index(names, dtype=object)), ["g"])


def observations(names, **columns):
    table = pd.DataFrame({"obgnme": "g", **columns}, pd.Index(names, dtype=object))
    return Observations(table, ["g"])


@pytest.mark.parametrize(
    ("name", "columns", "place"),
    [
        ("pname:k_ptype:gr_i:3_j:4_x:-12.5_y:7.25_zone:1", {}, [-12.5, 7.25, NAN, NAN]),
        ("pname:k_i:3_j:4_k:2", {}, [4, 3, 2, NAN]),
        ("pname:w_usecol:3_idx0:1_idx1:9_idx2:16_kper:5", {}, [16, 9, 1, 5]),
        ("pname:w_idx0:1_idx1:905", {}, [NAN] * 4),
        ("k_03_12", {}, [12, 3, NAN, NAN]),
        ("k_1_003_012_sp4", {}, [12, 3, 1, 4]),
        ("q_2_9_16_7", {}, [16, 9, 2, 7]),
        ("k_03_12", {"x": "5", "y": "6", "layer": "2"}, [5, 6, 2, NAN]),
        ("rch_9", {"date": "1970-01-11", "kper": "9"}, [NAN, NAN, NAN, 10]),
        ("rch_9", {"date": "01/02/2003", "x": "inf", "y": "1"}, [NAN] * 4),
    ],
)
def test_a_parameter_is_placed_by_its_columns_or_else_its_name(name, columns, place):
    found = parameter_places(parameters([name], **columns))
    np.testing.assert_array_equal(found.loc[name, ["x", "y", "z", "time"]].astype(float), place)


def test_cells_take_the_coordinates_of_the_grid_that_other_parameters_show():
    grid = [f"k_i:{i}_j:{j}_x:{50 + 100 * j}_y:{950 - 100 * i}" for i in range(3) for j in range(3)]
    table = parameters([*grid, "w_idx0:0_idx1:5_idx2:7"])
    well = parameter_places(table).iloc[-1]
    assert [well.x, well.y, well.in_cells] == pytest.approx([750, 450, False])
    heads = observations(["h_1_4_t01"])
    assert observation_places(heads).iloc[0][["x", "y", "in_cells"]].tolist() == [4, 1, True]
    placed = observation_places(heads, table).iloc[0]
    assert [placed.x, placed.y] == pytest.approx([450, 850])


@pytest.mark.parametrize(
    ("names", "columns", "sites", "times"),
    [
        (["h_2_9_t07", "c03_t05", "h_2_8"], {}, ["h_2_9", "c03", "h_2_8"], [7, 5, NAN]),
        (["oname:h_usecol:w-1_time:3.5", "w_19700103"], {}, ["w-1", "w"], [3.5, 2]),
        (["h1_p1", "h1_p2", "h2_p1", "h2_p2"], {}, ["h1", "h1", "h2", "h2"], [NAN] * 4),
        (["well_1", "well_2", "flow_w1", "flow_w2"], {}, None, [NAN] * 4),
        (["a", "b"], {"time": ["1", "2"]}, ["g", "g"], [1, 2]),
        (["a", "b"], {"time": ["1", "1"]}, None, [1, 1]),
        (["a", "b"], {"time": ["1", "1"], "site": ["n", "s"]}, ["n", "s"], [1, 1]),
        (["w_t1", "w_t2"], {"time": ["30", "61"]}, ["w", "w"], [30, 61]),
        (["w_t1", "w_t2"], {"time": ["30", ""]}, ["w", "w"], [1, 2]),
        (["oname:h_usecol:mw_1_time:3"], {"usecol": "mw"}, ["mw_1"], [3]),
        (["oname:h_usecol:v_site:mw_1_year:2015"], {}, ["mw_1"], [2015]),
        (["oname:h_usecol:w_per:2", "oname:h_usecol:w_stress_period:3"], {}, ["w", "w"], [2, 3]),
        (["oname:h_usecol:w_datetime:1970-01-02060000"], {}, ["w"], [1.25]),
        (["w_19700102t1200", "w_19700102180000"], {}, ["w", "w"], [1.5, 1.75]),
        (["w1_02011970", "w1_13011970"], {}, ["w1", "w1"], [1, 12]),
        (["w1_01021970", "w1_01131970"], {}, ["w1", "w1"], [1, 12]),
        (["a", "b"], {"date": ["25570", "25571.5"]}, ["g", "g"], [1, 2.5]),
        (["a", "b"], {"year": ["2001", "2002"]}, ["g", "g"], [2001, 2002]),
        (["w_t1", "w_t2"], {"year": "2001"}, ["w", "w"], [1, 2]),
        (["a", "b"], {"site": ["MW 1", "mw\u00a01 "]}, ["mw 1", "mw 1"], [NAN] * 2),
        (
            ["usecol:h_id:a_time:1", "usecol:h_id:b_time:1"],
            {},
            ["usecol:h_id:a", "usecol:h_id:b"],
            [1, 1],
        ),
    ],
)
def test_an_observation_has_a_site_and_a_time(names, columns, sites, times):
    found = observation_places(observations(names, **columns))
    assert found["site"].tolist() == (sites or names)
    np.testing.assert_array_equal(found["time"], times)


def test_a_cell_may_be_spelt_with_letters_and_unread_times_are_named():
    names = ["h_r22c11_t1", "l2_r3_c4", "w_jan2016", "w_1.2.2016", "oname:h_time:spring", "w_7"]
    found = observation_places(observations(names))
    assert found[["row", "column"]][:2].to_numpy().tolist() == [[22, 11], [3, 4]]
    assert found.loc["l2_r3_c4", "z"] == 2
    assert unread_names(found).tolist() == names[2:5]


@pytest.mark.parametrize(
    "form", ["hds_00_012_004_00{}", "w_2015-0{}", "oname:h_otype:lst_usecol:w_kper:1_kstp:{}"]
)
def test_periods_steps_and_months_make_one_series(form):
    found = observation_places(observations([form.format(step) for step in (1, 2, 3)]))
    assert found["series"].nunique() == 1
    assert (np.diff(found["time"]) > 0).all()


def test_numbers_that_recur_at_several_sites_are_named_as_possible_times():
    names = ["mw1_42005", "mw1_42036", "mw2_42005", "mw2_42036", "mw_1", "mw_2"]
    cells = ["h_1_1", "h_1_2", "h_2_1", "h_2_2"]
    assert unread_names(observation_places(observations(names + cells))).tolist() == names[:4]


def test_two_quantities_at_one_site_are_two_series():
    named = observation_places(
        observations(["oname:h_usecol:w_time:1", "oname:dh_usecol:w_time:1"])
    )
    listed = observation_places(observations(["a", "b"], time="1", site="w", obgnme=["h", "q"]))
    for found in (named, listed):
        assert (found["site"].nunique(), found["series"].nunique()) == (1, 2)


PIECES = ["_", "-", ":", "x:", "y:", "i:", "j:", "t", "time:", "1", "07", "1e308", "20169999"]
ODD = st.lists(
    st.sampled_from(
        [*PIECES, "nan", "\u0663", "{}", "9999-01-01", "a", "date:", "42370", "usecol:", "r1c2"]
    ),
    max_size=6,
)


@given(
    st.lists(ODD.map("".join), max_size=6, unique=True),
    st.dictionaries(
        st.sampled_from(["x", "y", "i", "j", "time", "date", "site", "usecol"]),
        st.one_of(ODD.map("".join), st.floats(), st.none()),
    ),
)
@pytest.mark.slow
def test_odd_names_and_columns_never_raise(names, columns):
    table = parameters(names, **columns)
    for found in (
        parameter_places(table),
        observation_places(observations(names, **columns), table),
    ):
        assert found.index.tolist() == names
        assert not np.isinf(found[["x", "y", "z", "time"]].to_numpy(float)).any()
