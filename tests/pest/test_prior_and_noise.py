import numpy as np
import pandas as pd
import pytest
from toy import decaying, matrix_text

from pestpp_surrogate import InputError


def test_a_supplied_prior_is_cut_clipped_and_given_a_base_but_all_of_it_shapes_the_basis(toy):
    supplied = toy.supply_prior(200)
    toy.par["parubnd"] = 1.0
    prior = toy.write().case().prior
    assert prior.labels[:13] == [*supplied.index[:11], "base", "011"]
    assert prior.size == 12
    np.testing.assert_array_equal(prior.rows[:11], supplied[:11].clip(upper=1))
    np.testing.assert_allclose(
        prior.space.latent.covariance.column_sd(), supplied.clip(upper=1).std()
    )


def test_base_bounds_and_orientation_follow_their_options(toy):
    supplied = toy.supply_prior(12)
    supplied.T.to_csv(toy.folder / "prior.csv")
    with pytest.raises(InputError, match="ies_csv_by_reals"):
        toy.write().case()
    toy.par["parubnd"] = 0.5
    toy.options |= {
        "ies_csv_by_reals": "false",
        "ies_include_base": "false",
        "ies_enforce_bounds": "false",
    }
    prior = toy.write().case().prior
    assert prior.labels == list(supplied.index)
    np.testing.assert_array_equal(prior.rows, supplied)


def test_a_missing_or_non_positive_parameter_is_named(toy):
    toy.supply_prior(12).drop(columns="p2").to_csv(toy.folder / "prior.csv")
    with pytest.raises(InputError, match="missing adjustable parameters: p2"):
        toy.write().case()
    toy.supply_prior(12)
    toy.par.loc["p1", ["partrans", "parval1", "parlbnd"]] = "log", 1.0, 0.1
    with pytest.raises(InputError, match=r"not positive: p1 of realization 0\d\d"):
        toy.write().case()


def test_a_drawn_prior_takes_its_sd_from_the_column_or_the_transformed_bounds(toy):
    toy.options["par_sigma_range"] = 4
    toy.par.loc[["p0", "p1"], ["partrans", "parval1", "parlbnd", "parubnd", "scale"]] = (
        "log",
        10.0,
        0.1,
        1e3,
        5.0,
    )
    toy.par["standard_deviation"] = [np.nan, 0.5, 0.0, 2.0]
    expansion = toy.write().case().prior.space.latent.covariance
    np.testing.assert_allclose(expansion.column_sd(), [1.0, 0.5, 4.0, 2.0])
    np.testing.assert_allclose(expansion.mean, [1, 1, 0, 0])


def test_draws_from_parcov_have_its_covariance(toy):
    toy.put("prior.cov", matrix_text(toy.par.index, decaying(4, 0.7)))
    toy.options |= {"parcov": "prior.cov", "ies_num_reals": 2000}
    prior = toy.write().case().prior
    for start in (0, 2000):
        rows = prior.native(np.arange(start, start + 2000))
        np.testing.assert_allclose(np.cov(rows.T), decaying(4, 0.7), atol=0.1)


def noise_of(toy, count=1500):
    case = toy.write().case()
    return case, case.noise.targets(case.control.observations, np.arange(count)) - toy.obs[
        "obsval"
    ].to_numpy()


def test_noise_is_on_by_default_and_apart_from_the_weights(toy):
    toy.obs["standard_deviation"] = [2.0, *[np.nan] * 5, 9.0]
    toy.obs["upper_bound"] = [np.nan, toy.obs["obsval"].iloc[1], *[np.nan] * 5]
    case, noise = noise_of(toy)
    np.testing.assert_allclose(noise.std(axis=0)[[0, 2, 6]], [2.0, 0.3, 0.0], rtol=0.08)
    assert noise[:, 1].max() == 0
    assert not noise[case.prior.base].any()
    np.testing.assert_array_equal(case.weighting.weights, toy.obs["weight"])
    toy.options["ies_no_noise"] = "true"
    assert not noise_of(toy)[1].any()


def test_obscov_lowers_weights_and_drops_what_it_lacks(toy):
    sd = np.array([0.1, 1.0, 1.0])
    toy.put("noise.cov", matrix_text(["o0", "o1", "o2"], decaying(3, 0.8) * np.outer(sd, sd)))
    toy.options["obscov"] = "noise.cov"
    case, noise = noise_of(toy)
    np.testing.assert_allclose(case.weighting.weights, [1 / 0.3, 1, 1, 0, 0, 0, 0])
    np.testing.assert_allclose(np.corrcoef(noise[:, :3].T), decaying(3, 0.8), atol=0.05)


@pytest.mark.parametrize("by_label", [True, False])
def test_supplied_noise_pairs_by_label_or_else_by_position(toy, by_label):
    labels = [str(row) if by_label else f"x{row}" for row in range(12)][::-1]
    supplied = pd.DataFrame(
        np.random.default_rng(1).normal(size=(12, 6)), labels, toy.obs.index[:6]
    )
    supplied.to_csv(toy.folder / "noise.csv")
    toy.options["ies_obs_en"] = "noise.csv"
    targets = noise_of(toy)[1] + toy.obs["obsval"].to_numpy()
    np.testing.assert_allclose(targets[0, :6], supplied.iloc[-1 if by_label else 0])
    np.testing.assert_allclose(targets[12:, :6].std(axis=0), supplied.std(), rtol=0.08)
    supplied[:5].to_csv(toy.folder / "noise.csv")
    with pytest.raises(InputError, match="5 rows cannot pair with 12"):
        toy.case()


@pytest.mark.parametrize("no_noise", ["false", "true"])
def test_stated_noise_is_told_from_the_weights_and_a_wide_gap_is_named(toy, no_noise):
    toy.options["ies_no_noise"] = no_noise
    toy.obs["obgnme"] = ["heads", "heads", "flows", "fine", "odd", "odd", "future"]
    toy.obs["standard_deviation"] = [6.0, 6.0, 0.003, 0.4, -1.0, np.nan, -9.0]
    noise = toy.write().case().noise
    assert noise.is_stated.tolist() == [True] * 4 + [False] * 3
    assert noise.stated_sd.tolist() == [6.0, 6.0, 0.003, 0.4, 0, 0, 0]
    assert noise.sd.any() == (no_noise == "false")
    assert noise.notes[0].endswith(
        "negative for 1 weighted observation(s), so their noise sd is 1 / weight: o4."
    )
    assert noise.notes[-1].endswith(
        "smaller than the noise sd in heads (20 times); "
        "1 / weight is larger than the noise sd in flows (100 times)."
    )


def test_noise_from_the_weights_alone_is_not_stated_and_needs_no_note(toy):
    noise = toy.case().noise
    assert (noise.is_stated.tolist(), noise.notes) == ([False] * 7, [])


def test_a_noise_ensemble_states_the_noise_of_the_columns_that_vary(toy):
    supplied = pd.DataFrame(np.random.default_rng(1).normal(size=(12, 6)), None, toy.obs.index[:6])
    supplied.assign(o5=0.1).to_csv(toy.folder / "noise.csv")
    toy.options["ies_obs_en"] = "noise.csv"
    noise = toy.write().case().noise
    assert noise.is_stated.tolist() == [True] * 5 + [False] * 2
    np.testing.assert_allclose(noise.stated_sd, [*supplied.std()[:5], 0, 0])


@pytest.mark.parametrize("varying", [0, 3])
def test_noise_is_drawn_where_a_supplied_ensemble_has_none(toy, varying):
    supplied = pd.DataFrame([toy.obs["obsval"]] * 400, [*map(str, range(399)), "base"])
    supplied.iloc[:-1, :varying] += np.random.default_rng(1).normal(0, 2, (399, varying))
    supplied["o5"] += 1
    supplied.to_csv(toy.folder / "noise.csv")
    toy.obs["standard_deviation"] = [np.nan] * 4 + [0.7, np.nan, np.nan]
    toy.options |= {"ies_obs_en": "noise.csv", "ies_num_reals": 400}
    case, noise = noise_of(toy, 800)
    wanted = [2.0] * varying + [0.3] * (4 - varying) + [0.7, 0.3, 0]
    for paired_or_further in (noise[:400], noise[400:]):
        np.testing.assert_allclose(paired_or_further.std(axis=0), wanted, rtol=0.15, atol=1e-12)
        assert paired_or_further[:, 5].mean() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(noise[case.prior.base], [0, 0, 0, 0, 0, 1, 0], atol=1e-12)
    assert f"holds no noise for {6 - varying} of 6" in " ".join(case.noise.notes)
    assert not case.noise.is_noiseless


def test_the_lack_of_any_noise_is_flagged(toy):
    toy.options["ies_no_noise"] = "true"
    assert toy.write().case().noise.is_noiseless
