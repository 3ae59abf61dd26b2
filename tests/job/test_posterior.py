"""The posterior against exact answers and MCMC."""

import emcee
import numpy as np
import pandas as pd
import pytest
from toy import CURVED, Toy, assert_posterior, decaying, frame, matrix_text

pytestmark = pytest.mark.slow
NARROW = {"paper": {"width": 16}}
"""Hundreds of networks of the usual width take half a minute, and a linear model needs none."""


@pytest.mark.parametrize("way", ["auto", "auto networks", "paper", "gaussian", "de"])
def test_a_linear_model_run_through_files_gives_the_exact_posterior(tmp_path, way):
    method, _, surrogate = way.partition(" ")
    toy = Toy(tmp_path / "linear", parameters=8, observations=5).write()
    toy.put("prior.cov", matrix_text(toy.par.index, decaying(8, 0.6)))
    toy.options["parcov"] = "prior.cov"
    result = toy.write().run(
        method=method, surrogate=surrogate or "auto", budget=100, reals=300, **NARROW
    )
    posterior = frame(result.parameters)
    mean, sd = toy.exact(prior=decaying(8, 0.6))
    assert len(posterior) == 300
    assert len(toy.launches) <= 100
    np.testing.assert_array_less(np.abs(posterior.loc["base"] - mean) / sd, 0.05)
    if method == "de":
        np.testing.assert_array_less(posterior.std() / sd, 0.3)
    else:
        assert_posterior(posterior, mean, sd)


def test_a_nonlinear_model_agrees_with_mcmc(tmp_path):
    toy = Toy(tmp_path / "curved", parameters=3, observations=4, noise=0.15)

    def model(x):
        a, b, c = np.asarray(x).T
        return np.stack(
            [np.exp(a / 2) + b, a * (1 + b / 5), np.tanh(c) + b / 2, c + a**2 / 4, a + c], -1
        )

    toy.obs["obsval"] = observed = model([0.8, -0.4, 0.5]) + np.array([0.1, -0.1, 0.05, 0.1, 0])
    weights = toy.obs["weight"].to_numpy()
    sampler = emcee.EnsembleSampler(
        32,
        3,
        lambda x: -(np.sum(((model(x) - observed) * weights) ** 2, 1) + np.sum(x**2, 1)) / 2,
        vectorize=True,
    )
    start = np.random.default_rng(0).normal(0.3, 0.1, (32, 3))
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), 4000)
    chain = sampler.get_chain(discard=500, flat=True)
    posterior = frame(toy.write().run_function(model, budget=150, reals=300).parameters)
    assert_posterior(posterior, chain.mean(axis=0), chain.std(axis=0))


def test_correlated_noise_enters_the_likelihood(toy):
    noise = 0.25 * decaying(6, 0.9)
    toy.put("noise.cov", matrix_text(toy.obs.index[:6], noise))
    toy.options["obscov"] = "noise.cov"
    posterior = frame(toy.write().run_function(budget=40, reals=400).parameters)
    assert_posterior(posterior, *toy.exact(noise=noise))


def test_direct_measurements_and_model_error_enter_as_in_the_paper(toy):
    toy.put(
        "case_kldnn.toml",
        "model_error_variance = 0.4\n[measurements]\nP2 = {value = 1.5, sd = 0.1}\n",
    )
    posterior = frame(toy.run_function(budget=40, reals=400).parameters)
    rows, values = np.r_[toy.matrix[:6], np.eye(4)[[2]]], np.r_[toy.obs["obsval"][:6], 1.5]
    assert_posterior(
        posterior, *toy.exact(noise=np.diag([0.49] * 6 + [0.01]), rows=rows, values=values)
    )


@pytest.mark.parametrize("form", ["group", "column"])
def test_an_inequality_acts_only_where_it_is_broken(tmp_path, form):
    toy = Toy(tmp_path / "limits", parameters=2, observations=2, noise=0.01)
    toy.matrix = np.array([[1.0, 0], [0, 1], [1, 1]])
    toy.obs["obsval"] = [0.0, -5.0, 0.0]
    if form == "group":
        toy.obs["obgnme"] = ["less_head", "g_flow", "future"]
    else:
        toy.obs["less_than"], toy.obs["greater_than"] = (
            [0.0, np.nan, np.nan],
            [np.nan, -5.0, np.nan],
        )
    posterior = frame(toy.write().run_function(budget=40, reals=300).parameters)
    assert posterior["p0"].max() < 0.05
    assert posterior["p0"].min() < -1.5
    assert posterior["p1"].std() == pytest.approx(1, rel=0.15)


def test_others_make_up_for_a_parameter_held_at_its_bound(tmp_path):
    toy = Toy(tmp_path / "bounded", parameters=2, observations=1, noise=0.05)
    toy.matrix = np.ones((2, 2))
    toy.obs["obsval"], toy.par["standard_deviation"] = 2.0, 1.0
    toy.par.loc["p0", "parubnd"] = 0.3
    result = toy.write().run_function(budget=120)
    assert frame(result.parameters)["p0"].max() <= 0.3
    assert result.phi.median() < 3


def test_log_fixed_and_tied_parameters_keep_their_meaning(tmp_path):
    toy = Toy(tmp_path / "kinds", parameters=5)
    toy.par.loc["p0", ["partrans", "parval1", "parlbnd", "parubnd", "scale", "offset"]] = (
        "log",
        1.0,
        1e-2,
        1e2,
        2.0,
        -1.0,
    )
    toy.par.loc["p1", ["partrans", "partied", "parval1"]] = "tied", "p0", 0.5
    toy.par.loc[["p2", "p3"], ["partrans", "parval1", "scale"]] = "fixed", 0.25, 2.0
    prior = toy.supply_prior(60).drop(columns="p2")
    prior["p0"] = 10 ** (prior["p0"] / 5)
    prior.to_csv(toy.folder / "prior.csv")
    result = toy.write().run(budget=60)
    posterior = frame(result.parameters)
    np.testing.assert_allclose(posterior["p1"], posterior["p0"] / 2)
    assert (posterior["p2"] == 0.25).all()
    supplied = posterior.index.intersection(prior.index)
    np.testing.assert_allclose(posterior.loc[supplied, "p3"], prior.loc[supplied, "p3"], atol=1e-12)
    expected = (posterior * toy.par["scale"] + toy.par["offset"]) @ toy.matrix.T
    real = frame(result.observations)
    np.testing.assert_allclose(real, expected.loc[real.index], atol=1e-12)


@pytest.mark.parametrize(("method", "size"), [("auto", 400), ("auto", 3000), ("paper", 3000)])
def test_truncation_spares_independent_parameters_that_the_data_depend_on(tmp_path, method, size):
    toy = Toy(tmp_path / "wide", parameters=size, observations=3, noise=0.1)
    toy.matrix = np.zeros((4, size))
    toy.matrix[:3, -3:] = np.eye(3)
    toy.obs["obsval"] = [1.0, -1.0, 0.5, 0.0]
    posterior = frame(
        toy.write().run_function(method=method, budget=200, reals=60, **NARROW).parameters
    )
    np.testing.assert_allclose(posterior.iloc[:, -3:].mean(), [1, -1, 0.5], atol=0.15)
    assert posterior.iloc[:, -3:].std().max() < 0.25
    assert posterior.iloc[:, :-3].std().mean() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_few_multipliers_are_not_lost_beside_many_cells(tmp_path, method):
    cells, multipliers = 20_000, 50
    toy = Toy(tmp_path / "mixed", parameters=cells + multipliers, observations=5, noise=0.1)
    toy.par["pargp"] = ["cell"] * cells + ["recharge"] * multipliers
    toy.matrix[:, :cells] *= 1e-4
    toy.matrix[:, cells:] /= np.sqrt(multipliers)
    toy.obs["obsval"] = toy.matrix @ toy.truth
    prior = pd.DataFrame(
        np.random.default_rng(1).normal(size=(300, len(toy.par))), columns=toy.par.index
    )
    toy.options["save_dense"] = "true"
    result = toy.write().run_function(prior=prior, method=method, budget=150, reals=40)
    outputs = frame(result.parameters).to_numpy() @ toy.matrix[:5].T
    # The paper's method makes no corrections, so its networks' error stays in the spread.
    spread = {"auto": 0.35, "paper": 0.45}[method]
    assert_posterior(outputs, toy.obs["obsval"][:5], 0.1, shift=0.5, spread=spread)


def test_a_transform_fits_an_output_that_spans_decades(tmp_path):
    toy = Toy(tmp_path / "positive", parameters=2, observations=2)
    toy.obs["obsval"], toy.obs["weight"] = [5.0, 0.2, 0.0], [10.0, 250.0, 0.0]
    transforms = {"data": "log", "fore*": "sqrt"}
    result = toy.write().run_function(
        lambda x: [*np.exp(3 * x), max(x.iloc[0] - 0.53, 0)],
        budget=40,
        reals=200,
        transforms=transforms,
    )
    assert_posterior(
        frame(result.parameters), np.log([5, 0.2]) / 3, np.full(2, 0.02 / 3), shift=0.5, spread=0.25
    )
    assert frame(result.predicted).min().min() >= 0


def test_the_seed_decides_the_result_and_the_workers_do_not(tmp_path):
    def posterior(name, **settings):
        toy = Toy(tmp_path / name)
        toy.hook = CURVED
        return frame(toy.write().run(budget=45, **settings).parameters)

    first = posterior("a", workers=1, seed=5)
    pd.testing.assert_frame_equal(posterior("b", workers=3, seed=5), first, check_exact=True)
    assert not np.allclose(posterior("c", workers=1, seed=6), first)


def test_a_step_that_worsens_the_real_fit_is_not_kept(tmp_path):
    toy = Toy(tmp_path / "rough", parameters=14).write()

    def rough(x):
        return toy.matrix @ x.to_numpy() + np.sin(1e4 * x.sum() + np.arange(7))

    toy.run_function(rough, budget=200, reals=25, weights_as_stated=True)
    phi = toy.result("phi.meas").iloc[-2:, 5:].dropna(axis=1)
    steps = phi.diff().iloc[1:].to_numpy()
    assert phi.shape == (2, 25)
    # Within what the noise of 7 observations allows, a step may trade fit for its prior draw.
    assert ((steps <= 0) | (phi.iloc[1:] <= 14 + 3 * np.sqrt(56))).all(axis=None)
    assert (steps == 0).any()
    assert (steps < 0).any()


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_data_a_thousand_times_sharper_than_the_prior(tmp_path, method):
    toy = Toy(tmp_path / "sharp", parameters=20, observations=30, noise=0.004).write()
    posterior = frame(toy.run_function(method=method, budget=150, reals=300, **NARROW).parameters)
    assert_posterior(posterior, *toy.exact())
