"""Adding the model's error never makes a right answer wrong."""

import numpy as np
import pandas as pd
import pytest
from toy import frame
from wells import (
    IS_DATA,
    SITE,
    TIME,
    TRUTH,
    heads,
    measured_heads,
    record,
    run,
    set_up,
    summary,
    table_of,
)

from pestpp_surrogate import InputError

STATISTICS = ["mean with model error", "std with model error"]


def others(name, group, **columns):
    return table_of(0.0, name, group, weight=0.0, **columns)


def test_only_outputs_of_a_measured_kind_get_an_error_and_paired_ones_share_it(tmp_path):
    def drawdown(x):
        return (0.14 + 0.01 * x[0]) * np.ones(len(SITE))

    def model(x):
        alike_in_size = heads(x)[::-1] + x[1]
        return np.r_[heads(x), heads(x) - drawdown(x), drawdown(x), alike_in_size]

    parts = [
        ("mw{site}_pumped_t{time}", "scenario"),
        ("ddn{site}_t{time}", "drawdown"),
        ("lake{site}x_t{time}", "volume"),
    ]
    table = pd.concat([table_of(measured_heads()), *(others(*part) for part in parts)])
    result = run(tmp_path / "case", table, model)
    rows, bands = frame(result.forecasts), result.bands
    for site in (1, 5):
        base = f"mw{site}_t14"
        np.testing.assert_allclose(
            rows[base] - rows[f"mw{site}_pumped_t14"], rows[f"ddn{site}_t14"]
        )
    assert bands.loc["mw5_t14", "std with model error"] > 1.5 * bands.loc["mw5_t14", "std"]
    plain = bands.filter(regex="^(ddn|lake)", axis=0)
    np.testing.assert_allclose(plain[STATISTICS], plain[["mean", "std"]])
    assert summary(tmp_path / "case")["forecast_ensemble"]["unsupported"] == ["drawdown", "volume"]

    told = run(tmp_path / "case", table, model, observations={"lake*": {"kind": "Heads"}})
    assert summary(tmp_path / "case")["forecast_ensemble"]["unsupported"] == ["drawdown"]
    assert told.runs["launched_now"] == 0


def test_the_error_keeps_to_bounds_signs_and_a_spring_that_is_dry(tmp_path):
    def flows(x):
        return np.where(SITE == 2, 0.0, np.exp(heads(x) / 8 - 1) * (1.1 + np.sin(TIME)))

    measured = flows(TRUTH) * np.random.default_rng(0).lognormal(0, 0.4, 6)[SITE]
    table = table_of(
        measured, "spring{site}_t{time}", "flow", upper_bound=np.where(SITE == 5, 6, np.nan)
    )
    result = run(tmp_path / "case", table, flows)
    rows = frame(result.forecasts)
    assert rows.min().min() >= 0
    assert (rows.filter(like="spring2") == 0).mean().min() > 0.9
    below = frame(result.observations).filter(like="spring5").loc[:, lambda runs: runs.max() < 6]
    assert (
        rows[below.columns].max().max()
        == 6
        == result.bands["97.5% with model error"][below.columns].max()
    )


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return run(tmp_path_factory.mktemp("wells") / "case", table_of(measured_heads()), heads).bands


@pytest.mark.parametrize(
    ("datum", "unit", "name"),
    [
        (-7.6, 1.0, "mw{site}_t{time}"),
        (350.0, 1 / 0.3048, "mw{site}_t{time}"),
        (0.0, 1.0, "oname:hds_otype:lst_usecol:mw_{site}_time:{time}"),
    ],
)
def test_forecasts_do_not_depend_on_the_datum_the_units_or_the_spelling(
    tmp_path, reference, datum, unit, name
):
    table = table_of(unit * measured_heads() + datum, name, weight=50.0 * IS_DATA / unit)
    bands = run(tmp_path / "case", table, lambda x: unit * heads(x) + datum).bands
    mean, sd = reference[STATISTICS].T.to_numpy()
    np.testing.assert_allclose(((bands[STATISTICS[0]] - datum) / unit - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(bands[STATISTICS[1]] / unit, sd, rtol=0.1)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_order_of_rows_changes_only_the_random_draws(tmp_path, reference, seed):
    order = np.random.default_rng(seed).permutation(len(SITE))
    bands = run(
        tmp_path / "case", table_of(measured_heads()).iloc[order], lambda x: heads(x)[order]
    ).bands
    (mean, sd), (new_mean, new_sd) = (
        b.loc[reference.index, STATISTICS].T.to_numpy() for b in (reference, bands)
    )
    assert np.sqrt(np.mean(((new_mean - mean) / sd) ** 2)) < 0.3
    assert np.median(new_sd / sd) == pytest.approx(1, abs=0.2)


def test_what_was_understood_is_printed_written_and_can_be_overruled(tmp_path):
    table = table_of(measured_heads(), "mw{site}_{time}jan2020")
    toy = set_up(tmp_path / "case", table)
    described = {
        f"mw{site}_*": {"site": f"Well {site}", "x": 10.0 * site, "y": 0} for site in range(6)
    }
    described["mw0_3jan2020"] = {"time": "2020-01-03"}
    toy.run_function(lambda x: heads(x.to_numpy()), budget=20, observations=described)
    read = toy.result("kinds")
    assert read.loc["mw0_3jan2020", ["kind", "site", "time", "noise_sd"]].tolist() == [
        "head",
        "well 0",
        "2020-01-03",
        0.02,
    ]
    assert read.loc["mw5_1jan2020", "x"] == 50
    assert "head 60 36 6 6 2020-01-03 0.02" in record(toy.folder)
    assert "hold a time that we cannot read: mw0_0jan2020" in record(toy.folder)
    with pytest.raises(InputError, match=r"'mx\*' matches no(.|\n)*has the time '3.1.2020'"):
        toy.case(observations={"mx*": {"kind": "head"}, "mw1*": {"time": "3.1.2020"}})


def test_a_long_series_of_chances_is_summed_up(tmp_path):
    table = table_of(measured_heads())
    result = run(tmp_path / "case", table, heads, limits={"mw5_*": {"lowest": 14.5}})
    chances = result.bands["chance below lowest"].dropna()
    ever = (frame(result.forecasts)[chances.index] < 14.5).any(axis=1).mean()
    first, worst = (
        name.partition("_t")[2] for name in ((chances >= 0.05).idxmax(), chances.idxmax())
    )
    text = record(tmp_path / "case")
    assert f"Chance that mw5 is ever below 14.5, at 16 times: {ever:.0%}" in text
    assert f"first reaches 5% at {first}, and is worst at {worst}, with {chances.max():.0%}" in text
    assert first != worst
