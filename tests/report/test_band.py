import numpy as np
import pytest

from pestpp_surrogate.report.band import band


@pytest.mark.parametrize("runs", [10, 20, 38, 50, 200])
@pytest.mark.parametrize("law", ["normal", "lognormal"])
def test_the_band_holds_95_percent_however_few_the_runs(runs, law):
    values = getattr(np.random.default_rng(runs), law)(0, 0.5, (runs + 1, 20_000))
    low, high = band(values[1:])
    assert np.mean((low <= values[0]) & (values[0] <= high)) == pytest.approx(0.95, abs=0.012)


def test_repeating_the_runs_does_not_pass_for_having_more():
    values = np.random.default_rng(0).normal(size=(20, 5))
    np.testing.assert_allclose(band(np.tile(values, (10, 1)), 20), band(values))


def test_missing_values_are_skipped_and_a_sign_is_kept():
    values = np.random.default_rng(0).exponential(size=(12, 3))
    values[:4, 1], values[:, 2] = np.nan, np.nan
    low, high = band(values)
    assert (low[0], high[1]) == (0.0, band(values[4:])[1][1])
    assert np.isnan([low[2], high[2]]).all()
