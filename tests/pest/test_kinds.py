import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pestpp_surrogate.case.layout import understood
from pestpp_surrogate.pest.observations import Observations

FROM = "oname:{}_otype:lst_usecol:{}".format


def kinds(rows, **columns):
    """Each row is a name, a group and a weight."""
    table = pd.DataFrame(rows, columns=["obsnme", "obgnme", "weight"]).set_index("obsnme")
    return understood(Observations(table.assign(**columns), []))["kind"]


def pst_from(name, site, weight):
    return f"{FROM(name, site)}_time:1", FROM(name, site), weight


CASES = {
    "words of use in a group's name do not count": (
        [("a", "heads", 1), ("b", "head_forecast", 0), ("c", "head_diff", 0)],
        ["head", "head", "head_difference"],
    ),
    "groups of one site each are joined by the quantity that they name": (
        [(f"{site}_t1", site, 1) for site in ("hds_67a", "hds_5", "drn_comal", "drn_hueco")],
        ["head", "head", "drn", "drn"],
    ),
    "or by the form of their names": (
        [(f"{site}_t1", site, 1) for site in ("w1_a", "w2_a", "w1_b")],
        ["w#_a", "w#_a", "w#_b"],
    ),
    "the groups of PstFrom": (
        [pst_from("hds", "mw_1", 1), pst_from("hds", "pond", 0), pst_from("hdstd", "mw_1", 1)],
        ["head", "head", "hdstd"],
    ),
    "one file may hold two quantities": (
        [pst_from("sfr", "stage_1", 1), pst_from("sfr", "flow_1", 0)],
        ["sfr stage", "sfr flow"],
    ),
    "names split a group that lumps quantities": (
        [
            *(("head_1", "obgnme", 1), ("flow_1", "obgnme", 1), ("ddn_1", "obgnme", 0)),
            *(("head_town", "forecast", 0), ("w1", "hds", 1), ("flow_2", "hds", 0)),
            ("riv", "hds", 0),
        ],
        ["head", "flow", "drawdown", "head", "head", "flow", "head"],
    ),
    "one group of forecasts does not join the kinds that it holds": (
        [("h1_t1", "head", 1), ("q1_t1", "gauge", 1)]
        + [(name, "forecast", 0) for name in ("h1_t2", "q1_t2", "h2_t2", "travel_t2")],
        ["head", "gauge", "head", "gauge", "head", "forecast"],
    ),
    "a name of the same form needs a time or a place, and no other quantity": (
        [("o1", "head", 1), ("o2", "days", 0), ("w1_t1", "head", 1), ("w2_t1", "conc", 0)],
        ["head", "days", "head", "concentration"],
    ),
    "groups that hold data of one series are one": (
        [("w_t1", "wet", 1), ("w_t2", "dry", 1), ("v_t1", "wet", 1)],
        ["dry", "dry", "dry"],
    ),
}


@pytest.mark.parametrize(("rows", "wanted"), CASES.values(), ids=CASES)
def test_kinds_follow_groups_and_names(rows, wanted):
    assert kinds(rows).tolist() == wanted


def test_a_column_overrules_the_guess():
    rows = [("h1_t1", "head", 1), ("h2_t1", "head", 0), ("x", "other", 0)]
    assert kinds(rows, kind=["", "Perched ", "HEAD"]).tolist() == ["head", "perched", "head"]


@given(st.sampled_from(list(CASES.values())), st.integers(0, 2**32))
def test_the_order_of_the_rows_has_no_effect(case, seed):
    shuffled = [case[0][at] for at in np.random.default_rng(seed).permutation(len(case[0]))]
    assert kinds(shuffled).to_dict() == kinds(case[0]).to_dict()
